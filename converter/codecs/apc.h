#ifndef TFLPACK_APC_H
#define TFLPACK_APC_H

#include <stddef.h>
#include <stdint.h>

/* Writes the coded bytes that follow `opening` in a stream with this ancillary data. `symbols`
 * have had their centre taken off. Afterwards the workspace opens with the learned weights.
 *
 * Returns the number of bytes. If that exceeds `capacity`, call again with more room. Returns 0
 * if a decoder would refuse the ancillary data, the opening or the workspace. */
size_t tflpack_apc_encode(const int8_t *symbols, size_t count, const uint8_t *ancillary,
                          size_t ancillary_bytes, const uint8_t *opening, size_t opening_bytes,
                          uint32_t *workspace, size_t workspace_bytes, uint8_t *out,
                          size_t capacity);

#endif
