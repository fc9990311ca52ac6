/* With w0 the most frequent weight, a row's sum is w0 times the sum of all inputs, plus, for each
 * group, (its weight - w0) times the sum of its inputs. Sums are unsigned so that they may wrap. */
#include "tflpack_cer_layer.h"

#include "tflpack_cer_rows.h"

/* The positions of the input that share one pass over the stream. */
enum { LANES = 4 };
/* Written out, since compilers keep an array in registers only if they unroll its loops. */
#define EACH_LANE(step) \
  do { step(0); if (lanes > 1) { step(1); step(2); step(3); } } while (0)

typedef struct {
  const tflpack_cer_layer *layer;
  tflpack_cer_matrix matrix;
  const int32_t *bias;
} context;

/* Returns (a * b + 2^30) >> 31, for b >= 0. */
TFLPACK_IN_LINE int32_t high_product(int32_t a, int32_t b) {
#if defined(__XTENSA__) || defined(__ARM_ARCH_6M__)
  /* These may have no wide multiplier, and we link no support library. */
  const int32_t a1 = a >> 16, b1 = b >> 16, a0 = a & 0xFFFF, b0 = b & 0xFFFF;
  const int32_t upper = a1 * b0 + (int32_t)((uint32_t)a0 * (uint32_t)b0 >> 16);
  const uint32_t middle = (uint32_t)(upper & 0xFFFF) + (uint32_t)(a0 * b1) + (1u << 14);
  return (int32_t)(2 * (uint32_t)(a1 * b1 + (upper >> 16)) + (middle >> 15));
#else
  return (int32_t)(((int64_t)a * b + (1 << 30)) >> 31);
#endif
}

/* Turns one row's sums into outputs, which lie `rows` apart. */
TFLPACK_OUT_OF_LINE void requantize(const tflpack_cer_layer *layer, size_t row,
                                    const uint32_t *sums, const uint32_t *end, int8_t *output) {
  const size_t at = layer->per_row ? row : 0, rows = layer->rows;
  const int32_t multiplier = layer->multipliers[at], shift = layer->shifts[at];
  const int32_t lowest = layer->lowest, highest = layer->highest, zero = layer->output_zero_point;
  const int left = shift > 0 ? shift : 0, right = left - shift;
  const uint32_t half = (uint32_t)1 << right >> 1;
  for (size_t place = row; sums != end; place += rows) {
    const int32_t product = high_product((int32_t)(*sums++ << left), multiplier);
    /* Rounding the magnitude takes ties away from zero. */
    const uint32_t sign = (uint32_t)(product >> 31);
    const uint32_t magnitude = ((((uint32_t)product ^ sign) - sign) + half) >> right;
    int32_t value = (int32_t)((magnitude ^ sign) - sign + (uint32_t)zero);
    if (value < lowest) value = lowest;
    output[place] = (int8_t)(value > highest ? highest : value);
  }
}

/* Adds up one row's groups into `sums`, and returns where the next row starts. */
TFLPACK_IN_LINE const uint8_t *add_row(const context *run, const uint8_t *at,
                                       const int8_t *const *inputs, uint32_t *sums, int lanes,
                                       unsigned column_bytes) {
  const int8_t *const values = (const int8_t *)run->matrix.values, *value = values;
  const int common = values[0], names_values = run->matrix.names_values;
  const unsigned length_bytes = run->matrix.length_bytes;
  uint32_t total[LANES], weights = 0;
#define START(lane) total[lane] = 0
  EACH_LANE(START);
  for (unsigned groups = *at++; groups; groups--) {
    value = names_values ? values + *at++ : value + 1;
    const size_t length = tflpack_cer_number(at, length_bytes);
    at += length_bytes;
    if (length == 0) continue;
    const uint8_t *const end = at + length * column_bytes;
    const uint32_t weight = (uint32_t)(*value - common);
    uint32_t group[LANES] = {0, 0, 0, 0};
    weights += weight * (uint32_t)length;
    do {
      const size_t column = column_bytes == 1 ? at[0] : at[0] | (size_t)at[1] << 8;
#define GATHER(lane) group[lane] += (uint32_t)inputs[lane][column]
      EACH_LANE(GATHER);
    } while ((at += column_bytes) != end);
#define WEIGH(lane) total[lane] += weight * group[lane]
    EACH_LANE(WEIGH);
  }
#define FINISH(lane) sums[lane] = total[lane] - weights * (uint32_t)run->layer->input_zero_point
  EACH_LANE(FINISH);
  return at;
}

#define ROW_ADDER(name, lanes, column_bytes)                                             \
  TFLPACK_OUT_OF_LINE const uint8_t *name(const context *run, const uint8_t *at,         \
                                          const int8_t *const *inputs, uint32_t *sums) { \
    return add_row(run, at, inputs, sums, lanes, column_bytes);                          \
  }
ROW_ADDER(add_narrow_row, 1, 1)
ROW_ADDER(add_wide_row, 1, 2)
ROW_ADDER(add_narrow_rows, LANES, 1)
ROW_ADDER(add_wide_rows, LANES, 2)

/* Computes every row at 1 or LANES positions. */
TFLPACK_OUT_OF_LINE void multiply(const context *run, const int8_t *const *inputs, int lanes,
                                  int8_t *output) {
  const tflpack_cer_layer *const layer = run->layer;
  const uint32_t common = (uint32_t)((int8_t)run->matrix.values[0] - layer->weight_zero_point);
  uint32_t base[LANES], sums[LANES];
  for (int lane = 0; lane < lanes; lane++) {
    uint32_t sum = -layer->columns * (uint32_t)layer->input_zero_point;
    for (size_t at = 0; common && at < layer->columns; at++) sum += (uint32_t)inputs[lane][at];
    base[lane] = common * sum;
  }
  const int is_narrow = run->matrix.column_bytes == 1;
  const uint8_t *(*const add)(const context *, const uint8_t *, const int8_t *const *, uint32_t *) =
      lanes == 1 ? (is_narrow ? add_narrow_row : add_wide_row)
                 : (is_narrow ? add_narrow_rows : add_wide_rows);
  const uint8_t *at = run->matrix.rows;
  for (size_t row = 0, rows = layer->rows; row < rows; row++) {
    const uint32_t bias = run->bias ? (uint32_t)run->bias[row] : 0;
    at = add(run, at, inputs, sums);
#define OFFSET(lane) sums[lane] += base[lane] + bias
    EACH_LANE(OFFSET);
    requantize(layer, row, sums, sums + lanes, output);
  }
}

TFLPACK_OUT_OF_LINE tflpack_status open_weights(const tflpack_cer_layer *layer,
                                                tflpack_cer_matrix *matrix) {
  return tflpack_cer_open(matrix, layer->type, layer->stream, layer->stream_bytes, 0);
}

tflpack_status tflpack_cer_layer_check(const tflpack_cer_layer *layer) {
  if (layer->type != TFLPACK_TYPE_CER && layer->type != TFLPACK_TYPE_CSER) {
    return TFLPACK_BAD_HEADER;
  }
  if (!layer->stride_down || !layer->stride_across) return TFLPACK_BAD_HEADER;
  for (size_t at = 0; at < (layer->per_row ? layer->rows : 1); at++) {
    const int shift = layer->shifts[at];
    if (layer->multipliers[at] < 0 || shift < -31 || shift > 30) return TFLPACK_BAD_TENSOR;
  }
  tflpack_cer_matrix matrix;
  const tflpack_status status = open_weights(layer, &matrix);
  if (status != TFLPACK_OK) return status;
  if (matrix.columns != layer->columns || matrix.column_bytes > 2) return TFLPACK_BAD_TENSOR;
  return tflpack_cer_walk(&matrix, layer->rows, NULL, 0);
}

void tflpack_cer_layer_run(const tflpack_cer_layer *layer, const int8_t *input,
                           const int32_t *bias, int8_t *output) {
  context run;
  run.layer = layer;
  run.bias = bias;
  open_weights(layer, &run.matrix);
  const int8_t *waiting[LANES];
  int count = 0;
  for (size_t image = 0; image < layer->images; image++) {
    for (size_t y = 0; y < layer->height; y += layer->stride_down) {
      for (size_t x = 0; x < layer->width; x += layer->stride_across) {
        waiting[count] = input + ((image * layer->height + y) * layer->width + x) * layer->columns;
        if (++count < LANES) continue;
        multiply(&run, waiting, LANES, output);
        output += (size_t)LANES * layer->rows;
        count = 0;
      }
    }
  }
  for (int at = 0; at < count; at++, output += layer->rows) multiply(&run, &waiting[at], 1, output);
}
