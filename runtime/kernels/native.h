/* The emulator's hot loops. They run on the host only.
 *
 * Nothing here checks a bound. The Python callers derive every size and offset table from the
 * arrays that they pass, and never from what a model claims. */
#ifndef TFLPACK_KERNELS_NATIVE_H
#define TFLPACK_KERNELS_NATIVE_H

#include <stddef.h>
#include <stdint.h>

/* Per channel: value << left, times multiplier / 2^31, over 2^right, each step rounded as TFLM
 * rounds it. The arrays fill whole vectors. Multipliers are not negative; shifts are 0 to 31. */
typedef struct {
  const int32_t *multiplier, *left, *right;
  int32_t zero_point, low, high;
} tflpack_scaling;

/* An int8 convolution. Images are first copied inside a border, with 128 added to each value.
 * An output pixel then reads the workspace at its own offset plus each tap's. */
typedef struct {
  size_t rows, row_length;       /* Of one input image, in elements. */
  size_t origin, pitch, spacing; /* In the workspace: the first value, a row, an image. */
  size_t images_per_pass;
  size_t workspace_length;
  int32_t border;
  size_t pixel_count, tap_count, channels;
  const int32_t *pixels; /* For a whole pass, and then one tile more. */
  const int32_t *taps;
  const void *weights; /* [vector][tap][lane][group]; depthwise: int32 [vector][tap][lane]. */
  const int32_t *bias;
  tflpack_scaling scaling;
} tflpack_convolution;

/* The same kernels for each instruction set. Results do not depend on which one runs. */
typedef struct {
  const char *name;
  size_t lanes;         /* Channels in a vector. */
  size_t group;         /* Adjacent inputs that one tap of a convolution covers. */
  size_t element_bytes; /* Of workspace values and convolution weights. */
  size_t tile;          /* Pixels computed together. */
  void (*convolve)(const tflpack_convolution *, const int8_t *input, size_t images,
                   void *workspace, int8_t *output);
  void (*convolve_depthwise)(const tflpack_convolution *, const int8_t *input, size_t images,
                             void *workspace, int8_t *output);
  /* The sum of (a - a_zero) << 19 and of b, scaled by `b_scaling` from its zero point. */
  void (*add)(const int8_t *a, int32_t a_zero, const int8_t *b, const tflpack_scaling *b_scaling,
              const tflpack_scaling *sum_scaling, size_t count, int8_t *output);
  /* Sums in tap order. Weights are [vector][tap][lane]. */
  void (*convolve_float)(const float *input, const int32_t *pixels, size_t pixel_count,
                         const int32_t *taps, size_t tap_count, const float *weights,
                         size_t channels, float *output);
  /* [blocks][rows][length] to [blocks][length]. */
  void (*sum_rows)(const int8_t *input, size_t blocks, size_t rows, size_t length, int32_t *sums);
} tflpack_instruction_set;

/* Returns those that this processor has, fastest first, and then NULL. */
const tflpack_instruction_set *tflpack_instruction_set_at(size_t rank);

/* Replaces each x in [0, 1), as Q0.31, by 2 / (1 + x) as Q2.29. */
void tflpack_newton_reciprocal(int64_t *values, size_t count);

typedef struct {
  int32_t multiplier, shift;
} tflpack_multiplier;

/* An integer LSTM. Gates come in the order input, forget, cell, output. */
typedef struct {
  size_t units;
  int wide;               /* 16x8, which accumulates and rounds in 64 bits. */
  const int16_t *weights; /* Recurrent, [gate][unit][unit], less their zero point. */
  tflpack_multiplier recurrent[4], forget, update, output;
  const int16_t *activation[4], *cell_tanh; /* Indexed by a value's 16 bits. */
  int32_t cell_low, cell_high, hidden_zero, hidden_low, hidden_high;
} tflpack_lstm;

/* Runs one sequence. `gates`, [step][gate][unit], holds the input's share, and is overwritten. */
void tflpack_run_lstm(const tflpack_lstm *lstm, int16_t *gates, size_t steps, int16_t *hidden,
                      int16_t *cell, int16_t *output);

#endif
