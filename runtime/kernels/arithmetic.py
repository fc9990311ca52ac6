"""Elementwise operators with several inputs."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.tensor_types import Array, TensorType
from . import vectorized
from .broadcasting import elementwise
from .fixed_point import Multiplier, clamp, leading_zeros, reciprocal, rescale
from .node import (
    BOOL,
    FLOAT32,
    INT8,
    INT16,
    INT32,
    INT64,
    Builder,
    Kernel,
    Node,
    dtype_of,
    every_value,
    miscomputed,
    refused,
    require,
    same_quantization,
    scale,
    symmetric_if_int16,
    zero_point,
)

_Binary = Callable[[Array, Array], Any]
_TABLE_FROM = 256  # Outputs of this many values repay a table of all 65,536 int8 pairs.


def _operands(node: Node, *allowed: TensorType) -> tuple[Tensor, Tensor, Tensor]:
    tensors = node.input(0), node.input(1), node.output
    node.typed(tensors, *allowed)
    return tensors


def _plain(node: Node, function: _Binary) -> Kernel:
    low, high = node.clamp_range()
    return elementwise(node, 2, lambda a, b: clamp(function(a, b), low, high))


def _quantized(node: Node, function: _Binary, *, total: bool = True) -> Kernel:
    """Wrap a function of values less their zero points. If `total`, it takes any two values."""
    first, second, output = node.input(0), node.input(1), node.output
    offsets = [zero_point(tensor) for tensor in (first, second, output)]
    (low, high), dtype = node.clamp_range(), dtype_of(output)

    def compute(a: Array, b: Array) -> Array:
        result = function(a.astype(np.int64) - offsets[0], b.astype(np.int64) - offsets[1])
        return clamp(result + offsets[2], low, high).astype(dtype)

    if output.type is not INT8 or output.count < _TABLE_FROM or not total:
        return elementwise(node, 2, compute)
    every = every_value(output)
    table = compute(every[:, None], every).ravel()
    return elementwise(
        node, 2, lambda a, b: table.take(a.view(np.uint8).astype(np.uint16) << 8 | b.view(np.uint8))
    )


def _common_scale(node: Node) -> tuple[float, Multiplier, Multiplier]:
    """Return the scale at which two inputs meet, and the factor that takes each there."""
    first, second = scale(node.input(0)), scale(node.input(1))
    common = 2 * max(first, second)
    return common, Multiplier(first / common), Multiplier(second / common)


def _add_or_subtract(node: Node, *, subtract: bool) -> Kernel:
    first, second, output = _operands(node, FLOAT32, INT32, INT8, INT16)
    combine = np.subtract if subtract else np.add
    if output.type is INT32 and (first.is_quantized or second.is_quantized):
        raise refused("its INT32 inputs are quantized")
    if output.type is INT32 and not subtract:  # TFLM ignores the fused activation here.
        return elementwise(node, 2, np.add)
    if output.type in (FLOAT32, INT32):
        return _plain(node, combine)
    headroom = 20 if output.type is INT8 else 15
    common, to_first, to_second = _common_scale(node)
    total = Multiplier(common / (2**headroom * scale(output)), below_one=True)
    if subtract or output.type is INT16:
        return _quantized(
            node, lambda a, b: total(combine(to_first(a << headroom), to_second(b << headroom)))
        )
    swap = scale(first) < scale(second)
    larger, smaller, factor = (second, first, to_first) if swap else (first, second, to_second)
    offsets = zero_point(larger), zero_point(smaller), zero_point(output)
    add = vectorized.addition(offsets, factor, total, node.clamp_range())
    return elementwise(node, 2, (lambda a, b: add(b, a)) if swap else add)


def _multiply(node: Node) -> Kernel:
    first, second, output = _operands(node, FLOAT32, INT32, INT8, INT16)
    if output.type in (FLOAT32, INT32):
        return _plain(node, np.multiply)
    symmetric_if_int16(first, second, output)
    factor = Multiplier(scale(first) * scale(second) / scale(output))
    return _quantized(node, lambda a, b: factor(a * b))


def _nonzero(divisor: Array) -> Array:
    if not divisor.all():
        raise TflpackError("it divides by zero, which stops the device. Check the input data.")
    return divisor


def _divide(node: Node) -> Kernel:
    first, second, output = _operands(node, FLOAT32, INT32, INT8)
    if output.type is FLOAT32:
        return _plain(node, np.divide)
    if output.type is INT32:
        return _plain(node, lambda a, b: (a - np.fmod(a, _nonzero(b))) // b)
    factor = Multiplier(scale(first) / (scale(second) * scale(output)))

    def divide(a: Array, b: Array) -> Array:
        a = a * np.sign(b)
        inverse, inverse_shift = reciprocal(np.abs(_nonzero(b)), 31)
        headroom = leading_zeros(np.where(a < 0, ~a, a)) - 1
        shift = factor.shift - inverse_shift - headroom
        return rescale(rescale(a, inverse, headroom), factor.mantissa, shift)

    return _quantized(node, divide, total=False)


def _squared_difference(node: Node) -> Kernel:
    first, second, output = _operands(node, FLOAT32, INT32, INT8, INT16)
    if output.type in (FLOAT32, INT32):
        return elementwise(node, 2, lambda a, b: np.square(a - b))
    symmetric_if_int16(first, second, output)
    headroom = 7 if output.type is INT8 else 0
    common, to_first, to_second = _common_scale(node)
    total = Multiplier(common * common / (4**headroom * scale(output)))
    return _quantized(
        node, lambda a, b: total(np.square(to_first(a << headroom) - to_second(b << headroom)))
    )


def _prelu(node: Node) -> Kernel:
    source, slope, output = node.input(0), node.input(1), node.output
    node.signature([source, slope, output], (FLOAT32,) * 3, (INT8,) * 3, (INT16, INT8, INT16))
    if output.type is FLOAT32:
        return elementwise(node, 2, lambda x, alpha: np.where(x >= 0, x, x * alpha))
    positive = Multiplier(scale(source) / scale(output))
    negative = Multiplier(scale(source) * scale(slope) / scale(output))
    return _quantized(node, lambda x, alpha: np.where(x >= 0, positive(x), negative(x * alpha)))


def _add_all(node: Node) -> Kernel:
    inputs, output = node.inputs, node.output
    kind = node.typed([*inputs, output], FLOAT32, INT8)
    require(len({each.shape for each in inputs}) == 1 < len(inputs), "its inputs differ in shape")
    if kind is FLOAT32:
        return elementwise(node, len(inputs), lambda *terms: reduce(np.add, terms))
    same_quantization(*inputs)
    offset, output_offset = zero_point(inputs[0]), zero_point(output)
    total = Multiplier(2 * scale(inputs[0]) / (2**20 * scale(output)), below_one=True)

    def add(*terms: Array) -> Array:
        # TFLM starts the sum from one zero point too many.
        sums = sum((term.astype(np.int64) - offset for term in terms), np.int64(-offset))
        return clamp(total(sums << 19) + output_offset, -128, 127).astype(np.int8)

    return elementwise(node, len(inputs), add)


def _compare(node: Node, function: _Binary, extra_types: tuple[TensorType, ...]) -> Kernel:
    tensors = node.input(0), node.input(1)
    node.typed([node.output], BOOL)
    if function is np.greater and tensors[0].type is INT16:  # TFLM never sets up the scales.
        raise miscomputed("it compares INT16 values")
    kind = node.typed(tensors, FLOAT32, INT32, INT64, INT8, *extra_types)
    if kind is not INT8:
        return elementwise(node, 2, function)
    every = every_value(tensors[0])
    first, second = (
        Multiplier(scale(t), below_one=True)((every - zero_point(t)) << 8) for t in tensors
    )
    return elementwise(node, 2, lambda a, b: function(first[a], second[b]))


def _select(node: Node) -> Kernel:
    node.typed([node.input(0)], BOOL)
    node.typed([node.input(1), node.input(2), node.output], FLOAT32, INT8, INT16)
    return elementwise(node, 3, np.where)


def _unscaled(function: _Binary, *allowed: TensorType) -> Builder:
    def build(node: Node) -> Kernel:
        _operands(node, *allowed)
        return elementwise(node, 2, function)

    return build


def _floor_divide(a: Array, b: Array) -> Any:
    return np.floor(a.astype(np.float64) / _nonzero(b)).astype(np.float32)


BUILDERS: dict[str, Builder] = {
    "ADD": partial(_add_or_subtract, subtract=False),
    "ADD_N": _add_all,
    "DIV": _divide,
    "EQUAL": partial(_compare, function=np.equal, extra_types=(BOOL,)),
    "FLOOR_DIV": _unscaled(_floor_divide, FLOAT32),
    "FLOOR_MOD": _unscaled(np.mod, FLOAT32),
    "GREATER": partial(_compare, function=np.greater, extra_types=()),
    "GREATER_EQUAL": partial(_compare, function=np.greater_equal, extra_types=()),
    "LESS": partial(_compare, function=np.less, extra_types=()),
    "LESS_EQUAL": partial(_compare, function=np.less_equal, extra_types=()),
    "LOGICAL_AND": _unscaled(np.logical_and, BOOL),
    "LOGICAL_OR": _unscaled(np.logical_or, BOOL),
    "MAXIMUM": _unscaled(np.maximum, FLOAT32, INT8, INT16, INT32, INT64),
    "MINIMUM": _unscaled(np.minimum, FLOAT32, INT8, INT16, INT32, INT64),
    "MUL": _multiply,
    "NOT_EQUAL": partial(_compare, function=np.not_equal, extra_types=(BOOL,)),
    "PRELU": _prelu,
    "SELECT_V2": _select,
    "SQUARED_DIFFERENCE": _squared_difference,
    "SUB": partial(_add_or_subtract, subtract=True),
}
