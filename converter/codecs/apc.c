#include "apc.h"

#include "../../runtime/decoders/tflpack_apc_setup.h"

struct apc_coder {
  uint8_t *out;
  size_t capacity, size;
  uint32_t low, range;
};

static inline void raise_low(apc_coder *coder, uint32_t amount) {
  coder->low += amount;
  if (coder->low >= amount || coder->size > coder->capacity) return;
  for (size_t at = coder->size; ++coder->out[--at] == 0;) continue;
}

static inline void write_byte(apc_coder *coder) {
  if (coder->size < coder->capacity) coder->out[coder->size] = (uint8_t)(coder->low >> 24);
  coder->size++;
  coder->low <<= 8;
}

static inline int apc_code_bin(apc_coder *coder, uint32_t chance, int bin) {
  const uint32_t ones = apc_share(coder->range, chance);
  raise_low(coder, bin ? 0 : ones);
  coder->range = bin ? ones : coder->range - ones;
  for (; coder->range < APC_MIN_RANGE; coder->range <<= 8) write_byte(coder);
  return bin;
}

static inline int apc_exhausted(const apc_coder *coder) {
  (void)coder;
  return 0;
}

size_t tflpack_apc_encode(const int8_t *symbols, size_t count, const uint8_t *ancillary,
                          size_t ancillary_bytes, const uint8_t *opening, size_t opening_bytes,
                          uint32_t *workspace, size_t workspace_bytes, uint8_t *out,
                          size_t capacity) {
  const tflpack_job job = {.ancillary = ancillary,
                           .ancillary_bytes = ancillary_bytes,
                           .count = count,
                           .workspace = workspace,
                           .workspace_bytes = workspace_bytes};
  bit_reader in = {opening, opening + opening_bytes, 0, 0, TFLPACK_OK};
  apc_model model;
  apc_values values;
  if (apc_set_up(&model, &job, &in, &values)) return 0;
  apc_coder coder = {out, capacity, 0, 0, UINT32_MAX};
  apc_code(&model, &coder, symbols, NULL);
  raise_low(&coder, 0xFFFF);
  write_byte(&coder);
  write_byte(&coder);
  return coder.size;
}
