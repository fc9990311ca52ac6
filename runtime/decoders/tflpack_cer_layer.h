/* An int8 dense layer or 1x1 convolution, computed on weights that stay in a cer or cser stream.
 *
 * The results are those of TFLM's reference kernels, bit for bit. Freestanding and reentrant like
 * the decoders, and it needs no memory but its stack. */
#ifndef TFLPACK_CER_LAYER_H
#define TFLPACK_CER_LAYER_H

#include "tflpack_decode.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
  const uint8_t *stream;      /* It needs no alignment. */
  const int32_t *multipliers; /* Q0.31 and not negative: one for each row, or one in all. */
  const int8_t *shifts;       /* Their powers of two, from -31 to 30. */
  uint32_t stream_bytes;
  uint32_t rows, columns;         /* Output and input channels. At most 65,536 columns. */
  uint32_t images, height, width; /* Of the input. A dense layer's vectors are 1x1 images. */
  uint8_t stride_down, stride_across;
  uint8_t type;    /* The stream's decode type. */
  uint8_t per_row; /* Whether each row has its own multiplier and shift. */
  int8_t input_zero_point, weight_zero_point, output_zero_point;
  int8_t lowest, highest; /* The output's range under the fused activation. */
} tflpack_cer_layer;

/* Checks the fields and the whole stream, whatever that holds, in time linear in its size. */
tflpack_status tflpack_cer_layer_check(const tflpack_cer_layer *layer);

/* Runs a layer that has passed the check, and checks nothing again. Reads `columns` values at
 * each position of the input that the strides select, and writes `rows` values for each. `bias`
 * has `rows` values, or is NULL. Input and output must not overlap. */
void tflpack_cer_layer_run(const tflpack_cer_layer *layer, const int8_t *input,
                           const int32_t *bias, int8_t *output);

#ifdef __cplusplus
}
#endif

#endif
