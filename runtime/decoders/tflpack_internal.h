/* Helpers that the decoders share. */
#ifndef TFLPACK_INTERNAL_H
#define TFLPACK_INTERNAL_H

#include "tflpack_decode.h"

enum {
  TFLPACK_TYPE_LUT = 0,
  TFLPACK_TYPE_HUFFMAN = 1,
  TFLPACK_TYPE_PRUNE = 2,
  TFLPACK_TYPE_RANS = 128,
  TFLPACK_TYPE_CABAC = 129,
  TFLPACK_TYPE_APC = 130,
  TFLPACK_TYPE_CER = 131,
  TFLPACK_TYPE_CSER = 132,
  TFLPACK_TYPE_RANS_FRAGMENTS = 133
};

/* Out of line, a helper is stored once, and a hot loop has all the registers to itself. */
#ifdef __GNUC__
#define TFLPACK_OUT_OF_LINE static __attribute__((noinline))
#define TFLPACK_IN_LINE static inline __attribute__((always_inline))
#define TFLPACK_RARELY(condition) __builtin_expect(!!(condition), 0)
#else
#define TFLPACK_OUT_OF_LINE static
#define TFLPACK_IN_LINE static inline
#define TFLPACK_RARELY(condition) (condition)
#endif

static inline int tflpack_has_header(const tflpack_job *job, uint8_t type) {
  return job->ancillary_bytes >= TFLPACK_HEADER_BYTES && job->ancillary[0] == type &&
         job->ancillary[1] == 1 && job->ancillary[4] == 1;
}

/* Returns log2 of the element size, or -1 for a size that no tensor has. */
static inline int tflpack_element_shift(const tflpack_job *job) {
  for (int shift = 0; shift <= 3; shift++) {
    if (job->element_size == (size_t)1 << shift) return shift;
  }
  return -1;
}

/* Returns whole / part, or 0 if that is not a whole number.
 * Long division, since some cores have no divider and we link no support library. */
static inline size_t tflpack_quotient(size_t whole, size_t part) {
  size_t quotient = 0;
  if (part == 0) return 0;
  for (int bit = (int)sizeof(size_t) * 8 - 1; bit >= 0; bit--) {
    if (whole >> bit >= part) {
      whole -= part << bit;
      quotient |= (size_t)1 << bit;
    }
  }
  return whole == 0 ? quotient : 0;
}

static inline size_t tflpack_per_channel(const tflpack_job *job) {
  return tflpack_quotient(job->count, job->channels);
}

/* Copies by bit pattern, so NaNs and -0.0 come through unchanged. */
static inline void tflpack_copy_element(void *to, size_t to_index, const void *from,
                                        size_t from_index, int shift) {
  switch (shift) {
    case 0: ((uint8_t *)to)[to_index] = ((const uint8_t *)from)[from_index]; break;
    case 1: ((uint16_t *)to)[to_index] = ((const uint16_t *)from)[from_index]; break;
    case 2: ((uint32_t *)to)[to_index] = ((const uint32_t *)from)[from_index]; break;
    default: ((uint64_t *)to)[to_index] = ((const uint64_t *)from)[from_index]; break;
  }
}

#endif
