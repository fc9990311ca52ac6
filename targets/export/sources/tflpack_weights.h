/* A model's weights without TFLM: the self-test, and decoding at boot. Freestanding C99. */
#ifndef TFLPACK_WEIGHTS_H
#define TFLPACK_WEIGHTS_H

#include "tflpack_decode.h"
#include "tflpack_result.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
  tflpack_status (*decode)(const tflpack_job *job);
  uint8_t type;          /* Byte 0 of the ancillary data. */
  uint8_t uses_channels; /* Whether its job follows the tensor's quantization. */
} tflpack_codec;

/* A compressed tensor. The fields are those of its tflpack_job. */
typedef struct {
  const uint8_t *stream, *ancillary, *zero_points;
  uint32_t stream_bytes, ancillary_bytes, count, channels;
  uint32_t ram_at; /* Its place in the weight RAM, if there is any. */
  uint8_t element_size, channels_last;
} tflpack_tensor;

/* One use of a constant: `bytes` of the model from `at`, or if `bytes` is 0, tensor `at`. */
typedef struct {
  uint32_t at, bytes;
} tflpack_read;

typedef struct {
  const uint8_t *data;
  const tflpack_tensor *tensors;
  const tflpack_read *reads; /* In the order of the weights' checksum. */
  uint32_t data_bytes, tensor_count, read_count;
  uint32_t data_crc32, weights_crc32;
  uint32_t ram_bytes; /* 0 unless the weights are decoded at boot. */
  uint32_t scratch_bytes;
} tflpack_model;

/* Returns NULL for a decode type whose decoder was not exported. */
const tflpack_codec *tflpack_find_codec(uint8_t type);

/* Returns the RAM that a decoder must be lent. `header` holds TFLPACK_HEADER_BYTES. */
uint32_t tflpack_workspace_bytes(const uint8_t *header);

/* The model's own header gives the contracts of these two. */
tflpack_result tflpack_fill_weight_ram(const tflpack_model *model, void *ram, size_t ram_bytes,
                                       void *scratch, size_t scratch_bytes);
tflpack_result tflpack_test_weights(const tflpack_model *model, void *scratch,
                                    size_t scratch_bytes);

/* Returns NULL unless the last tflpack_fill_weight_ram succeeded. */
uint8_t *tflpack_weight_ram(void);

#ifdef __cplusplus
}
#endif

#endif
