#include "cabac.h"

#include "../../runtime/decoders/tflpack_cabac_model.h"

enum { COST_SHIFT = 10, CERTAINTIES = 32 };

typedef struct {
  uint8_t *out;
  size_t capacity, size;
  uint32_t range;
  uint32_t low; /* A carry, `pending` bits not yet written, then 9 that line up with the range. */
  unsigned pending;
} cabac_writer;

/* `count` is at most 8. */
static inline void shift_out(cabac_writer *writer, unsigned count, uint32_t addend) {
  writer->low = (writer->low << count) + addend;
  writer->pending += count;
  if (writer->pending < 8) return;
  writer->pending -= 8;
  const uint32_t top = writer->low >> (writer->pending + 9);
  writer->low -= top << (writer->pending + 9);
  if (writer->size < writer->capacity) {
    writer->out[writer->size] = (uint8_t)top;
    if (top >> 8) {
      for (size_t at = writer->size; ++writer->out[--at] == 0;) continue;
    }
  }
  writer->size++;
}

static inline void write_bin(cabac_writer *writer, cabac_context *context, unsigned bin) {
  const int odds = cabac_odds(context);
  const uint32_t unlikely = cabac_unlikely_range(cabac_certainty(odds), writer->range);
  writer->range -= unlikely;
  if (bin != (odds >= 0)) {
    writer->low += writer->range;
    writer->range = unlikely;
  }
  unsigned doublings = 0;
  for (; writer->range < CABAC_MIN_RANGE; writer->range <<= 1) doublings++;
  shift_out(writer, doublings, 0);
  cabac_learn(context, bin);
}

static inline void write_bypass(cabac_writer *writer, uint32_t bits, unsigned count) {
  while (count--) shift_out(writer, 1, (bits >> count & 1) * writer->range);
}

static inline uint32_t magnitude_of(int32_t value) {
  return value < 0 ? 0 - (uint32_t)value : (uint32_t)value;
}

static inline unsigned floor_log2(uint32_t value) {
  unsigned log = 0;
  while (value >>= 1) log++;
  return log;
}

static inline void write_magnitude(cabac_writer *writer, cabac_context *contexts,
                                   uint32_t magnitude, unsigned negative, unsigned unary_length) {
  for (unsigned flag = 0; flag < unary_length && flag < magnitude; flag++) {
    write_bin(writer, contexts + CABAC_GREATER + 2 * flag + negative, magnitude > flag + 1);
  }
  if (magnitude <= unary_length) return;
  const uint32_t excess = magnitude - unary_length;
  const unsigned width = floor_log2(excess);
  for (unsigned flag = 0; flag <= width; flag++) {
    write_bin(writer, contexts + CABAC_ESCAPE + flag, flag < width);
  }
  write_bypass(writer, excess, width);
}

size_t tflpack_cabac_encode(const int32_t *values, size_t count, unsigned unary_length,
                            unsigned state, unsigned lead_bits, uint32_t lead, uint8_t *out,
                            size_t capacity) {
  cabac_context contexts[CABAC_GREATER + 2 * CABAC_MAX_UNARY] = {{0, 0}};
  cabac_writer writer = {out, capacity, 0, CABAC_FULL_RANGE, 0, 0};
  const unsigned dependent = lead_bits > 0 && (lead & 1);
  unsigned neighbour = 0;
  write_bypass(&writer, lead, lead_bits);
  for (size_t at = 0; at < count; at++) {
    const unsigned negative = values[at] < 0;
    uint32_t level = magnitude_of(values[at]);
    write_bin(&writer, contexts + CABAC_SIGNIFICANCE + 3 * state + neighbour, level != 0);
    if (level) {
      if (dependent) {
        if ((level ^ state) & 1) return 0;
        level = (level + 1) >> 1;
      }
      write_bin(&writer, contexts + CABAC_SIGN + neighbour, negative);
      write_magnitude(&writer, contexts, level, negative, unary_length);
    }
    neighbour = (level != 0) + negative;
    if (dependent) state = cabac_next_state(state, level);
  }
  /* The terminating bin, whose last bit is the stop bit; then all 9 bits, and the padding. */
  writer.low = (writer.low + writer.range - 2) | 1;
  shift_out(&writer, 8, 0);
  shift_out(&writer, 8 - writer.pending, 0);
  return writer.size;
}

/* In integers, so that every host chooses the same length. `value` is below 2^15. */
static uint32_t fixed_log2(uint32_t value) {
  uint32_t log = floor_log2(value), mantissa = value << (15 - log);
  for (int bit = 0; bit < COST_SHIFT; bit++) {
    mantissa = mantissa * mantissa >> 15;
    log = 2 * log + (mantissa >> 16);
    mantissa >>= mantissa >> 16;
  }
  return log;
}

typedef struct {
  uint32_t of[CERTAINTIES][2]; /* The likelier bin, then the other. */
} bin_prices;

/* Averages over the middles of the eight spans of range that the engine tells apart. */
static bin_prices price_bins(void) {
  bin_prices prices;
  for (unsigned certainty = 0; certainty < CERTAINTIES; certainty++) {
    uint32_t likely_sum = 0, unlikely_sum = 0;
    for (uint32_t range = CABAC_MIN_RANGE + 16; range < CABAC_FULL_RANGE; range += 32) {
      const uint32_t unlikely = cabac_unlikely_range(certainty, range);
      likely_sum += fixed_log2(range) - fixed_log2(range - unlikely);
      unlikely_sum += fixed_log2(range) - fixed_log2(unlikely);
    }
    prices.of[certainty][0] = (likely_sum + 4) / 8;
    prices.of[certainty][1] = (unlikely_sum + 4) / 8;
  }
  return prices;
}

static inline uint32_t charge(const bin_prices *prices, cabac_context *context, unsigned bin) {
  const int odds = cabac_odds(context);
  cabac_learn(context, bin);
  return prices->of[cabac_certainty(odds)][bin != (odds >= 0)];
}

void tflpack_cabac_costs(const int32_t *levels, size_t count, const uint8_t *unary_lengths,
                         size_t length_count, uint64_t *costs) {
  /* A unary flag sees the same bins under any length that includes it, so one pass prices all
   * lengths. Only the escape needs contexts for each. */
  const bin_prices prices = price_bins();
  const unsigned longest = unary_lengths[length_count - 1];
  cabac_context greater[CABAC_MAX_UNARY][2] = {{{0, 0}}};
  cabac_context escapes[CABAC_MAX_UNARY][CABAC_ESCAPE_FLAGS] = {{{0, 0}}};
  uint64_t flag_costs[CABAC_MAX_UNARY] = {0};
  for (size_t choice = 0; choice < length_count; choice++) costs[choice] = 0;
  for (size_t at = 0; at < count; at++) {
    const uint32_t magnitude = magnitude_of(levels[at]);
    for (unsigned flag = 0; flag < longest && flag < magnitude; flag++) {
      flag_costs[flag] += charge(&prices, &greater[flag][levels[at] < 0], magnitude > flag + 1);
    }
    for (size_t choice = 0; choice < length_count && unary_lengths[choice] < magnitude; choice++) {
      cabac_context *context = escapes[choice];
      uint32_t cost = 0;
      for (uint32_t excess = magnitude - unary_lengths[choice]; excess >>= 1;) {
        cost += charge(&prices, context++, 1) + (1 << COST_SHIFT);
      }
      costs[choice] += cost + charge(&prices, context, 0);
    }
  }
  for (size_t choice = 0; choice < length_count; choice++) {
    for (unsigned flag = 0; flag < unary_lengths[choice]; flag++) costs[choice] += flag_costs[flag];
  }
}
