#include "tflpack_cer_rows.h"

tflpack_status tflpack_cer_decode(const tflpack_job *job) {
  return tflpack_cer_expand(job, TFLPACK_TYPE_CER);
}
