#ifndef TFLPACK_RANS_CODER_H
#define TFLPACK_RANS_CODER_H

#include "rans_model.h"

/* Encodes `count` symbols, last first, with frequencies that sum to 2^20. The two states take
 * turns, and states[0] is the one that decodes first. `out` needs 3 bytes a symbol. Returns the
 * bytes written, which the decoder reads from the last one down. */
size_t tflpack_rans_encode(const uint8_t *symbols, size_t count, const uint32_t frequencies[256],
                           uint32_t states[2], uint8_t *out);

/* Appends fields to the zeroed `out` from bit `at`, least significant bit first. Returns the
 * next bit. A field takes at most 48 bits. */
size_t tflpack_rans_pack(const tflpack_rans_field *fields, size_t count, uint8_t *out, size_t at);

/* Sums `score[symbol]` over each row and each column, into zeroed arrays. */
void tflpack_rans_score_lines(const uint8_t *symbols, size_t rows, size_t width,
                              const uint8_t score[256], int64_t *by_row, int64_t *by_column);

/* Adds one to counts[row_offsets[row] + column_offsets[column] + symbol] for each symbol. */
void tflpack_rans_count(const uint8_t *symbols, size_t rows, size_t width,
                        const uint32_t *row_offsets, const uint32_t *column_offsets,
                        int64_t *counts);

/* The zero-order information, in whole bits, of each of `count` histograms of `size` counts. */
void tflpack_rans_information(const int64_t *counts, size_t count, size_t size, int64_t *bits);

/* Writes fragments of `length` symbols with their headers, ending at `end`, and returns their
 * size. modes[k] holds fragment k's model and width adjustment, and frequencies[mode][band] its
 * nine bands. Flushes wherever that is shorter. Needs 2 bytes a symbol and 7 a fragment. */
size_t tflpack_rans_encode_fragments(const uint8_t *symbols, size_t count, size_t length,
                                     const uint8_t *modes, const uint32_t *frequencies,
                                     uint8_t *end);

#endif
