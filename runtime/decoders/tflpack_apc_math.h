/* The integer arithmetic of apc. Qn has n bits after the point, and logarithms are base 2 in Q8.
 * Like TFLM, it takes >> on a negative number to round down, and narrowing casts to wrap. */
#ifndef TFLPACK_APC_MATH_H
#define TFLPACK_APC_MATH_H

#include "tflpack_internal.h"

enum { APC_ONE = 256, APC_LIMIT = 4 * APC_ONE - 1, APC_WHOLE = 1 << 20 };

static inline int32_t apc_abs(int32_t value) { return value < 0 ? -value : value; }

static inline int32_t apc_clamp(int32_t value, int32_t low, int32_t high) {
  return value < low ? low : value > high ? high : value;
}

static inline int16_t apc_limit(int32_t value) {
  return (int16_t)apc_clamp(value, -APC_LIMIT, APC_LIMIT);
}

/* `value` is not 0. A parabola between the powers of two is within 0.01 of the truth. */
static inline int32_t apc_log(uint32_t value) {
  int32_t whole = 31;
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__ARM_FEATURE_CLZ))
  whole -= __builtin_clz(value);
  value <<= 31 - whole;
#else
  for (int step = 16; step; step >>= 1) {
    if (value >> (32 - step)) continue;
    value <<= step;
    whole -= step;
  }
#endif
  const int32_t part = (int32_t)(value >> 23 & 255);
  return whole * APC_ONE + part + (part * (APC_ONE - part) * 89 >> 16);
}

/* The inverse, from 1 to 2^22. */
static inline int32_t apc_exp(int32_t log) {
  log = apc_clamp(log, 0, 22 * APC_ONE);
  const int32_t part = log & 255;
  return (APC_ONE + part - (part * (APC_ONE - part) * 88 >> 16)) << (log >> 8) >> 8;
}

/* 1 / (1 + 2^-x), from Q12 to Q20. It is the output activation, and also the distribution
 * function that the network corrects. */
static inline int32_t apc_sigmoid(int32_t x) {
  static const int32_t tails[66] = {
      524288, 478975, 434334, 390998, 349525, 310375, 273892, 240301, 209715, 182145, 157518,
      135700, 116508,  99735,  85155,  72544,  61681,  52357,  44380,  37572,  31775,  26849,
       22670,  19129,  16132,  13599,  11459,   9652,   8128,   6844,   5761,   4848,   4080,
        3433,   2888,   2430,   2044,   1719,   1446,   1216,   1023,    860,    724,    609,
         512,    430,    362,    304,    256,    215,    181,    152,    128,    108,     91,
          76,     64,     54,     45,     38,     32,     27,     23,     19,     16,     13};
  const int32_t far = apc_clamp(apc_abs(x), 0, 16 << 12), *const at = tails + (far >> 10);
  const int32_t tail = at[0] - ((at[0] - at[1]) * (far & 1023) >> 10);
  return x < 0 ? tail : APC_WHOLE - tail;
}

/* A weight is Q28, of which only the upper half is multiplied. Sums wrap, so that no stream can
 * cause undefined behaviour. */
typedef uint32_t apc_weight;
enum { APC_HALF_WEIGHT = 1 << 27 };

static inline int16_t apc_upper(apc_weight weight) { return (int16_t)(weight >> 16); }

static inline int32_t apc_dot(const apc_weight *weights, const int16_t *inputs, size_t count) {
  uint32_t sum = 1 << 11;
  for (size_t at = 0; at < count; at++) sum += (uint32_t)(apc_upper(weights[at]) * inputs[at]);
  return (int32_t)sum >> 12;
}

static inline void apc_nudge(apc_weight *weights, const int16_t *inputs, size_t count,
                             int32_t step) {
  const int16_t limited = (int16_t)apc_clamp(step, -INT16_MAX, INT16_MAX);
  for (size_t at = 0; at < count; at++) weights[at] += (uint32_t)(limited * inputs[at]);
}

static inline void apc_clear(void *words, size_t count) {
  /* Volatile, or compilers turn the loop into a call to memset. */
  for (size_t at = 0; at < count; at++) ((volatile uint32_t *)words)[at] = 0;
}

#endif
