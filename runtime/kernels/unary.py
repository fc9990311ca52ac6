"""Elementwise operators with one input. For 8 and 16 bits, each is a table of every result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.tensor_types import Array, TensorType
from . import fixed_point
from .fixed_point import Multiplier, clamp, rescale, shift_right
from .node import (
    BOOL,
    FLOAT32,
    INT8,
    INT16,
    INT32,
    UINT8,
    Builder,
    Kernel,
    Node,
    dtype_of,
    every_value,
    limits,
    refused,
    round_away,
    scale,
    scales,
    symmetric_if_int16,
    zero_point,
)
from .sigmoid import logistic16, tanh16

_Function = Callable[[Array], Any]
# Takes every input value less its zero point, and returns the outputs before clamping.
_Rule = Callable[[Node, Array], Any]


def precise(function: _Function) -> _Function:
    """Round a float64 result to float32, which unlike NumPy's float32 is alike on every host."""
    return lambda x: function(x.astype(np.float64)).astype(np.float32)


exp = precise(np.exp)
float_tanh = precise(np.tanh)
float_logistic = precise(lambda x: 1 / (1 + np.exp(-x)))


def quantize(values: Array, tensor: Tensor) -> Array:
    """Return real values in a tensor's encoding, rounded as TFLM's QUANTIZE does."""
    steps = clamp(np.nan_to_num(values.astype(np.float32) / scale(tensor)), -(2**30), 2**30)
    stored = round_away(steps).astype(np.int32) + zero_point(tensor)
    return clamp(stored, *limits(tensor)).astype(dtype_of(tensor))


def _tabulated(node: Node, rule: _Rule) -> Kernel:
    source, output = node.input(0), node.output
    index_type = np.dtype(f"u{dtype_of(source).itemsize}")
    table = rule(node, every_value(source) - zero_point(source))
    if output.type is not FLOAT32:
        table = clamp(table, *limits(output))
    table = table.astype(dtype_of(output))
    return lambda x, *_: table.take(x.view(index_type))


def _operator(function: _Function, **rules: _Rule) -> Builder:
    """Return the builder of an operator with `function` for float32, and `rules` by type name."""

    def build(node: Node) -> Kernel:
        allowed = [TensorType[name.upper()] for name in rules]
        kind = node.typed([node.input(0), node.output], FLOAT32, *allowed)
        node.produces(node.input(0).shape)
        if kind is FLOAT32:
            return lambda x, *_: function(x)
        return _tabulated(node, rules[kind.name.lower()])

    return build


def _ratio(node: Node) -> Multiplier:
    return Multiplier(scale(node.input(0)) / scale(node.output))


def _relu(node: Node, x: Array) -> Any:
    symmetric_if_int16(node.input(0), node.output)
    return np.maximum(_ratio(node)(x), 0) + zero_point(node.output)


def _relu6(node: Node, x: Array) -> Any:
    source = node.input(0)  # TFLM does not rescale to the output.
    return clamp(x, 0, int(round_away(min(np.float32(6 / scale(source)), 1e9)))) + zero_point(
        source
    )


def _leaky_relu(node: Node) -> Kernel:
    alpha = float(node.option("alpha"))

    def rule(node: Node, x: Array) -> Any:
        slope = Multiplier(scale(node.input(0)) * abs(alpha) / scale(node.output))
        below = -slope(x) if alpha < 0 else slope(x)
        return np.where(x >= 0, _ratio(node)(x), below) + zero_point(node.output)

    return _operator(lambda x: np.where(x > 0, x, x * alpha), int8=rule, int16=rule)(node)


def _abs(node: Node, x: Array) -> Any:
    if node.output.type is INT16 and not node.input(0).is_quantized:
        return np.abs(x).astype(np.int16)
    symmetric_if_int16(node.input(0), node.output)
    return _ratio(node)(np.abs(x)) + zero_point(node.output)


def _float_elu(x: Array) -> Array:
    return np.where(x < 0, precise(np.expm1)(x), x)


def _elu(node: Node, x: Array) -> Any:
    real = scale(node.input(0)) * x.astype(np.float32)
    real = np.where(real < 0, exp(real) - np.float32(1), real)
    return round_away(real * np.float32(1 / scale(node.output))) + zero_point(node.output)


def _hard_swish(node: Node, x: Array) -> Any:
    def times(values: Array, factor: Multiplier) -> Any:
        return (values * min((int(factor.mantissa) + (1 << 15)) >> 16, 0x7FFF) + (1 << 14)) >> 15

    fine_scale = scale(node.input(0)) / 128
    to_output = Multiplier(fine_scale / scale(node.output))
    to_gate = Multiplier(fine_scale / (3 / 32768))
    if to_output.shift > 0:
        raise refused("its output scale is under 1/128 of its input's")
    fine, shift = x << 7, int(to_gate.shift)
    if shift > 0:
        gate = clamp(times(clamp(fine << (shift - 1), -32768, 32767), to_gate) * 2, -32768, 32767)
    else:
        gate = shift_right(times(fine, to_gate), -shift)
    product = ((gate + 32768) >> 1) * times(fine, to_output)
    truncated = np.sign(product) * (np.abs(product) >> 15)
    return shift_right(truncated, -to_output.shift) + zero_point(node.output)


def _saturating(node: Node, x: Array, curve: _Function) -> Any:
    """Apply a curve on Q4.27, which is flat from 15 on."""
    factor = Multiplier(scale(node.input(0)) * 2**27)
    radius = math.floor(15 * 2.0 ** (27 - int(factor.shift)))
    return np.select([x <= -radius, x >= radius], [-128, 127], curve(factor(x)))


def _logistic8(node: Node, x: Array) -> Any:
    if zero_point(node.output) != -128:
        raise refused("its output's zero point is not -128")
    return _saturating(node, x, lambda q: shift_right(fixed_point.logistic(q), 23) - 128)


def _tanh8(node: Node, x: Array) -> Any:
    return _saturating(node, x, lambda q: shift_right(fixed_point.tanh(q), 24))


def _curve16(node: Node, x: Array, curve: Callable[..., Array], exact: tuple[int, ...]) -> Any:
    """Input scales of 2^-12 times 2 to a power in `exact` need no rounding."""
    symmetric_if_int16(node.input(0), node.output)
    if abs(math.log2(scale(node.output)) + 15) >= 1e-3:
        raise refused("its output's scale is not 1/32768")
    power = math.log2(scale(node.input(0))) + 12
    if abs(power - round(power)) < 1e-3 and round(power) in exact:
        return curve(x, 3 << round(power), 0)
    multiplier, shift = min(scale(node.input(0)) * 4096 * 3, 2**31 - 1), 0
    while multiplier <= 32767 / 2 and shift <= 30:
        multiplier, shift = multiplier * 2, shift + 1
    return curve(x, int(multiplier), shift)


def _rsqrt(node: Node) -> Kernel:
    def rule(node: Node, x: Array) -> Any:
        symmetric_if_int16(node.input(0), node.output)
        factor = Multiplier(1 / (math.sqrt(scale(node.input(0))) * scale(node.output)))
        mantissa, shift = fixed_point.inverse_sqrt(np.maximum(x, 0))
        root = rescale(np.int64(1), mantissa, shift + 20)
        result = rescale(root, factor.mantissa, factor.shift - 20) + zero_point(node.output)
        return np.where(x == 0, limits(node.output)[1], result)

    kernel = _operator(lambda x: 1 / np.sqrt(x), int8=rule, int16=rule)(node)
    if node.output.type is FLOAT32:
        return kernel
    zero = zero_point(node.input(0))

    def run(x: Array, *_: Array) -> Any:
        if (x < zero).any():
            raise TflpackError("its input is negative, which stops TFLM. Check the input data.")
        return kernel(x)

    return run


def _quantize(node: Node) -> Kernel:
    source, output = node.input(0), node.output
    node.signature(
        [source, output],
        *[(kind, to) for kind in (FLOAT32, INT8, INT16, INT32) for to in (INT8, INT16)],
        *[(INT8, UINT8), (UINT8, INT8), (INT8, INT32), (INT16, INT32)],
    )
    node.produces(source.shape)
    if scales(output).size > 1:
        raise refused("its output has a scale for each channel")
    if source.type is FLOAT32:
        quantize(np.zeros(1), output)  # Checks the output's parameters now.
        return lambda x, *_: quantize(x, output)
    factor, offset = Multiplier(scale(source) / scale(output)), zero_point(output)
    if source.type is not INT32:
        return _tabulated(node, lambda _, x: factor(x) + offset)
    zero, bounds, dtype = zero_point(source), limits(output), dtype_of(output)
    return lambda x, *_: clamp(factor(x.astype(np.int64) - zero) + offset, *bounds).astype(dtype)


def _dequantize(node: Node) -> Kernel:
    source = node.input(0)
    node.signature([source, node.output], *[(kind, FLOAT32) for kind in (INT8, INT16, UINT8)])
    node.produces(source.shape)
    return _tabulated(node, lambda _, x: x * scale(source))


def _cast(node: Node) -> Kernel:
    for tensor in (node.input(0), node.output):
        node.typed([tensor], INT8, INT16, INT32, TensorType.UINT32, FLOAT32, BOOL)
    node.produces(node.input(0).shape)
    dtype = dtype_of(node.output)
    return lambda x, *_: x.astype(dtype)


def _logical_not(node: Node) -> Kernel:
    node.typed([node.input(0), node.output], BOOL)
    node.produces(node.input(0).shape)
    return lambda x, *_: ~x


BUILDERS: dict[str, Builder] = {
    "ABS": _operator(np.abs, int8=_abs, int16=_abs),
    "CAST": _cast,
    "CEIL": _operator(np.ceil),
    "COS": _operator(precise(np.cos)),
    "DEQUANTIZE": _dequantize,
    "ELU": _operator(_float_elu, int8=_elu),
    "EXP": _operator(exp),
    "FLOOR": _operator(np.floor),
    "HARD_SWISH": _operator(lambda x: x * clamp(x + 3, 0, 6) / 6, int8=_hard_swish),
    "LEAKY_RELU": _leaky_relu,
    "LOG": _operator(precise(np.log)),
    "LOGICAL_NOT": _logical_not,
    "LOGISTIC": _operator(
        float_logistic, int8=_logistic8, int16=partial(_curve16, curve=logistic16, exact=(0,))
    ),
    "NEG": _operator(np.negative),
    "QUANTIZE": _quantize,
    "RELU": _operator(lambda x: np.maximum(x, 0), int8=_relu, int16=_relu),
    "RELU6": _operator(lambda x: clamp(x, 0, 6), int8=_relu6, int16=_relu6),
    "ROUND": _operator(np.rint),
    "RSQRT": _rsqrt,
    "SIN": _operator(precise(np.sin)),
    "SQRT": _operator(np.sqrt),
    "SQUARE": _operator(np.square),
    "TANH": _operator(float_tanh, int8=_tanh8, int16=partial(_curve16, curve=tanh16, exact=(0, 1))),
}
