/* 16 channels a vector, with four byte products in each lane at once. */
#include "scalar.h"

#ifdef TFLPACK_X86
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512vl,avx512vnni"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512vl,avx512vnni")
#endif

#define NAME "avx512-vnni"
#define SYMBOL tflpack_avx512_vnni
enum { LANES = 16, GROUP = 4, TILE = 8 };

typedef uint8_t element;
typedef int8_t weight;
typedef __m512i vector;
typedef __m512 floats;

/* Both of TFLM's roundings are one addition to the 64-bit product, less 2^31 if that is negative.
 * Products take two vectors: [0] for the even lanes, [1] for the odd ones. */
typedef struct {
  vector left, multiplier[2], rounding[2], shift[2], zero_point, low, high;
  __mmask8 shifts_right[2];
  int shifts_left, keeps_negatives;
} scaler;

INLINE vector load(const void *from) { return _mm512_loadu_si512(from); }
INLINE vector load_weights(const weight *from) { return load(from); }
INLINE vector plus(vector a, vector b) { return _mm512_add_epi32(a, b); }

INLINE vector dot(vector sums, vector inputs, vector weights) {
  /* With the intrinsic, GCC copies every sum to another register and back. */
  __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(inputs), "v"(weights));
  return sums;
}

INLINE vector repeat_group(const element *from) {
  int32_t group;
  memcpy(&group, from, sizeof group);
  return _mm512_set1_epi32(group);
}

INLINE vector widen(const element *from) {
  return _mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i *)from));
}

INLINE vector centred(const int8_t *from, int32_t zero_point, int shift) {
  vector values = _mm512_cvtepi8_epi32(_mm_loadu_si128((const __m128i *)from));
  return _mm512_slli_epi32(_mm512_sub_epi32(values, _mm512_set1_epi32(zero_point)), shift);
}

INLINE void copy_unsigned(element *to, const int8_t *from, size_t count) {
  const vector sign = _mm512_set1_epi8(-128);
  for (; count >= 64; count -= 64, from += 64, to += 64)
    _mm512_storeu_si512(to, _mm512_xor_si512(load(from), sign));
  const __mmask64 rest = ((__mmask64)1 << count) - 1;
  if (rest)
    _mm512_mask_storeu_epi8(to, rest, _mm512_xor_si512(_mm512_maskz_loadu_epi8(rest, from), sign));
}

INLINE scaler scaler_at(const tflpack_scaling *scaling, size_t channel) {
  const vector multiplier = load(scaling->multiplier + channel);
  const vector right = load(scaling->right + channel);
  scaler s;
  s.left = load(scaling->left + channel);
  s.shifts_left = _mm512_test_epi32_mask(s.left, s.left) != 0;
  s.keeps_negatives = scaling->low < scaling->zero_point;
  UNROLL for (int odd = 0; odd < 2; odd++) {
    const vector shift = odd ? _mm512_srli_epi64(right, 32) : _mm512_maskz_mov_epi32(0x5555, right);
    const vector half = _mm512_set1_epi64(1 << 30);
    s.multiplier[odd] = _mm512_srli_epi64(multiplier, 32 * odd);
    s.shifts_right[odd] = _mm512_test_epi64_mask(shift, shift);
    s.rounding[odd] = _mm512_or_si512(half, _mm512_sllv_epi64(half, shift));
    s.shift[odd] = _mm512_add_epi64(shift, _mm512_set1_epi64(31));
  }
  s.zero_point = _mm512_set1_epi32(scaling->zero_point);
  s.low = _mm512_set1_epi32(scaling->low - scaling->zero_point);
  s.high = _mm512_set1_epi32(scaling->high - scaling->zero_point);
  return s;
}

INLINE vector scale_by(vector values, const scaler *s) {
  if (__builtin_expect(s->shifts_left, 0)) values = _mm512_sllv_epi32(values, s->left);
  vector products[2];
  UNROLL for (int odd = 0; odd < 2; odd++) {
    vector lanes = odd ? _mm512_shuffle_epi32(values, _MM_PERM_DDBB) : values;
    products[odd] = _mm512_mul_epi32(lanes, s->multiplier[odd]);
  }
  if (s->keeps_negatives) { /* After a ReLU it does not matter how negative ties round. */
    UNROLL for (int odd = 0; odd < 2; odd++) {
      __mmask8 negative =
          _mm512_mask_cmplt_epi64_mask(s->shifts_right[odd], products[odd], _mm512_setzero_si512());
      products[odd] = _mm512_mask_add_epi64(products[odd], negative, products[odd],
                                            _mm512_set1_epi64(INT32_MIN));
    }
  }
  UNROLL for (int odd = 0; odd < 2; odd++)
    products[odd] =
        _mm512_srav_epi64(_mm512_add_epi64(products[odd], s->rounding[odd]), s->shift[odd]);
  return _mm512_mask_shuffle_epi32(products[0], 0xAAAA, products[1], _MM_PERM_CCAA);
}

INLINE void finish(int8_t *to, vector sums, const scaler *s, size_t count) {
  vector clamped = _mm512_min_epi32(_mm512_max_epi32(scale_by(sums, s), s->low), s->high);
  __m128i bytes = _mm512_cvtepi32_epi8(plus(clamped, s->zero_point));
  _mm_mask_storeu_epi8(to, (__mmask16)((1u << count) - 1), bytes);
}

INLINE floats add_product(floats sums, float input, const float *weights) {
  return _mm512_add_ps(sums, _mm512_mul_ps(_mm512_set1_ps(input), _mm512_loadu_ps(weights)));
}

#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
