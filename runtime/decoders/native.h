/* What the host calls through cffi. */
#include "tflpack_decode.h"
