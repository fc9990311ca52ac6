/* What apc knows of a symbol before it is coded: a first guess at its mean and its scale, and the
 * network's inputs. Symbols form a matrix with one filter in each row. */
#ifndef TFLPACK_APC_CONTEXT_H
#define TFLPACK_APC_CONTEXT_H

#include "tflpack_apc_network.h"

enum { APC_MAX_COLUMNS = 1 << 19 }; /* So that a row's sums fit 32 bits. */
enum { APC_MIN_SCALE = -4 * APC_ONE, APC_MAX_SCALE = 8 * APC_ONE };

/* The values whose weighted sum is the mean. */
enum {
  APC_FITTED, /* The earlier filters' taps, mixed as best fits this filter so far. */
  APC_COLUMN_MEAN,
  APC_ROW_MEAN,
  APC_LEFT,
  APC_SECOND_LEFT,
  APC_ABOVE, /* The same tap of the previous filter. */
  APC_ABOVE_LEFT,
  APC_TAP, /* The same input channel, one step back in the kernel. */
  APC_SECOND_TAP,
  APC_LINE, /* The same input channel, one line up in the kernel. */
  APC_LINE_BACK,
  APC_LINE_AHEAD,
  APC_NEIGHBOURS
};

typedef struct {
  size_t rows, columns;
  size_t tap, line; /* The distances to those two neighbours, in columns. 0 if there is none. */
  int transposed;   /* Rows lie along the last axis. */
  int peak;         /* No symbol is farther from zero. */
  int rows_peak;    /* Nearly every row reaches the peak, as under per-channel quantization. */
  int rate;         /* Of learning. 0 is none, and each step doubles it. */
  int fit;          /* How fast the mix of earlier filters adapts, likewise. */
} apc_layout;

/* Sums start again with each row. Values and magnitudes are Q4. */
typedef struct {
  uint32_t missed;   /* The magnitudes of the errors. */
  uint32_t expected; /* The levels of the columns. */
  uint32_t zeros, peaked;
  int32_t sum;
} apc_row;

typedef struct {
  apc_layout layout;
  size_t filters, depth; /* How many earlier rows may be used, and how many there are. */
  apc_weight *mix;
  int16_t *taps; /* This column of those rows, nearest first. */
  apc_row row;
  int32_t level;        /* A running mean of magnitudes, Q12. */
  int32_t quick, slow;  /* Running means of error over scale, Q12. */
  int32_t column_level; /* Q4. */
  uint32_t energy;
  int32_t scale; /* The logarithm of the error to expect. */
  int16_t neighbours[APC_NEIGHBOURS];
} apc_context;

/* A Q4 value over a scale, in Q8. `inverse` is 2^14 over the scale. */
static inline int16_t apc_relative(int32_t value, int32_t inverse) {
  return apc_limit(value * inverse >> 10);
}

static inline int32_t apc_inverse(int32_t scale) { return apc_exp(14 * APC_ONE - scale); }

/* A sum of `count` Q4 values, over a little more than that count. */
static inline int16_t apc_shrunk_mean(int32_t sum, size_t count) {
  if (sum == 0) return 0;
  const int32_t size = apc_exp(apc_log((uint32_t)apc_abs(sum)) - apc_log((uint32_t)count + 8));
  return (int16_t)(sum < 0 ? -size : size);
}

/* Magnitudes as inputs are centred, and what is not there counts as usual. */
static inline int16_t apc_surprise(int present, int32_t value, int32_t inverse) {
  return present ? (int16_t)((apc_relative(apc_abs(value), inverse) - APC_ONE) >> 1) : 0;
}

static inline int16_t apc_zero_share(uint32_t zeros, size_t count) {
  return (int16_t)apc_exp(apc_log(16 * zeros + 1) - apc_log((uint32_t)count + 1) + 5 * APC_ONE);
}

/* The symbol `distance` columns back in Q4, or 0 if there is none. */
static inline int16_t apc_earlier(const int8_t *here, size_t column, size_t across,
                                  size_t distance) {
  return distance && distance <= column ? (int16_t)(*(here - distance * across) * 16) : 0;
}

/* Looks around the symbol at `here`, and fills in all the inputs that a network can have. */
static inline void apc_observe(apc_context *context, const int8_t *here, size_t column,
                               int16_t *inputs) {
  const apc_layout *const layout = &context->layout;
  const apc_row *const row = &context->row;
  const size_t down = layout->transposed ? 1 : layout->columns;
  const size_t across = layout->transposed ? layout->rows : 1;
  const size_t depth = context->depth, tap = layout->tap, line = layout->line;

  int16_t *const taps = context->taps;
  const int8_t *above = here;
  for (size_t at = 0; at < depth; at++) taps[at] = (int16_t)(*(above -= down) * 16);
  int32_t sum = 0;
  uint32_t magnitudes = 0, energy = 0, zeros = 0;
  for (size_t at = 0; at < depth; at++) {
    sum += taps[at];
    magnitudes += (uint16_t)(taps[at] < 0 ? -taps[at] : taps[at]);
    energy += (uint32_t)(taps[at] * taps[at]);
    zeros += taps[at] == 0;
  }
  context->energy = energy;

  int16_t *const near = context->neighbours;
  near[APC_LEFT] = apc_earlier(here, column, across, 1);
  near[APC_SECOND_LEFT] = apc_earlier(here, column, across, 2);
  near[APC_ABOVE] = depth ? taps[0] : 0;
  near[APC_ABOVE_LEFT] = depth ? apc_earlier(here - down, column, across, 1) : 0;
  near[APC_TAP] = apc_earlier(here, column, across, tap);
  near[APC_SECOND_TAP] = apc_earlier(here, column, across, 2 * tap);
  near[APC_LINE] = apc_earlier(here, column, across, line);
  near[APC_LINE_BACK] = line ? apc_earlier(here, column, across, line + tap) : 0;
  near[APC_LINE_AHEAD] = line ? apc_earlier(here, column, across, line - tap) : 0;
  const int32_t fitted = layout->fit ? apc_dot(context->mix, taps, depth) : 0;
  near[APC_FITTED] = (int16_t)apc_clamp(fitted, -2048, 2048);
  near[APC_COLUMN_MEAN] = apc_shrunk_mean(sum, depth);
  near[APC_ROW_MEAN] = apc_shrunk_mean(row->sum, column);

  /* The column's level times the row's ratio, each leaning on the tensor while it is short. */
  const uint32_t level = (uint32_t)(context->level >> 8) + 1;
  const int32_t log_column = apc_log(magnitudes + 2 * level) - apc_log((uint32_t)depth + 2);
  const int32_t log_row = apc_log(row->missed + 2 * level) - apc_log(row->expected + 2 * level);
  const int32_t column_excess = log_column - apc_log(level);
  context->column_level = apc_exp(log_column);
  context->scale = apc_clamp(log_column + log_row - 4 * APC_ONE, APC_MIN_SCALE, APC_MAX_SCALE);

  const int32_t inverse = apc_inverse(context->scale);
  const int32_t young_row = apc_exp(9 * APC_ONE - (apc_log((uint32_t)column + 4) >> 1));
  const int32_t young_column = apc_exp(9 * APC_ONE - (apc_log((uint32_t)depth + 4) >> 1));
  inputs[0] = apc_limit(column_excess);
  inputs[1] = apc_limit(log_row);
  inputs[2] = apc_limit((context->slow >> 3) - 2 * APC_ONE);
  inputs[3] = apc_surprise(tap && tap <= column, near[APC_TAP], inverse);
  inputs[4] = apc_zero_share(zeros, depth);
  inputs[5] = apc_zero_share(row->zeros, column);
  inputs[6] = apc_relative(apc_abs(near[APC_FITTED]), inverse);
  inputs[7] = apc_surprise(line && line <= column, near[APC_LINE], inverse);
  inputs[8] = apc_limit((context->quick >> 4) - APC_ONE);
  inputs[9] = apc_surprise(depth != 0, near[APC_ABOVE], inverse);
  inputs[10] = apc_surprise(column != 0, near[APC_LEFT], inverse);
  inputs[11] = (int16_t)young_row;
  inputs[12] = apc_limit(log_row * young_row >> 7);
  inputs[13] = apc_limit(column_excess * young_column >> 7);
  inputs[14] = row->peaked ? APC_ONE / 2 : 0;
}

/* Takes in a symbol, and by how much the mean missed it in Q4. */
static inline void apc_record(apc_context *context, int symbol, int32_t error, size_t column) {
  apc_row *const row = &context->row;
  const int32_t surprise = apc_relative(apc_abs(error), apc_inverse(context->scale)) * 16;
  context->quick += (surprise - context->quick) >> 2;
  context->slow += (surprise - context->slow) >> 4;
  context->level += (apc_abs(symbol) * 4096 - context->level) >> 9;
  row->missed += (uint32_t)apc_abs(error);
  row->expected += (uint32_t)context->column_level;
  row->zeros += symbol == 0;
  row->peaked |= apc_abs(symbol) == context->layout.peak;
  row->sum += symbol * 16;

  /* Normalised least mean squares, slowing down as the row goes on. */
  const uint32_t depth = (uint32_t)context->depth;
  const int32_t miss = symbol * 16 - context->neighbours[APC_FITTED];
  if (!context->layout.fit || !context->energy || !miss) return;
  const uint32_t caution = depth + (uint32_t)column + (4096u >> context->layout.fit);
  const int32_t step = apc_exp(28 * APC_ONE + apc_log((uint32_t)apc_abs(miss) * depth) -
                               apc_log(caution) - apc_log(context->energy));
  apc_nudge(context->mix, context->taps, depth, miss < 0 ? -step : step);
}

#endif
