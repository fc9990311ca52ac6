"""Pooling, and operators that reduce or accumulate along axes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ...schema.tensor_types import Array, TensorType
from .fixed_point import Multiplier, clamp, rescale
from .node import (
    BOOL,
    FLOAT32,
    INT8,
    INT16,
    INT32,
    Builder,
    Kernel,
    Node,
    axis_in,
    dtype_of,
    limits,
    refused,
    same_quantization,
    scale,
    zero_point,
)
from .vectorized import sum_rows
from .window import Window


def _pooling(
    node: Node, make: Callable[[Window, TensorType], Kernel], types: tuple[TensorType, ...]
) -> Kernel:
    source, output = node.input(0), node.output
    kind, shape = node.typed([source, output], *types), node.shaped(0, 4)
    window = Window.of(node, shape, (node.option("filter_height"), node.option("filter_width")))
    node.produces((shape[0], *window.output, shape[3]))
    if kind is not FLOAT32 and (
        abs(scale(source) - scale(output)) > 1e-6 or zero_point(source) != zero_point(output)
    ):
        raise refused("its input and output differ in scale or zero point")
    pool, (low, high), dtype = make(window, kind), node.clamp_range(), dtype_of(output)
    return lambda x, *_: clamp(pool(x.reshape(-1, *shape[1:])), low, high).astype(dtype, copy=False)


def _maximum(window: Window, kind: TensorType) -> Kernel:
    lowest = {FLOAT32: -np.inf, INT8: -128, INT16: -32768}[kind]
    return lambda x: reduce(np.maximum, (seen for *_, seen in window.taps(window.pad(x, lowest))))


def _average(window: Window, kind: TensorType) -> Kernel:
    def sums(images: Array) -> Any:
        if kind is not FLOAT32 and tuple(window.size) == tuple(window.padded):
            return sum_rows(images.reshape(len(images), -1, images.shape[3]))[:, None, None]
        padded = window.pad(images.astype(np.float32 if kind is FLOAT32 else np.int32), 0)
        return reduce(np.add, (seen for *_, seen in window.taps(padded)))

    counts = sums(np.ones((1, *window.input, 1), np.int8))

    def average(images: Array) -> Any:
        total = sums(images)
        if kind is FLOAT32:
            return total / counts
        return np.sign(total) * ((np.abs(total) + counts // 2) // counts)

    return average


def _root_mean_square(window: Window, kind: TensorType) -> Kernel:
    average = _average(window, kind)
    return lambda x: np.sqrt(average(x * x))


def _as_rows(node: Node) -> tuple[Callable[[Array], Array], int]:
    """Return a view of the input as [blocks, rows, length], to reduce over rows; and the rows."""
    shape = node.shaped(0, *range(9))
    axes = sorted({axis_in(axis, len(shape)) for axis in node.integers(1)} if shape else ())
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    node.produces([shape[axis] for axis in kept])
    after = [axis for axis in kept if axis > max(axes, default=-1)]
    order = [0, *(axis + 1 for axis in [*kept[: len(kept) - len(after)], *axes, *after])]
    rows, length = (math.prod(shape[axis] for axis in part) for part in (axes, after))
    return lambda x: x.transpose(order).reshape(-1, rows, length), rows


def _sum(node: Node, *, mean: bool) -> Kernel:
    source, output = node.input(0), node.output
    kind = node.typed([source, output], FLOAT32, INT8, INT16)
    as_rows, count = _as_rows(node)
    if kind is FLOAT32:  # `cumsum` adds in TFLM's order, which `sum` does not.
        return lambda x, *_: as_rows(x).cumsum(1)[:, -1] / np.float32(count if mean else 1)
    factor = Multiplier(scale(source) / scale(output))
    mantissa, shift = int(factor.mantissa), int(factor.shift)
    if mean:
        bits = min(count.bit_length() - 1, 31 + shift)
        mantissa, shift = (mantissa << bits) // count, shift - bits
    excess, offset = zero_point(source) * count, zero_point(output)
    bounds, dtype = limits(output), dtype_of(output)

    def run(x: Array, *_: Array) -> Array:
        scaled = rescale(sum_rows(as_rows(x)) - excess, mantissa, shift)
        return clamp(scaled + offset, *bounds).astype(dtype)

    return run


def _extreme(node: Node, function: Any, types: tuple[TensorType, ...]) -> Kernel:
    if node.typed([node.input(0), node.output], *types) is INT8:
        same_quantization(node.input(0), node.output)
    as_rows, _ = _as_rows(node)
    return lambda x, *_: function(as_rows(x), axis=1)


def _position(node: Node, function: Any) -> Kernel:
    node.signature([node.input(0), node.output], (FLOAT32, INT32), (INT8, INT32))
    shape = node.shaped(0)
    axis = node.axis(1, len(shape))
    node.produces(shape[:axis] + shape[axis + 1 :])
    return lambda x, *_: function(x, axis=axis + 1).astype(np.int32)


def _cumulative_sum(node: Node) -> Kernel:
    source, output = node.input(0), node.output
    kind, shape = node.typed([source, output], FLOAT32, INT8), node.shaped(0)
    node.produces(shape)
    axis = node.axis(1, len(shape)) + 1
    direction, exclusive = -1 if node.option("reverse") else 1, node.option("exclusive")

    def accumulate(x: Array) -> Array:
        sums = x.swapaxes(axis, -1)[..., ::direction].cumsum(-1)
        if exclusive:
            sums = np.concatenate([np.zeros_like(sums[..., :1]), sums[..., :-1]], -1)
        return sums[..., ::direction].swapaxes(axis, -1)

    if kind is FLOAT32:
        return lambda x, *_: accumulate(x)
    total = Multiplier(2 * scale(source) / (2**20 * scale(output)), below_one=True)
    zero, offset = zero_point(source), zero_point(output)

    def run(x: Array, *_: Array) -> Array:
        sums = accumulate(x.astype(np.int64) - zero) - zero  # TFLM starts from that, not from 0.
        return clamp(total(sums << 19) + offset, -128, 127).astype(np.int8)

    return run


BUILDERS: dict[str, Builder] = {
    "ARG_MAX": partial(_position, function=np.argmax),
    "ARG_MIN": partial(_position, function=np.argmin),
    "AVERAGE_POOL_2D": partial(_pooling, make=_average, types=(FLOAT32, INT8, INT16)),
    "CUMSUM": _cumulative_sum,
    "L2_POOL_2D": partial(_pooling, make=_root_mean_square, types=(FLOAT32,)),
    "MAX_POOL_2D": partial(_pooling, make=_maximum, types=(FLOAT32, INT8, INT16)),
    "MEAN": partial(_sum, mean=True),
    "REDUCE_ALL": partial(_extreme, function=np.all, types=(BOOL,)),
    "REDUCE_MAX": partial(_extreme, function=np.max, types=(FLOAT32, INT8)),
    "REDUCE_MIN": partial(_extreme, function=np.min, types=(FLOAT32, INT8)),
    "SUM": partial(_sum, mean=False),
}
