#include "tflpack_internal.h"

/* Index `k` of eight that fill `width` bytes. A constant width folds it to a shift or two. */
#define LOOK_UP(k)                                                            \
  do {                                                                        \
    const unsigned first = (k) * width >> 3, end = ((k) * width & 7) + width; \
    if (end == width) held = next[first];                                     \
    if (end > 8) held = held << 8 | next[first + 1];                          \
    const uint32_t index = held >> (-end & 7) & ((1u << width) - 1);          \
    if (TFLPACK_RARELY(index >= entries)) return NULL;                        \
    out[k] = table[index];                                                    \
  } while (0)

/* Expands groups of eight bytes up to `stop`. Returns the next unread byte, or NULL for an index
 * outside the table. */
#define EXPANDER(bits)                                                                           \
  static const uint8_t *expand_##bits(const uint8_t *next, const uint8_t *table, size_t entries, \
                                      uint8_t *out, const uint8_t *stop) {                       \
    const unsigned width = bits;                                                                 \
    uint32_t held = 0;                                                                           \
    do {                                                                                         \
      LOOK_UP(0); LOOK_UP(1); LOOK_UP(2); LOOK_UP(3);                                            \
      LOOK_UP(4); LOOK_UP(5); LOOK_UP(6); LOOK_UP(7);                                            \
      next += width;                                                                             \
    } while ((out += 8) != stop);                                                                \
    return next;                                                                                 \
  }

EXPANDER(1)
EXPANDER(2)
EXPANDER(3)
EXPANDER(4)
EXPANDER(5)
EXPANDER(6)
EXPANDER(7)

typedef const uint8_t *expander(const uint8_t *, const uint8_t *, size_t, uint8_t *,
                                const uint8_t *);
static expander *const expanders[] = {expand_1, expand_2, expand_3, expand_4,
                                      expand_5, expand_6, expand_7};

tflpack_status tflpack_lut_decode(const tflpack_job *job) {
  if (!tflpack_has_header(job, TFLPACK_TYPE_LUT)) return TFLPACK_BAD_HEADER;
  const unsigned width = job->ancillary[5] & 7;
  const size_t stride = job->ancillary[6], count = job->count;
  if (width == 0) return TFLPACK_BAD_HEADER;
  if (count == 0) return TFLPACK_OK;
  const int shift = tflpack_element_shift(job);
  const size_t per_channel = tflpack_per_channel(job);
  if (shift < 0 || per_channel == 0) return TFLPACK_BAD_TENSOR;
  /* Counted in groups of eight indices, which cannot overflow. */
  if (job->stream_bytes < (count >> 3) * width + (((count & 7) * width + 7) >> 3)) {
    return TFLPACK_TRUNCATED;
  }

  const uint8_t *const tables = job->ancillary + TFLPACK_HEADER_BYTES;
  const size_t entries = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> shift;
  const size_t channels = job->channels;
  const size_t run = stride == 0 || channels == 1 ? count : job->channels_last ? 1 : per_channel;
  uint8_t *const out = job->output;
  const uint8_t *next = job->stream;
  uint32_t held = 0;
  unsigned held_bits = 0;
  size_t channel = 0, table = 0;
  for (size_t at = 0; at < count;) {
    if (table >= entries) return TFLPACK_BAD_TABLE;
    const size_t end = at + run;
    do {
      if (held_bits < width) {
        if ((held_bits | (unsigned)shift) == 0 && end - at >= 8) {
          const size_t stop = end - ((end - at) & 7);
          next = expanders[width - 1](next, tables + table, entries - table, out + at, out + stop);
          if (!next) return TFLPACK_BAD_TABLE;
          at = stop;
          continue;
        }
        held = held << 8 | *next++;
        held_bits += 8;
      }
      held_bits -= width;
      const size_t entry = table + (held >> held_bits & ((1u << width) - 1));
      if (entry >= entries) return TFLPACK_BAD_TABLE;
      tflpack_copy_element(out, at++, tables, entry, shift);
    } while (at != end);
    table += stride;
    if (++channel == channels) channel = table = 0;
  }
  return TFLPACK_OK;
}
