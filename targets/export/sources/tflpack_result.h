/* What an exported model's self-test and boot decoding return. The numbers never change. */
#ifndef TFLPACK_RESULT_H
#define TFLPACK_RESULT_H

typedef enum {
  TFLPACK_PASSED = 0,
  TFLPACK_BAD_MEMORY = 1,    /* A lent buffer is missing, too small, or not aligned to 16. */
  TFLPACK_DAMAGED_MODEL = 2, /* The model array is not the one that was exported. */
  TFLPACK_DECODE_FAILED = 3, /* A decoder refused its stream. */
  TFLPACK_WRONG_WEIGHTS = 4, /* The decoded weights do not have the checksum. */
  TFLPACK_NOT_DECODED = 5    /* The weights are decoded at boot, and that is yet to succeed. */
} tflpack_result;

#endif
