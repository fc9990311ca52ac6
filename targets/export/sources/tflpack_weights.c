#include "tflpack_weights.h"

enum { ALIGNMENT = 16, FIRST_CUSTOM_TYPE = 128 };

static uint8_t *weight_ram;

/* zlib's CRC-32, four bits at a time so that the table is small. Start from 0. */
static uint32_t add_to_crc(uint32_t crc, const uint8_t *data, size_t bytes) {
  static const uint32_t table[16] = {
      0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
      0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
      0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C};
  crc = ~crc;
  for (size_t at = 0; at < bytes; at++) {
    crc ^= data[at];
    crc = crc >> 4 ^ table[crc & 15];
    crc = crc >> 4 ^ table[crc & 15];
  }
  return ~crc;
}

static int suffices(const void *buffer, size_t bytes, size_t needed) {
  return needed == 0 || (buffer && bytes >= needed && (uintptr_t)buffer % ALIGNMENT == 0);
}

static size_t decoded_bytes(const tflpack_tensor *tensor) {
  return (size_t)tensor->count * tensor->element_size;
}

static int decodes(const tflpack_tensor *tensor, void *output, void *workspace,
                   size_t workspace_bytes) {
  const tflpack_codec *codec = tflpack_find_codec(tensor->ancillary[0]);
  tflpack_job job;
  job.stream = tensor->stream;
  job.stream_bytes = tensor->stream_bytes;
  job.ancillary = tensor->ancillary;
  job.ancillary_bytes = tensor->ancillary_bytes;
  job.output = output;
  job.count = tensor->count;
  job.element_size = tensor->element_size;
  job.channels = tensor->channels;
  job.channels_last = tensor->channels_last;
  job.zero_points = (const int8_t *)tensor->zero_points;
  job.workspace = workspace;
  job.workspace_bytes = workspace_bytes;
  return codec && codec->decode(&job) == TFLPACK_OK;
}

uint32_t tflpack_workspace_bytes(const uint8_t *header) {
  if (header[0] < FIRST_CUSTOM_TYPE) return 0;
  return header[12] | (uint32_t)header[13] << 8 | (uint32_t)header[14] << 16 |
         (uint32_t)header[15] << 24;
}

uint8_t *tflpack_weight_ram(void) { return weight_ram; }

tflpack_result tflpack_fill_weight_ram(const tflpack_model *model, void *ram, size_t ram_bytes,
                                       void *scratch, size_t scratch_bytes) {
  if (model->ram_bytes == 0) return TFLPACK_PASSED;
  weight_ram = NULL;
  if (!suffices(ram, ram_bytes, model->ram_bytes) ||
      !suffices(scratch, scratch_bytes, model->scratch_bytes)) {
    return TFLPACK_BAD_MEMORY;
  }
  for (uint32_t index = 0; index < model->tensor_count; index++) {
    const tflpack_tensor *tensor = &model->tensors[index];
    if (!decodes(tensor, (uint8_t *)ram + tensor->ram_at, scratch, model->scratch_bytes)) {
      return TFLPACK_DECODE_FAILED;
    }
  }
  weight_ram = (uint8_t *)ram;
  return TFLPACK_PASSED;
}

/* Returns a tensor's values, from the weight RAM or freshly decoded; NULL if that fails. */
static const uint8_t *values_of(const tflpack_model *model, const tflpack_tensor *tensor,
                                uint8_t *scratch) {
  if (model->ram_bytes) return weight_ram + tensor->ram_at;
  const size_t taken = (decoded_bytes(tensor) + ALIGNMENT - 1) & ~(size_t)(ALIGNMENT - 1);
  return decodes(tensor, scratch, scratch + taken, model->scratch_bytes - taken) ? scratch : NULL;
}

tflpack_result tflpack_test_weights(const tflpack_model *model, void *scratch,
                                    size_t scratch_bytes) {
  /* The weights' checksum leaves out the graph and its scales, which this one covers. */
  if (add_to_crc(0, model->data, model->data_bytes) != model->data_crc32) {
    return TFLPACK_DAMAGED_MODEL;
  }
  if (model->ram_bytes) {
    if (!weight_ram) return TFLPACK_NOT_DECODED;
  } else if (!suffices(scratch, scratch_bytes, model->scratch_bytes)) {
    return TFLPACK_BAD_MEMORY;
  }
  uint32_t crc = 0;
  for (uint32_t index = 0; index < model->read_count; index++) {
    const tflpack_read *read = &model->reads[index];
    if (read->bytes) {
      crc = add_to_crc(crc, model->data + read->at, read->bytes);
      continue;
    }
    const tflpack_tensor *tensor = &model->tensors[read->at];
    const uint8_t *values = values_of(model, tensor, (uint8_t *)scratch);
    if (!values) return TFLPACK_DECODE_FAILED;
    crc = add_to_crc(crc, values, decoded_bytes(tensor));
  }
  return crc == model->weights_crc32 ? TFLPACK_PASSED : TFLPACK_WRONG_WEIGHTS;
}
