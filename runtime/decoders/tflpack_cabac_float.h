/* NNR's step size, and float32 values made from it with integer arithmetic alone.
 * See docs/formats/cabac.md. */
#ifndef TFLPACK_CABAC_FLOAT_H
#define TFLPACK_CABAC_FLOAT_H

#include "tflpack_internal.h"

/* A qp has CABAC_QP_BITS for its octave, and `density` more for the steps within it. */
enum { CABAC_QP_BITS = 6, CABAC_MAX_DENSITY = 7, CABAC_FRACTION_BITS = 23 };

/* Turns int32 multiples of the step size into float32 bit patterns, in place. A product must be
 * exact, so nothing is rounded, and 6 bits of octave keep it clear of subnormals and infinity. */
static inline tflpack_status cabac_scale(uint32_t *word, size_t count, uint32_t qp,
                                         unsigned density) {
  const uint32_t one = (uint32_t)1 << density, multiplier = one | (qp & (one - 1));
  /* The exponent field, less the 1 that the mantissa's leading bit adds. XOR undoes the sign. */
  const uint32_t top = ((qp >> density) ^ 32) + (127 - 32 + CABAC_FRACTION_BITS - 1) - density;
  for (; count--; word++) {
    const uint32_t sign = *word & 0x80000000u, magnitude = sign ? 0 - *word : *word;
    uint32_t mantissa = magnitude * multiplier, exponent = top;
    if ((magnitude | mantissa) >> (CABAC_FRACTION_BITS + 1)) return TFLPACK_BAD_STREAM;
    if (!mantissa) continue;
    for (; !(mantissa >> CABAC_FRACTION_BITS); mantissa <<= 1) exponent--;
    *word = sign + (exponent << CABAC_FRACTION_BITS) + mantissa;
  }
  return TFLPACK_OK;
}

#endif
