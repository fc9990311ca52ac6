#include "tflpack_internal.h"

#define PLACE(k) out[k] = bits & 0x80 >> (k) ? *kept++ : filler

/* Expands whole bytes of the bitmap into at most `room` int8 values, and returns how many. It
 * stops early where the `left` values at `*from` might run out, and moves `*from` on. */
TFLPACK_OUT_OF_LINE size_t expand_bytes(const uint8_t *map, const uint8_t **from, size_t left,
                                        uint8_t filler, uint8_t *const first, size_t room) {
  const uint8_t *kept = *from, *const risky = kept + (left < 8 ? 0 : left - 7);
  uint8_t *out = first, *const stop = first + (room & ~(size_t)7);
  do {
    const unsigned bits = *map++;
    if (TFLPACK_RARELY(kept >= risky) && bits) break;
    PLACE(0), PLACE(1), PLACE(2), PLACE(3), PLACE(4), PLACE(5), PLACE(6), PLACE(7);
  } while ((out += 8) != stop);
  *from = kept;
  return (size_t)(out - first);
}

tflpack_status tflpack_prune_decode(const tflpack_job *job) {
  static const uint64_t zero = 0;
  if (!tflpack_has_header(job, TFLPACK_TYPE_PRUNE)) return TFLPACK_BAD_HEADER;
  const size_t count = job->count;
  if (count == 0) return TFLPACK_OK;
  const int shift = tflpack_element_shift(job);
  const size_t per_channel = tflpack_per_channel(job);
  if (shift < 0 || per_channel == 0 || (shift > 0 && job->zero_points)) return TFLPACK_BAD_TENSOR;
  if (job->stream_bytes <= (count - 1) >> 3) return TFLPACK_TRUNCATED;

  const uint8_t *const map = job->stream, *const kept = job->ancillary + TFLPACK_HEADER_BYTES;
  const size_t kept_count = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> shift;
  const size_t run = !job->zero_points ? count : job->channels_last ? 1 : per_channel;
  uint8_t *const out = job->output;
  size_t channel = 0, taken = 0;
  for (size_t at = 0; at < count;) {
    const void *filler = job->zero_points ? (const void *)&job->zero_points[channel] : &zero;
    for (const size_t end = at + run; at < end;) {
      if ((at & 7) == 0 && shift == 0 && end - at >= 8) {
        const uint8_t *next = kept + taken, fill = *(const uint8_t *)filler;
        at += expand_bytes(map + (at >> 3), &next, kept_count - taken, fill, out + at, end - at);
        taken = (size_t)(next - kept);
        if (at == end) break;
      }
      if (map[at >> 3] & 0x80 >> (at & 7)) {
        if (taken == kept_count) return TFLPACK_BAD_TABLE;
        tflpack_copy_element(out, at++, kept, taken++, shift);
      } else {
        tflpack_copy_element(out, at++, filler, 0, shift);
      }
    }
    if (++channel == job->channels) channel = 0;
  }
  return TFLPACK_OK;
}
