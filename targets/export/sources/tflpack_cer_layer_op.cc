// TFLPACK_CER_LAYER: an int8 dense layer or 1x1 convolution whose weights are never decoded.
//
// The inputs are the activations, the cer or cser stream with the weights' quantization, and
// perhaps a bias. tflpack's emulator and arena planner mirror what Prepare does here.
#include <cmath>

#include "tflpack_cer_layer.h"
#include "tflpack_kernel.h"

namespace {

// The bytes of the custom options.
enum { kVersion, kType, kIsConvolution, kActivation, kStrideDown, kStrideAcross, kOptionBytes };
enum { kRelu = 1, kReluAroundZero, kRelu6 };

void SplitFactor(double factor, int32_t *multiplier, int8_t *shift) {
  int exponent;
  int64_t whole = static_cast<int64_t>(std::round(std::frexp(factor, &exponent) * 2147483648.0));
  if (whole >> 31) whole /= 2, exponent++;
  *multiplier = exponent < -31 ? 0 : static_cast<int32_t>(whole);
  *shift = static_cast<int8_t>(exponent < -31 ? 0 : exponent);
}

int8_t Stored(float real, const TfLiteTensor &output) {
  const float value =
      std::round(real / output.params.scale) + static_cast<float>(output.params.zero_point);
  return static_cast<int8_t>(value < -128 ? -128 : value > 127 ? 127 : value);
}

TfLiteStatus ReadShapes(TfLiteContext *context, const uint8_t *options, const TfLiteTensor &input,
                        const TfLiteTensor &output, tflpack_cer_layer *layer) {
  TF_LITE_ENSURE(context, input.bytes && output.bytes && output.dims->size > 0);
  layer->rows = static_cast<uint32_t>(output.dims->data[output.dims->size - 1]);
  layer->stride_down = options[kStrideDown];
  layer->stride_across = options[kStrideAcross];
  TF_LITE_ENSURE(context, layer->stride_down && layer->stride_across);
  layer->images = static_cast<uint32_t>(output.bytes / layer->rows);
  layer->height = layer->width = 1;
  if (options[kIsConvolution]) {
    TF_LITE_ENSURE(context, input.dims->size == 4);
    layer->images = static_cast<uint32_t>(input.dims->data[0]);
    layer->height = static_cast<uint32_t>(input.dims->data[1]);
    layer->width = static_cast<uint32_t>(input.dims->data[2]);
  }
  layer->columns =
      static_cast<uint32_t>(input.bytes / layer->images / layer->height / layer->width);
  const size_t down = (layer->height - 1) / layer->stride_down + 1;
  const size_t across = (layer->width - 1) / layer->stride_across + 1;
  TF_LITE_ENSURE(context, output.bytes == layer->images * down * across * layer->rows);
  return kTfLiteOk;
}

TfLiteStatus ReadQuantization(TfLiteContext *context, const uint8_t *options,
                              const TfLiteTensor &input, const TfLiteTensor &weights,
                              const TfLiteTensor &output, tflpack_cer_layer *layer) {
  TF_LITE_ENSURE(context, weights.quantization.type == kTfLiteAffineQuantization);
  const auto *affine = static_cast<const TfLiteAffineQuantization *>(weights.quantization.params);
  const size_t count = static_cast<size_t>(affine->scale->size);
  TF_LITE_ENSURE(context, count == 1 || count == layer->rows);
  auto *multipliers = static_cast<int32_t *>(
      GetMicroContext(context)->AllocatePersistentBuffer(count * (sizeof(int32_t) + 1)));
  TF_LITE_ENSURE(context, multipliers != nullptr);
  int8_t *shifts = reinterpret_cast<int8_t *>(multipliers + count);
  for (size_t at = 0; at < count; at++) {
    const double factor = static_cast<double>(input.params.scale) *
                          static_cast<double>(affine->scale->data[at]) /
                          static_cast<double>(output.params.scale);
    TF_LITE_ENSURE(context, factor >= 0 && factor < 1 << 30);
    SplitFactor(factor, &multipliers[at], &shifts[at]);
  }
  layer->multipliers = multipliers;
  layer->shifts = shifts;
  layer->per_row = count > 1;
  layer->input_zero_point = static_cast<int8_t>(input.params.zero_point);
  layer->output_zero_point = static_cast<int8_t>(output.params.zero_point);
  const bool ignores_it = layer->per_row || options[kIsConvolution];  // As TFLM's kernels do.
  layer->weight_zero_point = static_cast<int8_t>(ignores_it ? 0 : weights.params.zero_point);
  layer->lowest = INT8_MIN;
  layer->highest = INT8_MAX;
  const int activation = options[kActivation];
  if (activation == kRelu || activation == kRelu6) layer->lowest = Stored(0, output);
  if (activation == kRelu6) layer->highest = Stored(6, output);
  if (activation == kReluAroundZero) {
    layer->lowest = Stored(-1, output);
    layer->highest = Stored(1, output);
  }
  return kTfLiteOk;
}

const TfLiteEvalTensor *BiasOf(TfLiteContext *context, TfLiteNode *node) {
  const bool has_bias = node->inputs->size > 2 && node->inputs->data[2] >= 0;
  return has_bias ? GetEvalInput(context, node, 2) : nullptr;
}

TfLiteStatus Describe(TfLiteContext *context, TfLiteNode *node, const TfLiteTensor &input,
                      const TfLiteTensor &weights, const TfLiteTensor &output) {
  const uint8_t *options = static_cast<const uint8_t *>(node->custom_initial_data);
  TF_LITE_ENSURE(context, node->custom_initial_data_size == kOptionBytes && options[kVersion] == 1);
  TF_LITE_ENSURE(context, input.type == kTfLiteInt8 && output.type == kTfLiteInt8);
  TF_LITE_ENSURE(context, weights.type == kTfLiteUInt8 && weights.data.data != nullptr);
  node->user_data = GetMicroContext(context)->AllocatePersistentBuffer(sizeof(tflpack_cer_layer));
  auto *layer = static_cast<tflpack_cer_layer *>(node->user_data);
  TF_LITE_ENSURE(context, layer != nullptr);
  layer->type = options[kType];
  layer->stream = weights.data.uint8;
  layer->stream_bytes = static_cast<uint32_t>(weights.bytes);
  TF_LITE_ENSURE_STATUS(ReadShapes(context, options, input, output, layer));
  TF_LITE_ENSURE_STATUS(ReadQuantization(context, options, input, weights, output, layer));
  const TfLiteEvalTensor *bias = BiasOf(context, node);
  TF_LITE_ENSURE(context,
                 !bias || (bias->type == kTfLiteInt32 && CountOf(bias->dims) == layer->rows));
  const tflpack_status status = tflpack_cer_layer_check(layer);
  if (status != TFLPACK_OK) {
    TF_LITE_KERNEL_LOG(context, "tflpack: tensor %d does not decode, status %d",
                       node->inputs->data[1], static_cast<int>(status));
    return kTfLiteError;
  }
  return kTfLiteOk;
}

}  // namespace

TfLiteStatus tflpack_cer_layer_op_prepare(TfLiteContext *context, TfLiteNode *node) {
  TF_LITE_ENSURE(context, node->inputs->size >= 2 && node->outputs->size == 1);
  auto *micro = GetMicroContext(context);
  TfLiteTensor *input = micro->AllocateTempInputTensor(node, 0);
  TfLiteTensor *weights = micro->AllocateTempInputTensor(node, 1);
  TfLiteTensor *output = micro->AllocateTempOutputTensor(node, 0);
  TF_LITE_ENSURE(context, input && weights && output);
  const TfLiteStatus status = Describe(context, node, *input, *weights, *output);
  micro->DeallocateTempTfLiteTensor(input);
  micro->DeallocateTempTfLiteTensor(weights);
  micro->DeallocateTempTfLiteTensor(output);
  return status;
}

TfLiteStatus tflpack_cer_layer_op_invoke(TfLiteContext *context, TfLiteNode *node) {
  const TfLiteEvalTensor *bias = BiasOf(context, node);
  tflpack_cer_layer_run(static_cast<const tflpack_cer_layer *>(node->user_data),
                        static_cast<const int8_t *>(GetEvalInput(context, node, 0)->data.data),
                        bias ? static_cast<const int32_t *>(bias->data.data) : nullptr,
                        static_cast<int8_t *>(GetEvalOutput(context, node, 0)->data.data));
  return kTfLiteOk;
}
