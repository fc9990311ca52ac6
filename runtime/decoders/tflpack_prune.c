#include "tflpack_internal.h"

tflpack_status tflpack_prune_decode(const tflpack_job *job) {
  static const uint64_t zero = 0;
  if (!tflpack_has_header(job, TFLPACK_TYPE_PRUNE)) return TFLPACK_BAD_HEADER;
  if (job->count == 0) return TFLPACK_OK;
  const int shift = tflpack_element_shift(job);
  const size_t per_channel = tflpack_per_channel(job);
  if (shift < 0 || per_channel == 0 || (shift > 0 && job->zero_points)) return TFLPACK_BAD_TENSOR;
  if (job->stream_bytes <= (job->count - 1) >> 3) return TFLPACK_TRUNCATED;

  const uint8_t *kept = job->ancillary + TFLPACK_HEADER_BYTES;
  const size_t kept_count = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> shift;
  const size_t run = job->channels_last ? 1 : per_channel;
  size_t channel = 0, taken = 0;
  for (size_t at = 0; at < job->count;) {
    const void *filler = job->zero_points ? (const void *)&job->zero_points[channel] : &zero;
    for (const size_t end = at + run; at < end; at++) {
      if (job->stream[at >> 3] & 0x80 >> (at & 7)) {
        if (taken == kept_count) return TFLPACK_BAD_TABLE;
        tflpack_copy_element(job->output, at, kept, taken++, shift);
      } else {
        tflpack_copy_element(job->output, at, filler, 0, shift);
      }
    }
    if (++channel == job->channels) channel = 0;
  }
  return TFLPACK_OK;
}
