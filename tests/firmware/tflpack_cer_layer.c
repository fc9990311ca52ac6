/* The direct layer in the shape of a decoder, so that the same programs run it. The ancillary data
 * is a `layer_record`, then a multiplier, a bias and a shift for each row, and then the input. */
#include "../../runtime/decoders/tflpack_cer_layer.c"

typedef struct {
  uint16_t rows, columns;
  uint8_t images, height, width, stride_down, stride_across, type, per_row;
  int8_t input_zero_point, weight_zero_point, output_zero_point, lowest, highest;
} layer_record;

tflpack_status tflpack_cer_layer_decode(const tflpack_job *job) {
  const layer_record *const record = (const layer_record *)job->ancillary;
  if (job->ancillary_bytes < sizeof *record || record->rows == 0) return TFLPACK_BAD_HEADER;
  const size_t rows = record->rows;
  const size_t inputs = (size_t)record->images * record->height * record->width * record->columns;
  if (job->ancillary_bytes < sizeof *record + 9 * rows + inputs) return TFLPACK_BAD_TENSOR;
  tflpack_cer_layer layer;
  layer.stream = job->stream;
  layer.stream_bytes = (uint32_t)job->stream_bytes;
  layer.multipliers = (const int32_t *)(record + 1);
  layer.shifts = (const int8_t *)(layer.multipliers + 2 * rows);
#define COPY(field) layer.field = record->field
  COPY(rows), COPY(columns), COPY(images), COPY(height), COPY(width), COPY(type), COPY(per_row);
  COPY(stride_down), COPY(stride_across), COPY(lowest), COPY(highest);
  COPY(input_zero_point), COPY(weight_zero_point), COPY(output_zero_point);
  const tflpack_status status = tflpack_cer_layer_check(&layer);
  if (status != TFLPACK_OK) return status;

  size_t down = 0, across = 0;
  while (down * layer.stride_down < layer.height) down++;
  while (across * layer.stride_across < layer.width) across++;
  if (job->count * job->element_size < layer.images * down * across * rows) {
    return TFLPACK_BAD_TENSOR;
  }
  tflpack_cer_layer_run(&layer, layer.shifts + rows, layer.multipliers + rows, job->output);
  return TFLPACK_OK;
}
