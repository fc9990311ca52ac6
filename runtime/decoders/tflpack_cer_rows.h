/* Reading a cer or cser stream, for both decoders and the layer. See docs/formats/cer.md. */
#ifndef TFLPACK_CER_ROWS_H
#define TFLPACK_CER_ROWS_H

#include "tflpack_internal.h"

enum { TFLPACK_CER_OPENING_BYTES = 6 };

typedef struct {
  const uint8_t *values; /* The most frequent one comes first. */
  const uint8_t *rows, *end;
  size_t columns, value_count;
  unsigned column_bytes, length_bytes;
  int names_values; /* cser: a group names its value. In cer, the kth group has the kth. */
} tflpack_cer_matrix;

TFLPACK_IN_LINE size_t tflpack_cer_number(const uint8_t *at, unsigned bytes) {
  size_t number = at[0];
  while (TFLPACK_RARELY(--bytes)) number |= (size_t)at[bytes] << 8 * bytes;
  return number;
}

/* Elements take 1 << shift bytes. */
static inline tflpack_status tflpack_cer_open(tflpack_cer_matrix *matrix, unsigned type,
                                              const uint8_t *stream, size_t bytes, int shift) {
  if (bytes < TFLPACK_CER_OPENING_BYTES) return TFLPACK_TRUNCATED;
  matrix->names_values = type == TFLPACK_TYPE_CSER;
  matrix->columns = tflpack_cer_number(stream, 4);
  matrix->length_bytes = stream[4];
  matrix->value_count = stream[5] + 1u;
  matrix->column_bytes = 1;
  for (uint32_t last = (uint32_t)matrix->columns - 1; last >>= 8;) matrix->column_bytes++;
  if (matrix->columns == 0 || matrix->length_bytes - 1 > 3) return TFLPACK_BAD_STREAM;
  if (bytes - TFLPACK_CER_OPENING_BYTES < matrix->value_count << shift) return TFLPACK_TRUNCATED;
  matrix->values = stream + TFLPACK_CER_OPENING_BYTES;
  matrix->rows = matrix->values + (matrix->value_count << shift);
  matrix->end = stream + bytes;
  return TFLPACK_OK;
}

/* Checks that the stream is exactly `rows` rows, and that every number in it is in range. Unless
 * `out` is NULL, it holds the most frequent value everywhere, and gets the others. */
TFLPACK_IN_LINE tflpack_status tflpack_cer_walk(const tflpack_cer_matrix *matrix, size_t rows,
                                                uint8_t *out, int shift) {
  const uint8_t *at = matrix->rows, *const end = matrix->end, *const values = matrix->values;
  const size_t columns = matrix->columns, size = (size_t)1 << shift;
  const unsigned column_bytes = matrix->column_bytes, length_bytes = matrix->length_bytes;
  for (; rows; rows--) {
    if (at == end) return TFLPACK_TRUNCATED;
    for (size_t group = 1, groups = *at++; group <= groups; group++) {
      if ((size_t)(end - at) < matrix->names_values + length_bytes) return TFLPACK_TRUNCATED;
      const size_t value = matrix->names_values ? *at++ : group;
      size_t length = tflpack_cer_number(at, length_bytes);
      at += length_bytes;
      if (value >= matrix->value_count) return TFLPACK_BAD_TABLE;
      for (; length; length--, at += column_bytes) {
        if ((size_t)(end - at) < column_bytes) return TFLPACK_TRUNCATED;
        const size_t column = tflpack_cer_number(at, column_bytes);
        if (column >= columns) return TFLPACK_BAD_STREAM;
        for (size_t byte = 0; out && byte < size; byte++) {
          /* A column that is named twice would count twice in the layer's sums. */
          if (out[(column << shift) + byte] != values[byte]) return TFLPACK_BAD_STREAM;
          out[(column << shift) + byte] = values[(value << shift) + byte];
        }
      }
    }
    if (out) out += columns << shift;
  }
  return at == end ? TFLPACK_OK : TFLPACK_BAD_STREAM;
}

static inline tflpack_status tflpack_cer_expand(const tflpack_job *job, uint8_t type) {
  if (!tflpack_has_header(job, type)) return TFLPACK_BAD_HEADER;
  if (job->count == 0) return TFLPACK_OK;
  const int shift = tflpack_element_shift(job);
  if (shift < 0) return TFLPACK_BAD_TENSOR;
  tflpack_cer_matrix matrix;
  const tflpack_status status =
      tflpack_cer_open(&matrix, type, job->stream, job->stream_bytes, shift);
  if (status != TFLPACK_OK) return status;
  const size_t rows = tflpack_quotient(job->count, matrix.columns), bytes = job->count << shift;
  if (rows == 0) return TFLPACK_BAD_TENSOR;

  uint8_t *const out = job->output;
  union { uint8_t bytes[8]; uint64_t whole; } filler;
  for (size_t at = 0; at < 8; at++) filler.bytes[at] = matrix.values[at & (job->element_size - 1)];
  for (size_t at = 0; at < bytes >> 3; at++) ((uint64_t *)job->output)[at] = filler.whole;
  for (size_t at = bytes & ~(size_t)7; at < bytes; at++) out[at] = filler.bytes[at & 7];
  return shift ? tflpack_cer_walk(&matrix, rows, out, shift)
               : tflpack_cer_walk(&matrix, rows, out, 0);
}

#endif
