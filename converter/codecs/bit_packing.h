#ifndef TFLPACK_BIT_PACKING_H
#define TFLPACK_BIT_PACKING_H

#include <stddef.h>
#include <stdint.h>

/* Writes each symbol's code, most significant bit first, and zero bits up to the next byte.
 * Codes have at most 32 bits. The caller sizes `out` from the lengths. */
void tflpack_pack_codes(const uint16_t *symbols, size_t count, const uint32_t *codes,
                        const uint8_t *lengths, uint8_t *out);

#endif
