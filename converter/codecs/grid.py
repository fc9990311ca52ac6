"""Floats as whole multiples of one of NNR's step sizes, which is how DeepCABAC holds them."""

import math

import numpy as np

from ...schema.nnr.quantizer import Quantizer, qp_range, split_step
from ...schema.tensor_types import Array

FLOAT32_PRECISION = 24
_NEGATIVE_ZERO = 0x80000000
_FIRST_LOOK = 256  # Enough to turn down nearly any tensor that was never quantized.


def is_exact(steps: Array, multiplier: float) -> bool:
    """Whether a decoder gets every product with no rounding, as the draft demands."""
    largest = max(float(steps.max(initial=0)), -float(steps.min(initial=0)))
    return largest * multiplier < 1 << FLOAT32_PRECISION


def find_grid(values: Array, density: int) -> tuple[Array, Quantizer] | None:
    """Return the flat int32 multiples of the coarsest step that gives float32 `values` exactly."""
    flat = values.reshape(-1)
    if not np.isfinite(flat).all() or (flat.view("<u4") == _NEGATIVE_ZERO).any():
        return None
    for part in (flat[:_FIRST_LOOK], flat):
        odd, exponent = _common_divisor(part[part != 0])
        if not is_exact(part, math.ldexp(1, -exponent)):
            return None
    multiplier = next(m for m in range((2 << density) - 1, 0, -2) if odd % m == 0)
    spare = density + 1 - multiplier.bit_length()
    multiplier <<= spare
    qp = ((exponent - spare + density - 1) << density) + multiplier
    if qp not in qp_range(density):
        return None
    steps = flat.astype(np.float64) / math.ldexp(*split_step(qp, density))
    return (steps.astype(np.int32), Quantizer(qp, density)) if is_exact(steps, multiplier) else None


def _common_divisor(values: Array) -> tuple[int, int]:
    """Return the greatest divisor of non-zero floats, as an odd number and a power of two."""
    if not values.size:
        return 1, 0
    fractions, exponents = np.frexp(values)
    mantissas = np.ldexp(np.abs(fractions), FLOAT32_PRECISION).astype(np.int32)
    lowest_bits = mantissas & -mantissas
    powers = exponents + np.frexp(lowest_bits)[1] - 1 - FLOAT32_PRECISION
    return int(np.gcd.reduce(mantissas // lowest_bits)), int(powers.min())
