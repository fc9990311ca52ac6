// TFLPACK_DECODE: (stream, ancillary data) pairs in, one decoded tensor out for each pair.
// tflpack's arena planner mirrors every request that Prepare makes here.
#include "tflpack_kernel.h"
#include "tflpack_weights.h"

namespace {

constexpr size_t kAlignment = 16;

// What Invoke needs of an output, and cannot read from an eval tensor.
struct Output {
  int8_t *zero_points;
  uint32_t channels;
  int scratch;  // In the first output: the one scratch buffer, which all of them use in turn.
  uint8_t element_size;
  bool channels_last;
};

// Alternate decompression memory, where TFLM has it. Elsewhere the `long` overloads stand in.
template <class Context>
auto ResetAlternateMemory(Context *micro, int)
    -> decltype(micro->ResetDecompressionMemoryAllocations()) {
  micro->ResetDecompressionMemoryAllocations();
}
template <class Context>
void ResetAlternateMemory(Context *, long) {}

template <class Context>
auto TakeAlternateMemory(Context *micro, size_t bytes, int)
    -> decltype(micro->AllocateDecompressionMemory(bytes, kAlignment)) {
  return micro->AllocateDecompressionMemory(bytes, kAlignment);
}
template <class Context>
void *TakeAlternateMemory(Context *, size_t, long) {
  return nullptr;
}

TfLiteStatus ReadChannels(TfLiteContext *context, const TfLiteTensor &tensor, Output *output) {
  if (tensor.quantization.type != kTfLiteAffineQuantization) return kTfLiteOk;
  const auto *affine = static_cast<const TfLiteAffineQuantization *>(tensor.quantization.params);
  const int channels = affine->scale->size;
  output->channels = static_cast<uint32_t>(channels);
  output->channels_last = channels > 1 && affine->quantized_dimension == tensor.dims->size - 1;
  TF_LITE_ENSURE(context, output->channels_last || affine->quantized_dimension == 0);

  const int *zero_points = affine->zero_point->data;
  bool all_zero = true;
  for (int at = 0; at < channels; at++) all_zero &= static_cast<int8_t>(zero_points[at]) == 0;
  if (all_zero) return kTfLiteOk;
  void *copy = GetMicroContext(context)->AllocatePersistentBuffer(output->channels);
  TF_LITE_ENSURE(context, copy != nullptr);
  output->zero_points = static_cast<int8_t *>(copy);
  for (int at = 0; at < channels; at++) {
    output->zero_points[at] = static_cast<int8_t>(zero_points[at]);
  }
  return kTfLiteOk;
}

// Returns the ancillary data of a pair of constants, or nullptr if the pair is anything else.
const uint8_t *HeaderOf(TfLiteContext *context, TfLiteNode *node, int pair) {
  const TfLiteEvalTensor *stream = GetEvalInput(context, node, 2 * pair);
  const TfLiteEvalTensor *ancillary = GetEvalInput(context, node, 2 * pair + 1);
  const bool sound = stream && stream->type == kTfLiteUInt8 && stream->data.data && ancillary &&
                     ancillary->type == kTfLiteUInt8 &&
                     CountOf(ancillary->dims) >= TFLPACK_HEADER_BYTES;
  return sound ? static_cast<const uint8_t *>(ancillary->data.data) : nullptr;
}

TfLiteStatus PrepareOutput(TfLiteContext *context, TfLiteNode *node, int pair,
                           const tflpack_codec &codec, Output *output) {
  auto *micro = GetMicroContext(context);
  TfLiteTensor *tensor = micro->AllocateTempOutputTensor(node, pair);
  TF_LITE_ENSURE(context, tensor != nullptr);
  const size_t count = CountOf(tensor->dims);
  *output = Output{nullptr, 1, -1, static_cast<uint8_t>(count ? tensor->bytes / count : 1), false};
  // The memory planner passes over a tensor that already has a place.
  TfLiteEvalTensor *eval = GetEvalOutput(context, node, pair);
  if (eval->data.data == nullptr) eval->data.data = TakeAlternateMemory(micro, tensor->bytes, 0);
  const TfLiteStatus status =
      codec.uses_channels ? ReadChannels(context, *tensor, output) : kTfLiteOk;
  micro->DeallocateTempTfLiteTensor(tensor);
  return status;
}

}  // namespace

TfLiteStatus tflpack_decode_op_prepare(TfLiteContext *context, TfLiteNode *node) {
  const int pairs = node->outputs->size;
  TF_LITE_ENSURE(context, pairs > 0 && node->inputs->size == 2 * pairs);
  auto *micro = GetMicroContext(context);
  node->user_data = micro->AllocatePersistentBuffer(static_cast<size_t>(pairs) * sizeof(Output));
  TF_LITE_ENSURE(context, node->user_data != nullptr);
  Output *outputs = static_cast<Output *>(node->user_data);

  ResetAlternateMemory(micro, 0);
  uint32_t workspace_bytes = 0;
  for (int pair = 0; pair < pairs; pair++) {
    const uint8_t *header = HeaderOf(context, node, pair);
    TF_LITE_ENSURE(context, header != nullptr);
    const tflpack_codec *codec = tflpack_find_codec(header[0]);
    if (codec == nullptr) {
      TF_LITE_KERNEL_LOG(context, "tflpack: no decoder for type %d; export this model", header[0]);
      return kTfLiteError;
    }
    TF_LITE_ENSURE_STATUS(PrepareOutput(context, node, pair, *codec, &outputs[pair]));
    const uint32_t needed = tflpack_workspace_bytes(header);
    if (needed > workspace_bytes) workspace_bytes = needed;
  }
  if (workspace_bytes == 0) return kTfLiteOk;
  return micro->RequestScratchBufferInArena(workspace_bytes, &outputs[0].scratch);
}

TfLiteStatus tflpack_decode_op_invoke(TfLiteContext *context, TfLiteNode *node) {
  const Output *outputs = static_cast<const Output *>(node->user_data);
  const int scratch = outputs[0].scratch;
  tflpack_job job;
  job.workspace = scratch < 0 ? nullptr : GetMicroContext(context)->GetScratchBuffer(scratch);
  for (int pair = 0; pair < node->outputs->size; pair++) {
    const TfLiteEvalTensor *stream = GetEvalInput(context, node, 2 * pair);
    const TfLiteEvalTensor *ancillary = GetEvalInput(context, node, 2 * pair + 1);
    const TfLiteEvalTensor *decoded = GetEvalOutput(context, node, pair);
    job.stream = static_cast<const uint8_t *>(stream->data.data);
    job.stream_bytes = CountOf(stream->dims);
    job.ancillary = static_cast<const uint8_t *>(ancillary->data.data);
    job.ancillary_bytes = CountOf(ancillary->dims);
    job.output = decoded->data.data;
    job.count = CountOf(decoded->dims);
    job.element_size = outputs[pair].element_size;
    job.channels = outputs[pair].channels;
    job.channels_last = outputs[pair].channels_last;
    job.zero_points = outputs[pair].zero_points;
    job.workspace_bytes = tflpack_workspace_bytes(job.ancillary);
    const tflpack_status status = tflpack_find_codec(job.ancillary[0])->decode(&job);
    if (status != TFLPACK_OK) {
      TF_LITE_KERNEL_LOG(context, "tflpack: tensor %d does not decode, status %d",
                         node->outputs->data[pair], static_cast<int>(status));
      return kTfLiteError;
    }
  }
  return kTfLiteOk;
}
