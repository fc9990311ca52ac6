/* The encoders' hot loops. Host only. */
#include "bit_packing.h"
#include "cabac.h"
#include "rans_coder.h"
