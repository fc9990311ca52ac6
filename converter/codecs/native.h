/* The encoders' hot loops. Host only. */
#include "apc.h"
#include "bit_packing.h"
#include "cabac.h"
#include "rans_coder.h"
