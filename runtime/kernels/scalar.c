/* The choice of an instruction set, and the loops that are the same for all of them. */
#include "scalar.h"

const tflpack_instruction_set *tflpack_instruction_set_at(size_t rank) {
#ifdef TFLPACK_X86
  if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vl") && rank-- == 0)
    return &tflpack_avx512_vnni;
  if (__builtin_cpu_supports("avx2") && rank-- == 0) return &tflpack_avx2;
#endif
  return rank == 0 ? &tflpack_portable : NULL;
}

void tflpack_newton_reciprocal(int64_t *values, size_t count) {
  const int32_t one = 1 << 29, start = 1515870810, slope = -1010580540; /* 48/17 and -32/17. */
  for (size_t at = 0; at < count; at++) {
    const int32_t half_denominator = (int32_t)((values[at] + INT32_MAX + 1) / 2);
    int32_t estimate = start + high_product(half_denominator, slope);
    for (int step = 0; step < 3; step++)
      estimate += 4 * high_product(estimate, one - high_product(half_denominator, estimate));
    values[at] = estimate;
  }
}

INLINE int64_t times(int32_t value, tflpack_multiplier by) {
  return rescale(value, by.multiplier, by.shift > 0 ? by.shift : 0, by.shift > 0 ? 0 : -by.shift);
}

INLINE int64_t times_wide(int64_t value, tflpack_multiplier by) {
  const int64_t reduced = clamp(((int64_t)by.multiplier + (1 << 15)) >> 16, 0, INT16_MAX);
  return (int32_t)((value * reduced + ((int64_t)1 << (14 - by.shift))) >> (15 - by.shift));
}

INLINE int16_t saturate(int64_t value) { return (int16_t)clamp(value, INT16_MIN, INT16_MAX); }

static int64_t dot_product(const int16_t *a, const int16_t *b, size_t count) {
  int64_t total = 0;
  for (size_t start = 0; start < count; start += 128) { /* So many products fit in 32 bits. */
    int32_t part = 0;
    for (size_t at = start; at < count && at < start + 128; at++) part += a[at] * b[at];
    total += part;
  }
  return total;
}

void tflpack_run_lstm(const tflpack_lstm *lstm, int16_t *gates, size_t steps, int16_t *hidden,
                      int16_t *cell, int16_t *output) {
  const size_t units = lstm->units;
  for (; steps; steps--, gates += 4 * units, output += units) {
    for (size_t unit = 0; unit < units; unit++) hidden[unit] -= (int16_t)lstm->hidden_zero;
    for (size_t gate = 0, row = 0; gate < 4; gate++)
      for (size_t unit = 0; unit < units; unit++, row++) {
        const int64_t sum = dot_product(hidden, lstm->weights + row * units, units);
        const tflpack_multiplier by = lstm->recurrent[gate];
        const int16_t share = saturate(lstm->wide ? times_wide(sum, by) : times((int32_t)sum, by));
        gates[row] = lstm->activation[gate][(uint16_t)saturate(gates[row] + share)];
      }
    for (size_t unit = 0; unit < units; unit++) {
      const int16_t *gate = gates + unit;
      const int16_t kept = saturate(times(gate[units] * cell[unit], lstm->forget));
      const int16_t added = saturate(times(gate[0] * gate[2 * units], lstm->update));
      cell[unit] = (int16_t)clamp(kept + added, lstm->cell_low, lstm->cell_high);
      const int32_t product = lstm->cell_tanh[(uint16_t)cell[unit]] * gate[3 * units];
      output[unit] = hidden[unit] = (int16_t)clamp(times(product, lstm->output) + lstm->hidden_zero,
                                                   lstm->hidden_low, lstm->hidden_high);
    }
  }
}
