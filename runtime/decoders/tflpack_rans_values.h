/* What both rANS decoders share: a bit reader, and the step from byte symbols to elements. */
#ifndef TFLPACK_RANS_VALUES_H
#define TFLPACK_RANS_VALUES_H

#include "tflpack_internal.h"

/* A coder state is refilled a byte at a time while it is below this. */
#define RANS_LOW_BITS 24
#define RANS_LOW (1u << RANS_LOW_BITS)

enum { FORM_DIRECT, FORM_MAGNITUDE, FORM_PALETTE, FORM_FLOAT };

/* Least significant bit first. A failure sticks, so callers check once, after many reads. */
typedef struct {
  const uint8_t *next, *end;
  uint32_t held;
  unsigned held_bits; /* Below 8 between reads. */
  tflpack_status status;
} bit_reader;

/* Reads up to 24 bits. */
TFLPACK_OUT_OF_LINE uint32_t read_bits(bit_reader *in, unsigned count) {
  uint32_t held = in->held;
  unsigned held_bits = in->held_bits;
  for (; held_bits < count; held_bits += 8) {
    if (in->next == in->end) {
      in->status = TFLPACK_TRUNCATED;
      return 0;
    }
    held |= (uint32_t)*in->next++ << held_bits;
  }
  in->held = held >> count;
  in->held_bits = held_bits - count;
  return held ^ in->held << count;
}

/* Reads an Exp-Golomb number of the given order. It is below 2^25. */
TFLPACK_OUT_OF_LINE uint32_t read_number(bit_reader *in, unsigned order) {
  uint32_t base = 0;
  for (; order < 24 && read_bits(in, 1); order++) base += 1u << order;
  return base + read_bits(in, order);
}

/* Moves to the next whole byte, and returns the `count` bytes there, or NULL. */
TFLPACK_OUT_OF_LINE const uint8_t *read_bytes(bit_reader *in, size_t count) {
  in->held = in->held_bits = 0;
  if (count > (size_t)(in->end - in->next)) {
    in->status = TFLPACK_TRUNCATED;
    return NULL;
  }
  in->next += count;
  return in->next - count;
}

/* Symbols are decoded into the output's last bytes. Widening them from the front then never
 * overwrites one that is still to be read. */
static inline uint8_t *symbols_of(const tflpack_job *job) {
  return (uint8_t *)job->output + job->count * (job->element_size - 1);
}

static inline tflpack_status look_up_palettes(const tflpack_job *job, bit_reader *in) {
  const size_t size = job->element_size;
  const size_t entries = read_bits(in, 8) + 1, palettes = read_number(in, 0) + 1;
  const size_t run = palettes > 1 ? read_number(in, 4) + 1 : job->count;
  if (palettes > 1u << 20) return TFLPACK_BAD_TABLE; /* So that the product fits 32 bits. */
  const uint8_t *const first = read_bytes(in, palettes * entries * size);
  if (in->status) return in->status;
  const uint8_t *palette = first, *symbol = symbols_of(job);
  const uint8_t *const end = symbol + job->count;
  uint8_t *out = job->output;
  while (symbol != end) {
    if (run > (size_t)(end - symbol)) return TFLPACK_BAD_TENSOR;
    for (const uint8_t *const stop = symbol + run; symbol != stop; symbol++) {
      if (*symbol >= entries) return TFLPACK_BAD_TABLE;
      const uint8_t *from = palette + *symbol * size;
      const uint8_t *const next = out + size;
      do *out++ = *from++;
      while (out != next);
    }
    palette += entries * size;
    if (palette == in->next) palette = first;
  }
  return TFLPACK_OK;
}

/* Reads the value section, and turns the symbols into the tensor's elements. */
static inline tflpack_status widen_symbols(const tflpack_job *job, bit_reader *in, unsigned form) {
  const size_t size = job->element_size;
  if (form == FORM_PALETTE) return look_up_palettes(job, in);
  if (form == FORM_DIRECT) return size == 1 || in->status ? in->status : TFLPACK_BAD_TENSOR;
  const unsigned parameter = read_bits(in, 8);
  if (form == FORM_MAGNITUDE && parameter > 6) return TFLPACK_BAD_STREAM;
  const uint8_t *symbol = symbols_of(job);
  uint8_t *out = job->output;
  for (const uint8_t *const end = symbol + job->count; symbol != end; symbol++) {
    /* In two words, as a variable 64-bit shift would need a support library. */
    uint32_t low = *symbol, high = 0;
    if (form == FORM_FLOAT) {
      const uint32_t rest = read_bits(in, 24);
      low = (rest & 1) << 31 | ((low + parameter) & 255) << 23 | rest >> 1;
    } else {
      if (low & 128) low = 256 - low;
      unsigned rest = low >> parameter;
      if (rest) low -= --rest << parameter;
      while (rest) {
        const unsigned step = rest < 24 ? rest : 24;
        high = high << step | low >> (32 - step);
        low = low << step | read_bits(in, step);
        rest -= step;
      }
      if (*symbol & 128) {
        low = 0 - low;
        high = ~high + (low == 0);
      }
    }
    if (size == 2) {
      *(uint16_t *)out = (uint16_t)low;
    } else if (size >= 4) {
      *(uint32_t *)out = low;
      if (size == 8) *(uint32_t *)(out + 4) = high;
    } else {
      return TFLPACK_BAD_TENSOR;
    }
    out += size;
  }
  return in->status;
}

#endif
