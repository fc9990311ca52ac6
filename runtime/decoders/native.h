/* What the host calls through cffi. */
#include "tflpack_cer_layer.h" /* It includes tflpack_decode.h. */
