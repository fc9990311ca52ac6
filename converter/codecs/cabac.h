#ifndef TFLPACK_CABAC_H
#define TFLPACK_CABAC_H

#include <stddef.h>
#include <stdint.h>

/* Writes one DeepCABAC payload: the low `lead_bits` bits of `lead` as bypass bins, the last of
 * which is dq_flag, then the values. `unary_length` is 1 to 255, and `state` is the quantizer's
 * first, 0 to 7.
 *
 * Returns the payload's size. If that exceeds `capacity`, call again with more room. Returns 0 if
 * dq_flag is set and a value is not one that its quantizer state can give. */
size_t tflpack_cabac_encode(const int32_t *values, size_t count, unsigned unary_length,
                            unsigned state, unsigned lead_bits, uint32_t lead, uint8_t *out,
                            size_t capacity);

/* Estimates, for each of some ascending unary lengths, what the magnitudes of `levels` cost in
 * 1/1024 bits. Significance and sign are left out, as the length does not affect them. */
void tflpack_cabac_costs(const int32_t *levels, size_t count, const uint8_t *unary_lengths,
                         size_t length_count, uint64_t *costs);

#endif
