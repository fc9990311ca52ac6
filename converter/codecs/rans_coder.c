#include "rans_coder.h"

enum { BANDS = 9, EXTRA_LENGTH = 0x40, FLUSH = 0x80 };

size_t tflpack_rans_encode(const uint8_t *symbols, size_t count, const uint32_t frequencies[256],
                           uint32_t states[2], uint8_t *out) {
  uint32_t starts[256], sum = 0, x = states[0], y = states[1];
  for (int symbol = 0; symbol < 256; symbol++) starts[symbol] = sum, sum += frequencies[symbol];
  uint8_t *next = out;
  while (count--) {
    const uint32_t frequency = frequencies[symbols[count]], other = x;
    /* The first byte is taken without a branch, as it is a toss-up. */
    const int full = y >> 12 >= frequency;
    *next = (uint8_t)y, next += full, y >>= 8 * full;
    for (; y >> 12 >= frequency; y >>= 8) *next++ = (uint8_t)y;
    x = (y / frequency << 20) + y % frequency + starts[symbols[count]];
    y = other;
  }
  states[0] = x, states[1] = y;
  return (size_t)(next - out);
}

size_t tflpack_rans_pack(const tflpack_rans_field *fields, size_t count, uint8_t *out, size_t at) {
  for (const tflpack_rans_field *field = fields; field < fields + count; field++) {
    uint64_t value = field->value;
    unsigned bits = field->bits, ones = 0;
    if (field->is_number) {
      for (; bits < 24 && value >> bits; bits++, ones++) value -= 1u << bits;
      const unsigned prefix = ones + (bits < 24);
      value = value << prefix | ((1u << ones) - 1);
      bits += prefix;
    }
    value <<= at & 7;
    for (uint8_t *to = out + (at >> 3); value; value >>= 8) *to++ |= (uint8_t)value;
    at += bits;
  }
  return at;
}

void tflpack_rans_score_lines(const uint8_t *symbols, size_t rows, size_t width,
                              const uint8_t score[256], int64_t *by_row, int64_t *by_column) {
  for (size_t row = 0; row < rows; row++) {
    int64_t sum = 0;
    for (size_t column = 0; column < width; column++) {
      const uint8_t each = score[*symbols++];
      sum += each, by_column[column] += each;
    }
    by_row[row] = sum;
  }
}

void tflpack_rans_count(const uint8_t *symbols, size_t rows, size_t width,
                        const uint32_t *row_offsets, const uint32_t *column_offsets,
                        int64_t *counts) {
  for (size_t row = 0; row < rows; row++) {
    int64_t *const own = counts + row_offsets[row];
    for (size_t column = 0; column < width; column++) own[column_offsets[column] + *symbols++]++;
  }
}

static double times_log2(int64_t n) { return n > 1 ? (double)n * tflpack_log2((double)n) : 0; }

void tflpack_rans_information(const int64_t *counts, size_t count, size_t size, int64_t *bits) {
  for (size_t at = 0; at < count; at++) {
    int64_t total = 0;
    double known = 0;
    for (size_t k = 0; k < size; k++, counts++) total += *counts, known += times_log2(*counts);
    bits[at] = (int64_t)(times_log2(total) - known + 0.5);
  }
}

/* Encodes one fragment downwards from `next`, and returns its first byte. */
static uint8_t *encode_fragment(const uint8_t *symbols, size_t count, const uint32_t *frequencies,
                                uint32_t *state, uint8_t *next) {
  uint32_t starts[BANDS] = {0, frequencies[0]}, x = *state;
  for (int band = 2; band < BANDS; band++) {
    starts[band] = starts[band - 1] + (frequencies[band - 1] << (band - 2));
  }
  while (count--) {
    const unsigned symbol = symbols[count];
    int band = 0;
    for (int bit = 0; bit < 8; bit++) band += symbol >> bit != 0;
    const int low_bits = band ? band - 1 : 0;
    const uint32_t frequency = frequencies[band];
    for (; x >> 16 >= frequency; x >>= 8) *--next = (uint8_t)x;
    x = (x / frequency << 16) + starts[band] + (x % frequency << low_bits) +
        (symbol & ((1u << low_bits) - 1));
  }
  *state = x;
  return next;
}

/* Puts the state that a flush loads, and then the header, before a fragment's bytes. */
static uint8_t *open_fragment(uint8_t *next, const uint8_t *end, unsigned mode, uint32_t state) {
  for (; mode & FLUSH && state; state >>= 8) *--next = (uint8_t)state;
  const size_t bytes = (size_t)(end - next);
  if (bytes > 255) *--next = (uint8_t)(bytes >> 8), mode |= EXTRA_LENGTH;
  *--next = (uint8_t)bytes;
  *--next = (uint8_t)mode;
  return next;
}

size_t tflpack_rans_encode_fragments(const uint8_t *symbols, size_t count, size_t length,
                                     const uint8_t *modes, const uint32_t *frequencies,
                                     uint8_t *const end) {
  size_t fragment = (count - 1) / length;
  uint32_t state = 0;
  uint8_t *fragment_end = end;
  uint8_t *next = encode_fragment(symbols + fragment * length, count - fragment * length,
                                  frequencies + BANDS * modes[fragment], &state, end);
  for (; fragment; fragment--) {
    /* The fragment before is encoded both ways, and then again the way that came out shorter. */
    const uint8_t *const before = symbols + (fragment - 1) * length;
    const uint32_t *const model = frequencies + BANDS * modes[fragment - 1];
    const uint8_t *const own_end = fragment_end;
    uint8_t *const own = next;
    const uint32_t own_state = state;
    double bits[2];
    for (int pass = 0; pass < 3; pass++) {
      const int flush = pass < 2 ? pass == 0 : bits[1] < bits[0];
      if (pass == 2 && !flush) break;
      fragment_end = open_fragment(own, own_end, modes[fragment] | (flush ? FLUSH : 0), own_state);
      state = flush ? 0 : own_state;
      next = encode_fragment(before, length, model, &state, fragment_end);
      bits[flush] = 8 * (double)(own_end - next) + tflpack_log2(state + 1.0);
    }
  }
  return (size_t)(end - open_fragment(next, fragment_end, modes[0] | FLUSH, state));
}
