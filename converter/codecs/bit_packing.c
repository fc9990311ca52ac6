#include "bit_packing.h"

void tflpack_pack_codes(const uint16_t *symbols, size_t count, const uint32_t *codes,
                        const uint8_t *lengths, uint8_t *out) {
  uint64_t held = 0;
  unsigned held_bits = 0;
  for (size_t at = 0; at < count; at++) {
    held = held << lengths[symbols[at]] | codes[symbols[at]];
    for (held_bits += lengths[symbols[at]]; held_bits >= 8; held_bits -= 8) {
      *out++ = (uint8_t)(held >> (held_bits - 8));
    }
  }
  if (held_bits) *out = (uint8_t)(held << (8 - held_bits));
}
