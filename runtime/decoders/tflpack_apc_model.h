/* apc's probability model, which the decoder and the host's encoder share. Each includes it and
 * defines the coder. See docs/formats/apc.md.
 *
 * A symbol is a series of bins, each of which splits the values that are still possible. A
 * logistic distribution gives the odds of each split. The network corrects that distribution's
 * mean and scale, and then the odds of the first few bins. */
#ifndef TFLPACK_APC_MODEL_H
#define TFLPACK_APC_MODEL_H

#include "tflpack_apc_context.h"

typedef struct apc_coder apc_coder;

/* Codes a bin whose chance of being 1 is `chance` in 65536, and returns it. The encoder writes
 * `bin`, and the decoder ignores it. */
static inline int apc_code_bin(apc_coder *coder, uint32_t chance, int bin);
/* Whether the stream has ended, so that there is no point in going on. */
static inline int apc_exhausted(const apc_coder *coder);

enum { APC_MIN_RANGE = 1 << 24 };

/* The part of a coder's range that goes to a 1. It is the lower part. */
static inline uint32_t apc_share(uint32_t range, uint32_t chance) {
  return (range >> 16) * chance + ((range & 0xFFFF) * chance >> 16);
}

enum { APC_RINGS = 6 };

/* The network's outputs. The first are bins. */
enum {
  APC_IS_ZERO,
  APC_IS_PEAK,
  APC_IS_ABOVE,
  APC_IS_BEYOND, /* One for each ring around the mean. */
  APC_BINS = APC_IS_BEYOND + APC_RINGS,
  APC_SCALE = APC_BINS,
  APC_GAIN,
  APC_OUTPUTS,
  APC_UNCORRECTED = APC_OUTPUTS
};

typedef struct {
  apc_context context;
  apc_network net;
  apc_weight *mean_weights;
  uint32_t *counts, *counted; /* In counts mode: all of them, and those of this context. */
  int32_t rate;               /* Q16. */
  int32_t mean, inverse;      /* Of the distribution for this symbol. */
  int32_t hole;               /* The mass of zero, once that is ruled out. */
  int32_t chance;             /* That of the last bin being 1. */
} apc_model;

/* The mass of the values below `value`. Each has a little, however far out it is. */
static inline int32_t apc_below(const apc_model *model, int value) {
  const int32_t smooth = apc_sigmoid((value * 16 - 8 - model->mean) * model->inverse >> 5);
  return smooth + value * 4 - (value > 0 ? model->hole : 0);
}

static inline uint32_t apc_chance(int32_t odds) {
  return (uint32_t)apc_clamp(apc_sigmoid(apc_clamp(odds, -4096, 4096) * 16) >> 4, 2, 65534);
}

/* Codes one bin from the logarithm of its odds, and learns from it. */
TFLPACK_OUT_OF_LINE int apc_decide(apc_model *model, apc_coder *coder, unsigned output,
                                   int32_t odds, int bin) {
  if (output == APC_UNCORRECTED) return apc_code_bin(coder, apc_chance(odds), bin);
  if (model->counts) {
    /* The 0s in the lower half, and the 1s in the upper. */
    uint32_t *const pair = model->counted + output;
    odds = apc_log((*pair >> 16) + 1) - apc_log((*pair & 0xFFFF) + 1);
    model->chance = (int32_t)apc_chance(odds);
    bin = apc_code_bin(coder, (uint32_t)model->chance, bin);
    *pair += bin ? 1u << 16 : 1;
    if (*pair & 0x80008000u) *pair = *pair >> 1 & 0x7FFF7FFF;
    return bin;
  }
  model->chance = (int32_t)apc_chance(odds + 2 * apc_output(&model->net, output));
  bin = apc_code_bin(coder, (uint32_t)model->chance, bin);
  const int16_t error = (int16_t)((bin * 65536 - model->chance + 128) >> 8);
  if (model->rate && error) apc_train_output(&model->net, output, error, model->rate);
  return bin;
}

/* The values still possible are `low` to `high - 1`, and `from` and `to` are the masses below. */
typedef struct {
  int low, high;
  int32_t from, to;
} apc_span;

/* Keeps the part of the span on the symbol's side of `cut`, and returns whether that is the
 * upper part. The bin is 1 for the upper part, or for the lower if `downward`. */
TFLPACK_OUT_OF_LINE int apc_split(apc_model *model, apc_coder *coder, apc_span *span, int cut,
                                  unsigned output, int downward, int symbol) {
  if (cut <= span->low || cut >= span->high) return cut <= span->low;
  const int32_t at = apc_below(model, cut);
  int upper = at == span->from;
  if (!upper && at != span->to) {
    const int32_t odds = apc_log((uint32_t)(span->to - at)) - apc_log((uint32_t)(at - span->from));
    upper = downward ^ apc_decide(model, coder, output, downward ? -odds : odds,
                                  downward ^ (symbol >= cut));
  }
  if (upper) {
    span->low = cut;
    span->from = at;
  } else {
    span->high = cut;
    span->to = at;
  }
  return upper;
}

/* Codes a symbol that is not zero, and at most `reach` from it. */
static inline int apc_code_within(apc_model *model, apc_coder *coder, int reach, int32_t scale,
                                  int symbol) {
  static const uint8_t radii[APC_RINGS] = {4, 8, 13, 19, 28, 48}; /* In eighths of the scale. */
  const int high = reach + (reach < 128);
  apc_span span = {-reach, high, apc_below(model, -reach), apc_below(model, high)};
  const int32_t middle = model->mean + 16, width = apc_exp(scale + 4 * APC_ONE);
  const int down = !apc_split(model, coder, &span, middle >> 4, APC_IS_ABOVE, 0, symbol);
  for (unsigned ring = 0; ring < APC_RINGS; ring++) {
    const int32_t radius = radii[ring] * width >> 3;
    const int cut = (down ? middle - radius : middle + radius) >> 4;
    if (apc_split(model, coder, &span, cut, APC_IS_BEYOND + ring, down, symbol) == down) break;
  }
  while (span.high - span.low > 1) {
    apc_split(model, coder, &span, (span.low + span.high) >> 1, APC_UNCORRECTED, 0, symbol);
  }
  return span.low;
}

/* Sets the distribution for the symbol at `here`, and returns the logarithm of its scale. */
static inline int32_t apc_predict(apc_model *model, const int8_t *here, size_t column) {
  apc_context *const context = &model->context;
  apc_network *const net = &model->net;
  int16_t *const inputs = net->activations + net->second;
  apc_observe(context, here, column, inputs);
  int32_t mean = apc_dot(model->mean_weights, context->neighbours, APC_NEIGHBOURS);
  int32_t scale = context->scale;
  if (model->counts) {
    size_t pattern = 0;
    for (size_t at = 0; at + 1 < net->inputs; at++) {
      pattern = 2 * pattern + (inputs[at] > APC_ONE / 4);
    }
    model->counted = model->counts + pattern * APC_BINS;
  } else {
    apc_forward(net);
    mean += apc_limit(apc_output(net, APC_GAIN)) * context->neighbours[APC_FITTED] >> 8;
    scale = apc_clamp(scale + apc_output(net, APC_SCALE), APC_MIN_SCALE, APC_MAX_SCALE);
  }
  model->mean = apc_clamp(mean, -16 * context->layout.peak, 16 * context->layout.peak);
  model->inverse = apc_inverse(scale);
  model->hole = 0;
  return scale;
}

/* `say` is how much this symbol tells of the distribution, from 0 to APC_ONE. */
static inline void apc_learn(apc_model *model, int32_t error, int32_t scale, int32_t say) {
  const int16_t *const near = model->context.neighbours;
  const int32_t relative = apc_relative(error, model->inverse);
  const int32_t pull = apc_clamp(relative, -APC_ONE, APC_ONE) * say >> 8;
  int16_t seen[APC_NEIGHBOURS];
  for (unsigned at = 0; at < APC_NEIGHBOURS; at++) {
    seen[at] = apc_relative(near[at], model->inverse);
  }
  apc_nudge(model->mean_weights, seen, APC_NEIGHBOURS, apc_step(pull, model->rate >> 3));
  if (model->counts) return;
  int32_t stretch = (apc_abs(relative) - APC_ONE) * say >> 8;
  if (scale == (stretch < 0 ? APC_MIN_SCALE : APC_MAX_SCALE)) stretch = 0;
  apc_train_output(&model->net, APC_SCALE, (int16_t)stretch, model->rate >> 1);
  apc_train_output(&model->net, APC_GAIN, apc_limit(pull * seen[APC_FITTED] >> 8), model->rate);
  apc_train_hidden(&model->net, model->rate * 8);
}

/* Codes the symbol at `here`, which is `symbol` to an encoder, and returns it. */
static inline int apc_code_symbol(apc_model *model, apc_coder *coder, const int8_t *here,
                                  size_t column, int symbol) {
  apc_context *const context = &model->context;
  const int peak = context->layout.peak;
  const int32_t scale = apc_predict(model, here, column);
  const int32_t zero = apc_below(model, 1) - apc_below(model, 0);
  const int32_t rest = apc_below(model, peak + 1) - apc_below(model, -peak) - zero;
  const int32_t odds = apc_clamp(apc_log((uint32_t)zero) - apc_log((uint32_t)rest), -12 * APC_ONE,
                                 8 * APC_ONE);
  int32_t say = APC_ONE;
  if (apc_decide(model, coder, APC_IS_ZERO, odds, symbol == 0)) {
    /* Zeros beyond those that the distribution explains say nothing about it. */
    const uint32_t plain = apc_chance(odds);
    const int32_t explained = apc_log(plain) - apc_log((uint32_t)model->chance);
    say = apc_exp(apc_log(65536 - plain) - 8 * APC_ONE + (explained < 0 ? explained : 0));
    symbol = 0;
  } else {
    model->hole = zero;
    const int awaited = context->layout.rows_peak && !context->row.peaked;
    const uint32_t later = (uint32_t)(context->layout.columns - 1 - column);
    if (awaited && apc_decide(model, coder, APC_IS_PEAK, 6 * APC_ONE - apc_log(64 * later + 1),
                              apc_abs(symbol) == peak)) {
      const int32_t lean = apc_relative(model->mean, model->inverse) * 4;
      symbol = apc_decide(model, coder, APC_UNCORRECTED, lean, symbol > 0) ? peak : -peak;
    } else {
      symbol = apc_code_within(model, coder, peak - awaited, scale, symbol);
    }
  }
  const int32_t error = symbol * 16 - model->mean;
  if (model->rate) apc_learn(model, error, scale, say);
  apc_record(context, symbol, error, column);
  return symbol;
}

/* Codes the whole matrix. A decoder passes `symbols` as `decoded` too, and an encoder NULL. */
static inline void apc_code(apc_model *model, apc_coder *coder, const int8_t *symbols,
                            int8_t *decoded) {
  apc_context *const context = &model->context;
  const apc_layout *const layout = &context->layout;
  uint32_t age = 256;
  for (size_t row = 0; row < layout->rows; row++) {
    context->depth = row < context->filters ? row : context->filters;
    apc_clear(context->mix, context->depth);
    apc_clear(&context->row, sizeof context->row / 4);
    for (size_t column = 0; column < layout->columns; column++) {
      if (apc_exhausted(coder)) return;
      const size_t at =
          layout->transposed ? column * layout->rows + row : row * layout->columns + column;
      /* The rate falls with the square root of the number of symbols. */
      model->rate = layout->rate ? apc_exp((layout->rate + 10) * APC_ONE - (apc_log(age) >> 1)) : 0;
      age += age < 1u << 18;
      const int known = decoded ? 0 : symbols[at];
      const int symbol = apc_code_symbol(model, coder, symbols + at, column, known);
      if (decoded) decoded[at] = (int8_t)symbol;
    }
  }
}

#endif
