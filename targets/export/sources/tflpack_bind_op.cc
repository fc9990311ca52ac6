// TFLPACK_BIND: points its inputs at the weights that were decoded at boot.
//
// It opens its subgraph, so this happens before any other kernel's Prepare. The inputs hold their
// streams in the file, so those kernels also take them for constants. The custom options are each
// input's offset in the weight RAM, as a little-endian uint32. It takes nothing from the arena.
#include <cstring>

#include "tflpack_kernel.h"
#include "tflpack_weights.h"

TfLiteStatus tflpack_bind_op_prepare(TfLiteContext *context, TfLiteNode *node) {
  uint8_t *ram = tflpack_weight_ram();
  if (ram == nullptr) {
    TF_LITE_KERNEL_LOG(context, "tflpack: decode the weights before AllocateTensors");
    return kTfLiteError;
  }
  uint32_t offset;
  const int stride = sizeof offset;
  TF_LITE_ENSURE(context, node->custom_initial_data_size == node->inputs->size * stride);
  const uint8_t *offsets = static_cast<const uint8_t *>(node->custom_initial_data);
  for (int input = 0; input < node->inputs->size; input++) {
    std::memcpy(&offset, offsets + input * stride, sizeof offset);
    GetMutableEvalInput(context, node, input)->data.data = ram + offset;
  }
  return kTfLiteOk;
}

TfLiteStatus tflpack_bind_op_invoke(TfLiteContext *, TfLiteNode *) { return kTfLiteOk; }
