"""TFLM's fixed-point arithmetic, on int64 arrays that hold 32-bit values.

Qm.n has m integer and n fraction bits. The constants, and the order of the roundings, are what
bit-exactness consists of: a more accurate formula would be a wrong one.
"""

import math
from typing import Any

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib
from .node import refused, require, round_away

ONE = (1 << 31) - 1  # As near as Q0.31 gets.
_SQRT_HALF = 1518500250


def q31(value: float) -> int:
    return round(value * 2**31)


def wrap(values: Any) -> Array:
    """Overflow as a 32-bit integer does."""
    return np.asarray(values).astype(np.int32).astype(np.int64)


def clamp(values: Array, low: Any, high: Any) -> Array:
    """Do what np.clip does, in a third of the time for small arrays."""
    clamped: Array = np.minimum(np.maximum(values, low), high)
    return clamped


def high_product(a: Any, b: Any) -> Any:
    return np.minimum((a * b + (1 << 30)) >> 31, ONE)


def shift_right(values: Any, bits: Any) -> Any:
    """Divide by a power of two, with ties away from zero."""
    return np.sign(values) * ((np.abs(values) + ((np.int64(1) << bits) >> 1)) >> bits)


def shift_left(values: Any, bits: Any) -> Any:
    return clamp(values << bits, -ONE - 1, ONE)


def leading_zeros(values: Array) -> Array:
    zeros: Array = 32 - np.frexp(values)[1].astype(np.int64)
    return zeros


class Multiplier:
    """A real factor, or one for each channel, as a Q0.31 mantissa and a power of two."""

    def __init__(self, real: Any, *, below_one: bool = False) -> None:
        real = np.asarray(real, np.float64)
        require(np.all(np.abs(real) < 2**30), "its scales are too far apart")
        if below_one and not 0 < real < 1:
            raise refused(f"its scales give a factor of {real:.3g} where one below 1 is needed")
        fraction, exponent = np.frexp(real)
        mantissa = round_away(fraction * 2**31).astype(np.int64)
        carry = mantissa == 1 << 31
        shift = exponent.astype(np.int64) + carry
        self.mantissa: Array = np.where(shift < -31, 0, mantissa >> carry)
        self.shift: Array = np.where(shift < -31, 0, shift)

    def __call__(self, values: Any) -> Array:
        return rescale(values, self.mantissa, self.shift)

    def wide(self, values: Array) -> Array:
        """Scale 64-bit sums, for which TFLM keeps 15 bits of the mantissa and rounds once."""
        reduced = np.minimum((self.mantissa + (1 << 15)) >> 16, 0x7FFF)
        return wrap((values * reduced + (np.int64(1) << (14 - self.shift))) >> (15 - self.shift))

    def check_wide(self) -> None:
        if np.any(self.shift >= 8):
            raise refused("its scales give a factor of 128 or more for 64-bit sums")


def rescale(values: Any, mantissa: Any, shift: Any) -> Array:
    product = high_product(wrap(values << np.maximum(shift, 0)), mantissa)
    scaled: Array = shift_right(product, np.maximum(-shift, 0))
    return scaled


def exp_of_negative(values: Array, integer_bits: int) -> Array:
    """Return e^x as Q0.31, for x <= 0."""
    quarter = 1 << (29 - integer_bits)
    in_last_quarter = (values & (quarter - 1)) - quarter
    x = (in_last_quarter << integer_bits) + (1 << 28)  # A Taylor series around -1/8.
    square = high_product(x, x)
    cube, fourth = high_product(square, x), high_product(square, square)
    tail = shift_right(high_product(shift_right(fourth, 2) + cube, q31(1 / 3)) + square, 1)
    centre = q31(math.exp(-1 / 8))
    result = centre + high_product(centre, x + tail)
    quarters = (in_last_quarter - values) // quarter
    for bit in range(min(integer_bits + 2, 7)):
        factor = q31(math.exp(-(2**bit) / 4))
        result = np.where(quarters >> bit & 1, high_product(result, factor), result)
    return np.where(values == 0, ONE, result)


def _two_over_one_plus(values: Array) -> Array:
    result = np.array(values, np.int64, order="C")
    lib.tflpack_newton_reciprocal(ffi.from_buffer("int64_t[]", result), result.size)
    return result


def one_over_one_plus(values: Array) -> Any:
    """Return 1 / (1 + x) for x in [0, 1), both as Q0.31."""
    return np.minimum(_two_over_one_plus(values) << 1, ONE)


def reciprocal(values: Array, integer_bits: int) -> tuple[Array, Array]:
    """Return 1 / x for x > 0, as Q0.31 and the bits by which to shift that right."""
    zeros = leading_zeros(values)
    return one_over_one_plus((values << zeros) & ONE), integer_bits - zeros


def logistic(values: Array) -> Any:
    """Q4.27 to Q0.31."""
    positive = one_over_one_plus(exp_of_negative(-np.abs(values), 4))
    return np.select([values > 0, values < 0], [positive, ONE - positive], 1 << 30)


def tanh(values: Array) -> Any:
    """Q4.27 to Q0.31."""
    ratio = _two_over_one_plus(exp_of_negative(-np.abs(values), 5)) - (1 << 29)
    return np.sign(values) * shift_left(ratio, 2)


def inverse_sqrt(values: Array) -> tuple[Array, Array]:
    """Return 1 / sqrt(x) for whole x, as a mantissa and shift for `rescale`."""
    pairs = (leading_zeros(np.maximum(values, 2)) - 1) // 2 - 1
    normal = np.where(pairs < 0, values >> 2, values << 2 * np.maximum(pairs, 0))
    half = shift_right(normal >> 1, 1)
    x = np.full_like(values, 1 << 28)  # Newton's method in Q3.28.
    for _ in range(5):
        cube = shift_left(high_product(high_product(x, x), x), 6)
        x = shift_left(high_product(3 << 27, x) - high_product(half, cube), 3)
    mantissa = high_product(x, _SQRT_HALF) << np.maximum(pairs - 11, 0)
    return np.where(values > 1, mantissa, ONE), np.where(values > 1, np.minimum(pairs - 11, 0), 0)


def log(values: Array) -> Any:
    """Return ln x for x >= 1, from Q12.19 to Q5.26."""
    root = 2**0.25
    # x = r * 2^power, split in two ways, of which the one with r nearer 1 / root wins.
    zeros = leading_zeros(values)
    other_zeros = leading_zeros(high_product(values, _SQRT_HALF)) - 1
    r = np.minimum(
        shift_left(high_product(values << (zeros - 1), _SQRT_HALF), 1),
        shift_left(values, other_zeros),
    )
    power = np.maximum(((12 - zeros) << 25) + (1 << 23), ((12 - other_zeros) << 25) - (1 << 23))
    mean, gap = (r + q31(1 / root) + 1) // 2, 2 * (r - q31(1 / root))
    square = high_product(gap, gap)
    numerator = high_product(gap, r) + high_product(high_product(gap, square), q31(11 / 240 * root))
    series = q31(2 / root - root) + gap + high_product(q31(root / 20), square)
    denominator = high_product(mean, series) + high_product(q31(root / 4), gap)
    fraction = high_product(shift_right(numerator, 6), one_over_one_plus(denominator))
    return shift_left(high_product(power, q31(math.log(2))) + fraction, 1)
