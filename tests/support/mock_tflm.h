// A stand-in for the little of TFLM that an export uses.
//
// Its interpreter takes the graph as text on stdin (firmware.py writes it), and computes nothing.
// It prints what each kernel asks for, and the bytes that each of TFLM's own kernels would read.
// Every buffer is a heap block of its own, so a sanitizer sees any overrun.
#pragma once
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>

enum TfLiteStatus { kTfLiteOk, kTfLiteError };
enum TfLiteType { kTfLiteInt32 = 2, kTfLiteUInt8 = 3, kTfLiteInt8 = 9, kLastType = 31 };
enum { kNotQuantized, kTfLiteAffineQuantization };
struct TfLiteIntArray { int size, data[256]; };
struct TfLiteFloatArray { int size; float data[256]; };
struct TfLiteAffineQuantization {
  TfLiteFloatArray *scale;
  TfLiteIntArray *zero_point;
  int quantized_dimension;
};
struct TfLiteEvalTensor {
  union { void *data; uint8_t *uint8; } data;
  TfLiteIntArray *dims;
  TfLiteType type;
};
struct TfLiteTensor : TfLiteEvalTensor {
  size_t bytes;
  struct { float scale; int zero_point; } params;
  struct { int type; void *params; } quantization;
};
struct TfLiteNode {
  TfLiteIntArray *inputs, *outputs;
  void *user_data;
  const void *custom_initial_data;
  int custom_initial_data_size;
};

#define TF_LITE_KERNEL_LOG(context, ...) ((void)context, std::fprintf(stderr, __VA_ARGS__))
#define TF_LITE_ENSURE_STATUS(call) do { if ((call) != kTfLiteOk) return kTfLiteError; } while (0)
#define TF_LITE_ENSURE(context, holds) \
  do { if (!(holds)) return TF_LITE_KERNEL_LOG(context, "%s", #holds), kTfLiteError; } while (0)

struct TfLiteContext {
  TfLiteTensor tensors[256];
  void *scratch[64];
  int scratch_count, open_tensors, step;

  static void *Dirty(size_t bytes) { return std::memset(std::malloc(bytes), 0xA5, bytes); }
  void *AllocatePersistentBuffer(size_t bytes) {
    std::printf("prepare %d %zu\n", step, bytes);
    return Dirty(bytes);
  }
  TfLiteStatus RequestScratchBufferInArena(size_t bytes, int *index) {
    std::printf("scratch %d %zu\n", step, bytes);
    scratch[*index = scratch_count++] = Dirty(bytes);
    return kTfLiteOk;
  }
  void *GetScratchBuffer(int index) { return scratch[index]; }
  TfLiteTensor *Open(int index) {
    std::printf("opened %d %d\n", step, index);
    open_tensors++;
    return new TfLiteTensor(tensors[index]);
  }
  TfLiteTensor *AllocateTempInputTensor(const TfLiteNode *node, int at) {
    return Open(node->inputs->data[at]);
  }
  TfLiteTensor *AllocateTempOutputTensor(const TfLiteNode *node, int at) {
    return Open(node->outputs->data[at]);
  }
  void DeallocateTempTfLiteTensor(TfLiteTensor *tensor) { open_tensors--, delete tensor; }
#ifdef MOCK_ALTERNATE_MEMORY
  void ResetDecompressionMemoryAllocations() { std::printf("reset %d 0\n", step); }
  void *AllocateDecompressionMemory(size_t bytes, size_t) {
    std::printf("alternate %d %zu\n", step, bytes);
    return Dirty(bytes);
  }
#endif
};

namespace tflite {
namespace micro {
inline TfLiteEvalTensor *GetMutableEvalInput(TfLiteContext *context, TfLiteNode *node, int at) {
  return node->inputs->data[at] < 0 ? nullptr : &context->tensors[node->inputs->data[at]];
}
inline const TfLiteEvalTensor *GetEvalInput(TfLiteContext *context, TfLiteNode *node, int at) {
  return GetMutableEvalInput(context, node, at);
}
inline TfLiteEvalTensor *GetEvalOutput(TfLiteContext *context, TfLiteNode *node, int at) {
  return &context->tensors[node->outputs->data[at]];
}
}  // namespace micro

inline TfLiteContext *GetMicroContext(TfLiteContext *context) { return context; }
inline const uint8_t *GetModel(const uint8_t *data) { return data; }

struct Kernel {
  TfLiteStatus (*prepare)(TfLiteContext *, TfLiteNode *);
  TfLiteStatus (*invoke)(TfLiteContext *, TfLiteNode *);
  const char *name;
};

struct Resolver {
  Kernel kernels[16];
  unsigned count = 0;
  const Kernel *FindOp(const char *name) const {
    for (unsigned at = 0; at < count; at++) {
      if (!std::strcmp(kernels[at].name, name)) return &kernels[at];
    }
    return nullptr;
  }
};

template <unsigned kRoom>
struct MicroMutableOpResolver : Resolver {
  TfLiteStatus AddCustom(const char *name, Kernel *kernel) {
    if (count == kRoom || FindOp(name)) return kTfLiteError;
    kernels[count++] = Kernel{kernel->prepare, kernel->invoke, name};
    return kTfLiteOk;
  }
  TfLiteStatus AddReader(const char *name) {
    Kernel none = {};
    return AddCustom(name, &none);
  }
  TfLiteStatus AddConcatenation() { return AddReader("CONCATENATION"); }
  TfLiteStatus AddDepthwiseConv2D() { return AddReader("DEPTHWISE_CONV_2D"); }
  TfLiteStatus AddFullyConnected() { return AddReader("FULLY_CONNECTED"); }
};

struct MicroResourceVariables;
struct MicroAllocator {
  static MicroAllocator *Create(uint8_t *, size_t) { return nullptr; }
};

class MicroInterpreter {
 public:
  MicroInterpreter(const uint8_t *model, const Resolver &resolver, MicroAllocator *,
                   MicroResourceVariables *) {
    tensor_count_ = Number();
    for (int at = 0; at < tensor_count_; at++) ReadTensor(model, &context_.tensors[at]);
    node_count_ = Number();
    for (int at = 0; at < node_count_; at++) {
      char name[64];
      if (std::scanf("%63s", name) != 1 || !(kernels_[at] = resolver.FindOp(name))) std::abort();
      nodes_[at] = TfLiteNode{Numbers(), Numbers(), nullptr, model + Number(), Number()};
    }
    inputs_ = Numbers();
    outputs_ = Numbers();
  }

  TfLiteStatus AllocateTensors() {
    TF_LITE_ENSURE_STATUS(RunEach(&Kernel::prepare, "read_in_prepare"));
    for (int at = 0; at < tensor_count_; at++) {
      TfLiteTensor &tensor = context_.tensors[at];
      if (!tensor.data.data) tensor.data.data = TfLiteContext::Dirty(tensor.bytes);
    }
    return context_.open_tensors ? kTfLiteError : kTfLiteOk;
  }
  TfLiteStatus Invoke() { return RunEach(&Kernel::invoke, "read"); }
  size_t inputs_size() const { return inputs_->size; }
  TfLiteTensor *input(size_t at) { return &context_.tensors[inputs_->data[at]]; }
  TfLiteTensor *output(size_t at) { return &context_.tensors[outputs_->data[at]]; }
  size_t arena_used_bytes() const { return 0; }

 private:
  static int Number() {
    int number;
    if (std::scanf("%d", &number) != 1) std::abort();
    return number;
  }
  static TfLiteIntArray *Numbers() {
    TfLiteIntArray *array = new TfLiteIntArray{Number(), {}};
    for (int at = 0; at < array->size; at++) array->data[at] = Number();
    return array;
  }
  static void ReadTensor(const uint8_t *model, TfLiteTensor *tensor) {
    const int position = Number();
    tensor->data.uint8 = position ? const_cast<uint8_t *>(model) + position : nullptr;
    tensor->bytes = Number();
    tensor->type = static_cast<TfLiteType>(Number());
    tensor->dims = Numbers();
    TfLiteIntArray *zero_points = Numbers();
    TfLiteFloatArray *scales = new TfLiteFloatArray;
    std::memcpy(scales, Numbers(), sizeof *scales);  // They come as their bit patterns.
    tensor->params = {scales->data[0], zero_points->data[0]};
    tensor->quantization.params = new TfLiteAffineQuantization{scales, zero_points, Number()};
    tensor->quantization.type = zero_points->size ? kTfLiteAffineQuantization : kNotQuantized;
  }

  template <class Stage>
  TfLiteStatus RunEach(Stage stage, const char *label) {
    for (int &step = context_.step = 0; step < node_count_; step++) {
      if (auto *run = kernels_[step]->*stage) {
        TF_LITE_ENSURE_STATUS(run(&context_, &nodes_[step]));
        continue;
      }
      for (int at = 1; at < nodes_[step].inputs->size; at++) {
        const TfLiteTensor &tensor = context_.tensors[nodes_[step].inputs->data[at]];
        if (!tensor.data.data) continue;
        std::printf("%s %d 0x", label, step);
        for (size_t byte = 0; byte < tensor.bytes; byte++) {
          std::printf("%02x", tensor.data.uint8[byte]);
        }
        std::printf("\n");
      }
    }
    return kTfLiteOk;
  }

  TfLiteContext context_ = {};
  TfLiteNode nodes_[64];
  const Kernel *kernels_[64];
  int tensor_count_, node_count_;
  TfLiteIntArray *inputs_, *outputs_;
};

}  // namespace tflite
