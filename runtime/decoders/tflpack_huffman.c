#include "tflpack_internal.h"

/* 16-bit entries are widened to the 32-bit layout: leaf flag, 4-bit count, value. */
#define LEAF 0x80000000u
#define COUNT(entry) ((entry) >> 27 & 15)
#define VALUE(entry) ((entry) & 0x07FFFFFFu)

tflpack_status tflpack_huffman_decode(const tflpack_job *job) {
  if (!tflpack_has_header(job, TFLPACK_TYPE_HUFFMAN)) return TFLPACK_BAD_HEADER;
  const int wide = job->ancillary[5] & 1;
  const unsigned first_width = (job->ancillary[5] >> 4) + 1u;
  if (job->element_size != 1 && !(job->element_size == 2 && wide)) return TFLPACK_BAD_TENSOR;

  const void *tables = job->ancillary + TFLPACK_HEADER_BYTES;
  const size_t entries = (job->ancillary_bytes - TFLPACK_HEADER_BYTES) >> (wide ? 2 : 1);
  const uint8_t *next = job->stream;
  const uint8_t *const end = next + (job->stream_bytes & ~(size_t)3);
  uint32_t held = 0; /* Unread bits, at the top. */
  unsigned held_bits = 0;
  for (size_t at = 0; at < job->count; at++) {
    unsigned width = first_width;
    size_t position = 0;
    uint32_t entry;
    for (;;) {
      for (; held_bits < width; held_bits += 8) {
        if (next == end) return TFLPACK_TRUNCATED;
        held |= (uint32_t)*next++ << (24 - held_bits);
      }
      position += held >> (32 - width);
      if (position >= entries) return TFLPACK_BAD_TABLE;
      if (wide) {
        entry = ((const uint32_t *)tables)[position];
      } else {
        entry = ((const uint16_t *)tables)[position];
        entry = (entry & 0xF800) << 16 | (entry & 0x07FF);
      }
      if (entry & LEAF) break;
      held <<= width;
      held_bits -= width;
      width = COUNT(entry) + 1;
      position += VALUE(entry);
    }
    /* Like TFLM, never use more bits than were looked at. */
    if (COUNT(entry) < width) width = COUNT(entry);
    held <<= width;
    held_bits -= width;
    if (job->element_size == 1) {
      ((uint8_t *)job->output)[at] = (uint8_t)entry;
    } else {
      ((uint16_t *)job->output)[at] = (uint16_t)entry;
    }
  }
  return TFLPACK_OK;
}
