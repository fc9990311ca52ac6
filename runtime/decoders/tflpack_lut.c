#include "tflpack_internal.h"

tflpack_status tflpack_lut_decode(const tflpack_job *job) {
  if (!tflpack_has_header(job, TFLPACK_TYPE_LUT)) return TFLPACK_BAD_HEADER;
  const unsigned width = job->ancillary[5] & 7;
  const size_t stride = job->ancillary[6];
  if (width == 0) return TFLPACK_BAD_HEADER;
  if (job->count == 0) return TFLPACK_OK;
  const int shift = tflpack_element_shift(job);
  const size_t per_channel = tflpack_per_channel(job);
  if (shift < 0 || per_channel == 0) return TFLPACK_BAD_TENSOR;
  /* Counted in groups of eight indices, which cannot overflow. */
  if (job->stream_bytes < (job->count >> 3) * width + (((job->count & 7) * width + 7) >> 3)) {
    return TFLPACK_TRUNCATED;
  }

  const uint8_t *tables = job->ancillary + TFLPACK_HEADER_BYTES;
  const size_t entries = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> shift;
  const size_t run = job->channels_last ? 1 : per_channel;
  const uint8_t *next = job->stream;
  uint32_t held = 0;
  unsigned held_bits = 0;
  size_t channel = 0, table = 0;
  for (size_t at = 0; at < job->count;) {
    for (const size_t end = at + run; at < end; at++) {
      if (held_bits < width) {
        held = held << 8 | *next++;
        held_bits += 8;
      }
      held_bits -= width;
      const size_t entry = table + (held >> held_bits & ((1u << width) - 1));
      if (entry >= entries) return TFLPACK_BAD_TABLE;
      tflpack_copy_element(job->output, at, tables, entry, shift);
    }
    table += stride;
    if (++channel == job->channels) channel = table = 0;
  }
  return TFLPACK_OK;
}
