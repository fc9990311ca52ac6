"""Operators that normalize along the last axis."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from . import fixed_point
from .fixed_point import Multiplier, clamp, leading_zeros, rescale, shift_right
from .node import (
    FLOAT32,
    INT8,
    INT16,
    Builder,
    Kernel,
    Node,
    dtype_of,
    limits,
    refused,
    round_away,
    scale,
    symmetric_if_int16,
    zero_point,
)
from .unary import exp, precise


def _row_sums(values: Array) -> Array:
    """Add floats from first to last, as TFLM does. `sum` would add them in pairs."""
    return values.cumsum(-1)[..., -1:]


def _gaps(values: Array) -> Any:
    """Return how far each integer lies below the largest of its row."""
    return values.max(-1, keepdims=True).astype(np.int64) - values


def _check_output(node: Node, step: float, zero: int, tolerance: float = 0.0) -> None:
    if zero_point(node.output) != zero or abs(scale(node.output) / step - 1) > tolerance:
        raise refused(f"its output does not have scale 1/{1 / step:.0f} and zero point {zero}")


def _exponentials(node: Node, beta: float) -> tuple[Multiplier, int, Array]:
    """Return the factor to Q5.26, the widest gap that counts, and e^-gap for each int8 gap."""
    real = beta * scale(node.input(0)) * 2**26
    if not 1 < real < 2**30:
        raise refused(f"beta times its input's scale is {real / 2**26:.3g}")
    factor, gaps = Multiplier(real), np.arange(256)
    radius = math.floor(31 * 2.0 ** (26 - int(factor.shift)))
    return factor, radius, fixed_point.exp_of_negative(factor(-gaps), 5) * (gaps <= radius)


def _softmax(node: Node) -> Kernel:
    source, output = node.input(0), node.output
    node.signature([source, output], (FLOAT32,) * 2, (INT8,) * 2, (INT8, INT16), (INT16,) * 2)
    node.produces(node.shaped(0))
    beta = float(node.option("beta"))
    if source.type is FLOAT32:

        def run_float(x: Array, *_: Array) -> Any:
            powers = exp((x - x.max(-1, keepdims=True)) * np.float32(beta))
            return powers / _row_sums(powers)

        return run_float
    if source.type is INT16:
        return _softmax16(node, beta)
    (low, high), dtype = limits(output), dtype_of(output)
    bits = 8 * dtype.itemsize
    _check_output(node, 2.0**-bits, low, 0.0 if output.type is INT8 else 0.001)
    table = _exponentials(node, beta)[2]
    terms = shift_right(table, 12)

    def run(x: Array, *_: Array) -> Array:
        gaps = _gaps(x)
        inverse, shift = fixed_point.reciprocal(terms[gaps].sum(-1, keepdims=True), 12)
        if shift.max() > bits:
            raise TflpackError(
                f"so many of its {x.shape[-1]} inputs lie near the largest that TFLM aborts. "
                "Check the input data, or take the softmax out of the model."
            )
        shares = ((inverse * table[gaps] + (1 << 30)) >> (61 - bits + shift)) + 1 >> 1
        return np.asarray(np.minimum(shares + low, high), dtype)

    return run


def _interpolator(function: Callable[[Array], Any], span: int, zero: int) -> Callable[[Array], Any]:
    """Return TFLM's 513-entry table of a function, as a map from int16 to Q0.15."""
    single = np.float32
    step_in, step_out = single(span) / single(65535), single(2) / single(65535)
    first, last = step_in * single(-32768 - zero), step_in * single(32767 - zero)
    step = (last - first) / single(512)
    gain = single(65536) / (step_out * single(32767) - step_out * single(-32768))
    points = first + np.arange(513, dtype=single) * step
    levels = function(points) * gain
    samples = round_away(levels[:-1])
    # Each entry is moved by half of the error that interpolation makes at the midpoint.
    midpoints = round_away(function(points[:-1] + step / single(2)) * gain)
    errors = round_away((levels[1:] + samples) / 2) - midpoints
    end = round_away(function(np.array([last])) * gain)
    table = clamp(np.append(samples - round_away(errors / 2), end), -32768, 32767).astype(np.int64)
    slopes = np.diff(table)

    def look_up(values: Array) -> Any:
        index, fraction = np.divmod(clamp(values, -32768, 32767) + 32768, 128)
        return table[index] + ((slopes[index] * fraction + 64) >> 7)

    return look_up


@cache
def _softmax16_tables() -> tuple[Callable[[Array], Any], Callable[[Array], Any]]:
    return _interpolator(exp, 10, 32767), _interpolator(lambda x: 1 / (1 + x), 1, -32768)


def _softmax16(node: Node, beta: float) -> Kernel:
    symmetric_if_int16(node.input(0))
    _check_output(node, 2**-15, 0, 0.001)
    factor = Multiplier(scale(node.input(0)) * beta / (10 / 65535))
    exponential, one_over_one_plus = _softmax16_tables()

    def run(x: Array, *_: Array) -> Array:
        powers = exponential(factor(-_gaps(x)) + 32767)
        total = powers.sum(-1, keepdims=True)
        zeros = leading_zeros(total)
        inverse = one_over_one_plus((((total << (zeros - 1)) + (1 << 13)) >> 14) - (3 << 15))
        return clamp(shift_right(powers * inverse, 31 - zeros), 0, 32767).astype(np.int16)

    return run


def _log_softmax(node: Node) -> Kernel:
    kind = node.typed([node.input(0), node.output], FLOAT32, INT8)
    node.produces(node.shaped(0))
    if kind is FLOAT32:

        def run_float(x: Array, *_: Array) -> Any:
            below = x - x.max(-1, keepdims=True)
            return below - precise(np.log)(_row_sums(exp(below)))

        return run_float
    _check_output(node, 1 / 16, 127)
    factor, radius, table = _exponentials(node, 1.0)
    terms = shift_right(table, 12)
    back = Multiplier(2.0 ** (31 - int(factor.shift)) / int(factor.mantissa), below_one=True)

    def run(x: Array, *_: Array) -> Array:
        gaps = _gaps(x)
        log_total = fixed_point.log(terms[gaps].sum(-1, keepdims=True))
        least = np.maximum(-radius - 1, back(log_total - (1 << 31)))
        result = clamp(shift_right(factor(-gaps) - log_total, 22) + 127, -128, 127)
        return np.where(-gaps > least, result, -128).astype(np.int8)

    return run


def _l2_normalization(node: Node) -> Kernel:
    kind = node.typed([node.input(0), node.output], FLOAT32, INT8)
    node.produces(node.shaped(0, 1, 2, 3, 4))
    if node.option("fused_activation_function"):
        raise refused("it has a fused activation")
    if kind is FLOAT32:
        return lambda x, *_: x / np.maximum(np.sqrt(_row_sums(x * x)), np.float32(1e-6))
    zero = zero_point(node.input(0))

    def run(x: Array, *_: Array) -> Array:
        x = x.astype(np.int64) - zero
        mantissa, shift = fixed_point.inverse_sqrt((x * x).sum(-1, keepdims=True))
        return clamp(rescale(x, mantissa, shift + 7), -128, 127).astype(np.int8)

    return run


BUILDERS: dict[str, Builder] = {
    "L2_NORMALIZATION": _l2_normalization,
    "LOG_SOFTMAX": _log_softmax,
    "SOFTMAX": _softmax,
}
