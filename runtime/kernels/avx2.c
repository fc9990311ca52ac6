/* 8 channels a vector, in 16-bit pairs: AVX2's byte products saturate, so they are not exact. */
#include "scalar.h"

#ifdef TFLPACK_X86
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#define NAME "avx2"
#define SYMBOL tflpack_avx2
enum { LANES = 8, GROUP = 2, TILE = 5 };

typedef int16_t element;
typedef int16_t weight;
typedef __m256i vector;
typedef __m256 floats;

typedef struct {
  vector left, multiplier, odd_multiplier, right, half, zero_point, low, high;
} scaler;

INLINE vector load(const void *from) { return _mm256_loadu_si256((const vector *)from); }
INLINE vector load_weights(const weight *from) { return load(from); }
INLINE vector plus(vector a, vector b) { return _mm256_add_epi32(a, b); }

INLINE vector dot(vector sums, vector inputs, vector weights) {
  /* With the intrinsic, GCC puts off the additions and runs out of registers. */
  __asm__("vpaddd %1, %0, %0" : "+x"(sums) : "x"(_mm256_madd_epi16(inputs, weights)));
  return sums;
}

INLINE vector repeat_group(const element *from) {
  int32_t group;
  memcpy(&group, from, sizeof group);
  return _mm256_set1_epi32(group);
}

INLINE vector widen(const element *from) {
  return _mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)from));
}

INLINE vector centred(const int8_t *from, int32_t zero_point, int shift) {
  vector values = _mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i *)from));
  return _mm256_slli_epi32(_mm256_sub_epi32(values, _mm256_set1_epi32(zero_point)), shift);
}

INLINE void copy_unsigned(element *restrict to, const int8_t *restrict from, size_t count) {
  for (size_t at = 0; at < count; at++) to[at] = (element)(from[at] + 128);
}

INLINE scaler scaler_at(const tflpack_scaling *scaling, size_t channel) {
  scaler s;
  s.left = load(scaling->left + channel);
  s.multiplier = load(scaling->multiplier + channel);
  s.odd_multiplier = _mm256_srli_epi64(s.multiplier, 32);
  s.right = load(scaling->right + channel);
  s.half = _mm256_srli_epi32(_mm256_sllv_epi32(_mm256_set1_epi32(1), s.right), 1);
  s.zero_point = _mm256_set1_epi32(scaling->zero_point);
  s.low = _mm256_set1_epi32(scaling->low - scaling->zero_point);
  s.high = _mm256_set1_epi32(scaling->high - scaling->zero_point);
  return s;
}

INLINE vector scale_by(vector values, const scaler *s) {
  const vector half = _mm256_set1_epi64x(1 << 30);
  values = _mm256_sllv_epi32(values, s->left);
  vector even = _mm256_add_epi64(_mm256_mul_epi32(values, s->multiplier), half);
  vector odd = _mm256_mul_epi32(_mm256_shuffle_epi32(values, 0xF5), s->odd_multiplier);
  odd = _mm256_add_epi64(odd, half);
  vector high = _mm256_blend_epi32(_mm256_srli_epi64(even, 31), _mm256_add_epi64(odd, odd), 0xAA);
  /* Rounding the magnitude takes ties away from zero, and cannot overflow. */
  return _mm256_sign_epi32(_mm256_srlv_epi32(plus(_mm256_abs_epi32(high), s->half), s->right), high);
}

INLINE void finish(int8_t *to, vector sums, const scaler *s, size_t count) {
  vector values = _mm256_min_epi32(_mm256_max_epi32(scale_by(sums, s), s->low), s->high);
  values = plus(values, s->zero_point);
  __m128i words =
      _mm_packs_epi32(_mm256_castsi256_si128(values), _mm256_extracti128_si256(values, 1));
  uint64_t bytes = (uint64_t)_mm_cvtsi128_si64(_mm_packs_epi16(words, words));
  if (count == LANES) memcpy(to, &bytes, LANES);
  else for (; count; count--, bytes >>= 8) *to++ = (int8_t)bytes;
}

INLINE floats add_product(floats sums, float input, const float *weights) {
  return _mm256_add_ps(sums, _mm256_mul_ps(_mm256_set1_ps(input), _mm256_loadu_ps(weights)));
}

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
