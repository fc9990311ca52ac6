// What tflpack's TFLM operators share. They use only API that TFLM has had since February 2022.
#ifndef TFLPACK_KERNEL_H
#define TFLPACK_KERNEL_H

#include <type_traits>

#include "tensorflow/lite/micro/kernels/kernel_util.h"
#include "tensorflow/lite/micro/micro_context.h"

// Names have moved between these two.
using namespace tflite;
using namespace tflite::micro;

typedef TfLiteStatus tflpack_stage(TfLiteContext *context, TfLiteNode *node);

static inline size_t CountOf(const TfLiteIntArray *dims) {
  size_t count = 1;
  for (int axis = 0; axis < dims->size; axis++) count *= static_cast<size_t>(dims->data[axis]);
  return count;
}

template <class Resolver>
static TfLiteStatus AddKernel(Resolver &resolver, const char *name, tflpack_stage *prepare,
                              tflpack_stage *invoke) {
  // The registration's type has had three names. The resolver keeps a copy of it.
  typename std::decay<decltype(*resolver.FindOp(name))>::type registration = {};
  registration.prepare = prepare;
  registration.invoke = invoke;
  return resolver.AddCustom(name, &registration);
}

#endif
