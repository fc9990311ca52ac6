/* TFLM's fixed-point arithmetic, one value at a time, and what every instruction set shares. */
#ifndef TFLPACK_KERNELS_SCALAR_H
#define TFLPACK_KERNELS_SCALAR_H

#include <string.h>

#include "native.h"

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#else
#define INLINE static inline
#define UNROLL
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define TFLPACK_X86
extern const tflpack_instruction_set tflpack_avx512_vnni, tflpack_avx2;
#endif
extern const tflpack_instruction_set tflpack_portable;

INLINE int64_t clamp(int64_t value, int64_t low, int64_t high) {
  return value < low ? low : value > high ? high : value;
}

INLINE int32_t high_product(int32_t a, int32_t b) {
  return (int32_t)(((int64_t)a * b + (1 << 30)) >> 31);
}

/* The product rounds ties up, and the shift then rounds them away from zero. */
INLINE int64_t rescale(int32_t value, int32_t multiplier, int left, int right) {
  int64_t product = high_product((int32_t)((uint32_t)value << left), multiplier);
  return right ? (product + ((int64_t)1 << (right - 1)) - (product < 0)) >> right : product;
}

#endif
