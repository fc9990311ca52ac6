/* Plain C for any processor, in short fixed loops that a compiler can vectorize. */
#include "scalar.h"

#define NAME "portable"
#define SYMBOL tflpack_portable
enum { LANES = 8, GROUP = 1, TILE = 2 };
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

typedef int16_t element;
typedef int16_t weight;
typedef struct { uint32_t at[LANES]; } vector; /* Unsigned, so that sums may wrap. */
typedef struct { float at[LANES]; } floats;
typedef tflpack_scaling scaler;

INLINE vector load(const int32_t *from) {
  vector result;
  memcpy(&result, from, sizeof result);
  return result;
}

INLINE vector widen(const element *from) {
  vector result;
  EACH_LANE result.at[lane] = (uint32_t)from[lane];
  return result;
}

INLINE vector load_weights(const weight *from) { return widen(from); }

INLINE vector repeat_group(const element *from) {
  vector result;
  EACH_LANE result.at[lane] = (uint32_t)*from;
  return result;
}

INLINE vector plus(vector a, vector b) {
  EACH_LANE a.at[lane] += b.at[lane];
  return a;
}

/* An unsigned byte times a signed one fits in 16 bits. */
INLINE vector dot(vector sums, vector inputs, vector weights) {
  EACH_LANE sums.at[lane] += (uint32_t)(int16_t)(inputs.at[lane] * weights.at[lane]);
  return sums;
}

INLINE vector centred(const int8_t *from, int32_t zero_point, int shift) {
  vector result;
  EACH_LANE result.at[lane] = (uint32_t)(from[lane] - zero_point) << shift;
  return result;
}

INLINE void copy_unsigned(element *restrict to, const int8_t *restrict from, size_t count) {
  for (size_t at = 0; at < count; at++) to[at] = (element)(from[at] + 128);
}

INLINE scaler scaler_at(const tflpack_scaling *scaling, size_t channel) {
  scaler s = *scaling;
  s.multiplier += channel, s.left += channel, s.right += channel;
  return s;
}

INLINE vector scale_by(vector values, const scaler *s) {
  EACH_LANE values.at[lane] = (uint32_t)rescale((int32_t)values.at[lane], s->multiplier[lane],
                                                s->left[lane], s->right[lane]);
  return values;
}

static void finish(int8_t *restrict to, vector sums, const scaler *s, size_t count) {
  sums = scale_by(sums, s);
  for (size_t lane = 0; lane < count; lane++)
    to[lane] = (int8_t)clamp((int64_t)(int32_t)sums.at[lane] + s->zero_point, s->low, s->high);
}

INLINE floats add_product(floats sums, float input, const float *weights) {
  EACH_LANE sums.at[lane] += input * weights[lane];
  return sums;
}

#include "loops.h"
