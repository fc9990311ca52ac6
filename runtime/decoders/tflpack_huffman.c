#include "tflpack_internal.h"

/* An entry is, from its top bit down: a leaf flag, a 4-bit count and a value. */
#define VALUE_BITS (wide ? 27 : 11)
#define LEAF (1u << (VALUE_BITS + 4))
#define COUNT(entry) ((entry) >> VALUE_BITS & 15)
#define VALUE(entry) ((entry) & ((1u << VALUE_BITS) - 1))
#define ENTRY(at) (wide ? ((const uint32_t *)tables)[at] : ((const uint16_t *)tables)[at])
/* Like TFLM, a leaf never uses more bits than were looked at. */
#define BITS_USED(entry, width) ((entry) & LEAF && COUNT(entry) < (width) ? COUNT(entry) : (width))

/* The smallest tables take about three look-ups a code. For a long tensor, the outcome of every
 * PEEK bits is worked out first, as a shortcut: an entry whose count is all the bits used. If it
 * is no leaf, its value is the place of the last link that those bits reach. */
enum { PEEK = 8, FEWEST_FOR_SHORTCUTS = 512, MAX_SHORTCUT_PLACES = 1 << 11 };

/* No table is wider than 16 bits, and the stream is cut to whole words, so bytes come in pairs. */
#define REFILL() (held = held << 16 | (uint32_t)next[0] << 8 | next[1], next += 2, spare += 16)

TFLPACK_IN_LINE tflpack_status decode(const tflpack_job *job, const int wide, const size_t size,
                                      const int16_t *const shortcuts) {
  const void *const tables = job->ancillary + TFLPACK_HEADER_BYTES;
  const size_t entries = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> (wide ? 2 : 1);
  const uint8_t *next = job->stream, *const end = next + (job->stream_bytes & ~(size_t)3);
  uint8_t *out = job->output, *const stop = out + job->count * size;
  const uint32_t root = (uint32_t)(job->ancillary[5] >> 4) << VALUE_BITS; /* A link to table 0. */
  uint32_t held = 0; /* The lowest PEEK + spare bits are unread. */
  int spare = -PEEK;
  do {
    size_t position = 0;
    uint32_t entry = root;
    while (shortcuts) {
      if (spare < 0) {
        if (TFLPACK_RARELY(next == end)) break;
        REFILL();
      }
      const int32_t shortcut = shortcuts[held >> spare & ((1u << PEEK) - 1)];
      spare -= (int)COUNT((uint32_t)shortcut);
      if (TFLPACK_RARELY(shortcut >= 0)) {
        position = VALUE((uint32_t)shortcut), entry = ENTRY(position);
        break;
      }
      *out = (uint8_t)shortcut;
      if (++out == stop) return TFLPACK_OK;
    }
    while (!(entry & LEAF)) {
      const unsigned width = COUNT(entry) + 1;
      if (spare + PEEK < (int)width) {
        if (TFLPACK_RARELY(next == end)) return TFLPACK_TRUNCATED;
        REFILL();
      }
      position += VALUE(entry) + (held << (32 - PEEK - spare) >> (32 - width));
      if (TFLPACK_RARELY(position >= entries)) return TFLPACK_BAD_TABLE;
      entry = ENTRY(position);
      spare -= (int)BITS_USED(entry, width);
    }
    if (size == 1) {
      *out = (uint8_t)entry;
    } else {
      *(uint16_t *)out = (uint16_t)entry;
    }
  } while ((out += size) != stop);
  return TFLPACK_OK;
}

/* For 16-bit entries, whose first table is whole and at most PEEK bits wide. */
TFLPACK_OUT_OF_LINE void make_shortcuts(const uint16_t *tables, size_t entries,
                                        unsigned first_width, uint16_t *shortcuts) {
  const int wide = 0;
  for (unsigned bits = 0; bits < 1u << PEEK;) {
    unsigned width = first_width, unseen = PEEK - width;
    size_t position = bits >> unseen;
    uint32_t entry = tables[position];
    while (!(entry & LEAF) && COUNT(entry) < unseen) {
      const unsigned rest = unseen - COUNT(entry) - 1;
      const size_t deeper = position + VALUE(entry) + ((bits & ((1u << unseen) - 1)) >> rest);
      if (deeper >= entries) break;
      width = unseen - rest, unseen = rest, position = deeper, entry = tables[deeper];
    }
    const unsigned used = PEEK - unseen - width + BITS_USED(entry, width);
    const uint32_t outcome = entry & LEAF ? LEAF | VALUE(entry) : (uint32_t)position;
    do shortcuts[bits++] = (uint16_t)(outcome | used << VALUE_BITS);
    while (bits & ((1u << unseen) - 1));
  }
}

TFLPACK_OUT_OF_LINE tflpack_status decode_by_shortcuts(const tflpack_job *job, size_t entries,
                                                       unsigned first_width) {
  uint16_t shortcuts[1 << PEEK];
  const void *const tables = job->ancillary + TFLPACK_HEADER_BYTES;
  make_shortcuts(tables, entries, first_width, shortcuts);
  return decode(job, 0, 1, (const int16_t *)shortcuts);
}

tflpack_status tflpack_huffman_decode(const tflpack_job *job) {
  if (!tflpack_has_header(job, TFLPACK_TYPE_HUFFMAN)) return TFLPACK_BAD_HEADER;
  const int wide = job->ancillary[5] & 1;
  const unsigned first_width = (job->ancillary[5] >> 4) + 1u;
  const size_t entries = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> 1;
  if (job->element_size != 1 && !(job->element_size == 2 && wide)) return TFLPACK_BAD_TENSOR;
  if (job->count == 0) return TFLPACK_OK;
  if (wide) return decode(job, 1, job->element_size, NULL);
  if (job->count >= FEWEST_FOR_SHORTCUTS && first_width <= PEEK && entries >> first_width &&
      entries <= MAX_SHORTCUT_PLACES) {
    return decode_by_shortcuts(job, entries, first_width);
  }
  return decode(job, 0, 1, NULL);
}
