/* Adaptive perceptron coding. The format is in docs/formats/apc.md. */
#include "tflpack_apc_setup.h"

/* The coder holds four bytes, and the last two that it takes are not its own. */
enum { READ_AHEAD = 2 };

struct apc_coder {
  const uint8_t *bytes;
  size_t size;
  size_t taken; /* Counts on past the end, where zeros are read. */
  uint32_t range, value;
};

static inline void take_byte(apc_coder *coder) {
  const size_t at = coder->taken++;
  coder->value = coder->value << 8 | (at < coder->size ? coder->bytes[at] : 0);
}

static inline int apc_code_bin(apc_coder *coder, uint32_t chance, int bin) {
  const uint32_t ones = apc_share(coder->range, chance);
  bin = coder->value < ones;
  coder->value -= bin ? 0 : ones;
  coder->range = bin ? ones : coder->range - ones;
  for (; coder->range < APC_MIN_RANGE; coder->range <<= 8) take_byte(coder);
  return bin;
}

static inline int apc_exhausted(const apc_coder *coder) {
  return coder->taken - READ_AHEAD > coder->size;
}

tflpack_status tflpack_apc_decode(const tflpack_job *job) {
  if (tflpack_element_shift(job) < 0) return TFLPACK_BAD_TENSOR;
  bit_reader in = {job->stream, job->stream + job->stream_bytes, 0, 0, TFLPACK_OK};
  apc_model model;
  apc_values values;
  tflpack_status status = apc_set_up(&model, job, &in, &values);
  if (status) return status;

  apc_coder coder = {in.next, (size_t)(in.end - in.next), 0, UINT32_MAX, 0};
  while (coder.taken < 4) take_byte(&coder);
  uint8_t *const symbols = symbols_of(job);
  apc_code(&model, &coder, (int8_t *)symbols, (int8_t *)symbols);
  if (apc_exhausted(&coder)) return TFLPACK_TRUNCATED;
  /* An encoder ends on the first multiple of 2^16 in its range, whatever bytes then follow. */
  if (coder.value >> 17) return TFLPACK_BAD_STREAM;
  in.next += coder.taken - READ_AHEAD;

  for (size_t at = 0; at < job->count; at++) symbols[at] = (uint8_t)(symbols[at] + values.centre);
  status = widen_symbols(job, &in, values.form);
  return status == TFLPACK_OK && in.next != in.end ? TFLPACK_BAD_STREAM : status;
}
