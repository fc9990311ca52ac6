"""TFLM's 16-bit logistic and tanh, which interpolate in one table of the logistic curve."""

import numpy as np

from ...schema.tensor_types import Array
from .fixed_point import wrap

# TFLM's table is logistic(i / 24) as Q0.16, but one higher than the nearest value at these.
_RAISED = (
    "4 8 12 14 15 16 17 19 20 21 22 25 27 28 29 30 31 33 34 35 37 39 40 41 43 44 45 46 49 50 54 "
    "62 63 64 66 82 86 93 100 103 112 116 135 255"
)
_TABLE = np.rint(65536 / (1 + np.exp(np.arange(256) / -24))).astype(np.int64)
_TABLE[list(map(int, _RAISED.split()))] += 1


def _curve(
    values: Array, multiplier: int, shift: int, bits: int, beyond: int
) -> tuple[Array, Array]:
    scaled = wrap(values * multiplier + (1 << shift >> 1)) >> shift
    index, fraction = np.divmod(np.abs(scaled), 1 << bits)
    below = np.minimum(index, 254)
    level = (_TABLE[below] << bits) + fraction * (_TABLE[below + 1] - _TABLE[below])
    return scaled >= 0, np.where(index < 255, level, beyond)


def logistic16(values: Array, multiplier: int, shift: int) -> Array:
    """`values * multiplier >> shift` counts in steps of 1 / (3 * 4096). The result is Q0.15."""
    positive, level = _curve(values, multiplier, shift, 9, 0x7FFF << 10)
    rounded: Array = np.where(positive, level + 512, (1 << 25) - level + 511)
    return rounded >> 10


def tanh16(values: Array, multiplier: int, shift: int) -> Array:
    """As `logistic16`."""
    positive, level = _curve(values, multiplier, shift, 8, 0xFFFF << 8)
    rounded: Array = np.where(positive, level - (1 << 23) + 128, (1 << 23) - level + 127)
    return rounded >> 8
