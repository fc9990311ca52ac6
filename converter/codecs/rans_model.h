#ifndef TFLPACK_RANS_MODEL_H
#define TFLPACK_RANS_MODEL_H

#include <stddef.h>
#include <stdint.h>

/* A field of a stream: `bits` bits, or an Exp-Golomb number of order `bits`. */
typedef struct {
  uint32_t value;
  uint8_t bits, is_number;
} tflpack_rans_field;

typedef struct {
  uint32_t frequencies[256]; /* What the decoder will draw. They sum to 2^20. */
  tflpack_rans_field fields[1024];
  size_t field_count;
  double bits; /* Of the fields and of the symbols that they were fitted to. */
} tflpack_rans_model;

/* Finds curves that make description plus symbols short. Gives every host the same result. */
void tflpack_rans_fit(const int64_t counts[256], tflpack_rans_model *best);

/* log2 of x >= 1, from the four basic operations: libm's last bit differs between hosts. */
double tflpack_log2(double x);

#endif
