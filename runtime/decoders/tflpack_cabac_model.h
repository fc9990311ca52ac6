/* DeepCABAC's probability model, which the decoder and the host's encoder share.
 * The numbers are those of the NNR working draft. See docs/formats/cabac.md. */
#ifndef TFLPACK_CABAC_MODEL_H
#define TFLPACK_CABAC_MODEL_H

#include <stdint.h>

/* Where each set of contexts starts. The last set has two for each unary flag, one per sign. */
enum {
  CABAC_SIGNIFICANCE = 0, /* By quantizer state and neighbour. */
  CABAC_SIGN = 24,        /* By neighbour: zero, positive, negative. */
  CABAC_ESCAPE = 27,
  CABAC_GREATER = 58
};
enum { CABAC_ESCAPE_FLAGS = CABAC_GREATER - CABAC_ESCAPE, CABAC_MAX_UNARY = 255 };
enum { CABAC_FULL_RANGE = 510, CABAC_MIN_RANGE = 256, CABAC_STATES = 8 };

/* Two estimates of the log-odds of a 1. From zero they stay within 121 and 1923 either way,
 * whatever the bins, which keeps every index below inside its table. */
typedef struct {
  int16_t fast, slow;
} cabac_context;

/* Not negative when 1 is the likelier bin. */
static inline int cabac_odds(const cabac_context *context) {
  return 16 * context->fast + context->slow;
}

/* How sure the context is, from 0 to 31. The bias makes the shift a floor on any compiler. */
static inline unsigned cabac_certainty(int odds) {
  const int step = ((odds + 4096) >> 7) - 32;
  return (unsigned)(step < 0 ? -step : step);
}

/* The part of `range` that goes to the less likely bin. */
static inline uint32_t cabac_unlikely_range(unsigned certainty, uint32_t range) {
  static const uint8_t ranges[256] = {
      128, 112,  97,  84,  74,  65,  57,  50,  45,  39,  34,  30,  27,  23,  20,  18,
       15,  14,  12,  11,  10,   9,   7,   7,   5,   5,   4,   4,   3,   3,   2,   2,
      142, 125, 108,  93,  82,  72,  63,  56,  50,  43,  38,  33,  30,  26,  22,  20,
       17,  16,  13,  12,  11,  10,   8,   8,   6,   6,   5,   5,   3,   3,   2,   2,
      156, 137, 119, 103,  90,  79,  70,  61,  55,  48,  42,  37,  33,  28,  24,  22,
       19,  17,  15,  13,  12,  11,   9,   9,   6,   6,   5,   5,   4,   4,   2,   2,
      171, 150, 130, 112,  99,  87,  76,  67,  60,  52,  46,  40,  36,  31,  27,  24,
       21,  19,  16,  15,  13,  12,  10,  10,   7,   7,   6,   6,   4,   4,   3,   3,
      185, 162, 141, 121, 107,  94,  82,  73,  65,  56,  50,  43,  39,  34,  29,  26,
       22,  21,  17,  16,  14,  13,  11,  11,   8,   8,   6,   6,   4,   4,   3,   3,
      199, 175, 152, 131, 115, 101,  89,  78,  70,  61,  54,  47,  42,  36,  31,  28,
       24,  22,  19,  17,  15,  14,  12,  12,   8,   8,   7,   7,   5,   5,   3,   3,
      213, 187, 163, 140, 123, 108,  95,  84,  75,  65,  58,  50,  45,  39,  33,  30,
       26,  24,  20,  18,  16,  15,  13,  13,   9,   9,   7,   7,   5,   5,   3,   3,
      228, 200, 174, 150, 132, 116, 102,  90,  80,  70,  62,  54,  48,  42,  36,  32,
       28,  26,  22,  20,  18,  16,  14,  14,  10,  10,   8,   8,   6,   6,   4,   4,
  };
  return ranges[(range & 0xE0) + certainty];
}

static inline void cabac_learn(cabac_context *context, unsigned bin) {
  /* The draft's transition table, divided by 16. */
  static const uint8_t steps[32] = {
      157, 143, 129, 115, 101,  87,  73,  59,  45,  35,  29,  23,  17,  13,   9,   5,
        4,   4,   4,   4,   4,   4,   4,   4,   4,   4,   4,   4,   4,   4,   4,   0,
  };
  const int fast = context->fast, slow = context->slow;
  if (bin) {
    context->fast = (int16_t)(fast + (steps[(128 + fast) >> 3] >> 1));
    context->slow = (int16_t)(slow + steps[(2048 + slow) >> 7]);
  } else {
    context->fast = (int16_t)(fast - (steps[(128 - fast) >> 3] >> 1));
    context->slow = (int16_t)(slow - steps[(2048 - slow) >> 7]);
  }
}

/* Dependent quantization moves between its eight states by the parity of each coded level. */
static inline unsigned cabac_next_state(unsigned state, uint32_t level) {
  static const uint8_t next[8][2] = {{0, 2}, {7, 5}, {1, 3}, {6, 4},
                                     {2, 0}, {5, 7}, {3, 1}, {4, 6}};
  return next[state][level & 1];
}

#endif
