"""Convolutions and matrix products.

Int8 and float32 go through C. The rarer integer forms multiply in float64, which is exact for
any sum below 2^53, and so in whatever order BLAS adds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...schema.graph import Tensor
from ...schema.tensor_types import Array, TensorType
from . import vectorized
from .broadcasting import broadcast_shape, with_rank
from .fixed_point import Multiplier, clamp
from .node import (
    FLOAT32,
    INT4,
    INT8,
    INT16,
    INT32,
    INT64,
    Builder,
    Kernel,
    Node,
    dtype_of,
    refused,
    require,
    scale,
    scales,
    symmetric_if_int16,
    zero_point,
)
from .window import Window

_TYPES = ((FLOAT32,) * 3, (INT8,) * 3, (INT16, INT8, INT16))
_INT4_TYPES = (INT8, INT4, INT8)


def _channel_multiplier(source: Tensor, weights: Tensor, output: Tensor, count: int) -> Multiplier:
    each, q = scales(weights).astype(np.float64), weights.quantization
    assert q is not None
    require(
        each.size == 1 or (each.size == count and weights.shape[q.axis :][:1] == (count,)),
        f"its weights have {each.size} scales along axis {q.axis}, for {count} channels",
    )
    return Multiplier(scale(source) * each / scale(output))


def _bias(node: Node, position: int, channels: int, *int16_types: TensorType) -> Array:
    kind, tensor = node.output.type, node.operator.input(position)
    dtype = np.float32 if kind is FLOAT32 else np.int64
    if tensor is None:
        return np.zeros(channels, dtype)
    node.typed([tensor], *{FLOAT32: [FLOAT32], INT8: [INT32], INT16: int16_types}[kind])
    require(tensor.count == channels, f"it has {tensor.count} biases for {channels} channels")
    return node.values(position).ravel().astype(dtype)


def _has_wide_sums(node: Node) -> bool:
    bias = node.operator.input(2)
    sums = bias.type if bias else node.option("quantized_bias_type")
    return node.output.type is INT16 and sums != INT32


def _finisher(
    node: Node, bias: Array, multiplier: Multiplier | None, wide: bool, offset: int
) -> Callable[[Array], Array]:
    """Return the step from sums of products to output values."""
    (low, high), dtype = node.clamp_range(), dtype_of(node.output)
    if multiplier is None:
        return lambda sums: np.clip(np.add(sums, bias, out=sums), low, high, out=sums)
    if wide:
        multiplier.check_wide()
    scaled = multiplier.wide if wide else multiplier
    return lambda sums: clamp(scaled(sums.astype(np.int64) + bias) + offset, low, high).astype(
        dtype
    )


def _sums(window: Window, weights: Array, offset: int) -> Callable[[Array], Array]:
    """Return the step from images to sums of products. Weights with 3 axes are depthwise."""
    is_float = weights.dtype == np.float32
    if is_float and weights.ndim == 4:
        return vectorized.float_convolution(window, weights)
    dtype = np.float32 if is_float else np.float64
    by_tap = np.moveaxis(weights, 0, -1).astype(dtype, order="C")

    def sums(images: Array) -> Array:
        images = images.reshape(-1, *window.input, by_tap.shape[2]).astype(dtype) - offset
        total = np.zeros((len(images), *window.output, len(weights)), dtype)
        for y, x, seen in window.taps(window.pad(images, 0)):
            total += (
                seen * by_tap[y, x] if weights.ndim == 3 else np.tensordot(seen, by_tap[y, x], 1)
            )
        return total

    return sums


def _filter(
    node: Node,
    window: Window,
    weights: Array,
    bias: Array,
    multiplier: Multiplier | None,
    *,
    wide: bool,
    offsets: tuple[int, int],
) -> Kernel:
    if multiplier and node.output.type is INT8 and weights.dtype == np.int8:
        convolve = vectorized.convolution(
            window, weights, bias, multiplier, offsets, node.clamp_range()
        )
        return lambda images, *_: convolve(images)
    sums = _sums(window, weights, offsets[0])
    finish = _finisher(node, bias, multiplier, wide, offsets[1])
    return lambda images, *_: finish(sums(images))


def _offsets(source: Tensor, output: Tensor) -> tuple[int, int]:
    """TFLM's 16x8 convolutions ignore zero points."""
    return (zero_point(source), zero_point(output)) if source.type is INT8 else (0, 0)


def _convolution(node: Node) -> Kernel:
    source, filters, output = node.input(0), node.input(1), node.output
    node.signature([source, filters, output], *_TYPES, _INT4_TYPES)
    shape, (channels, height, width, depth) = node.shaped(0, 4), node.shaped(1, 4)
    groups = shape[3] // depth
    require(
        shape[3] % depth == 0 and channels % groups == 0,
        f"filters of shape {list(filters.shape)} do not fit an input of {list(shape)}",
    )
    window = Window.of(node, shape, (height, width), dilated=True)
    node.produces((shape[0], *window.output, channels))
    is_float = source.type is FLOAT32
    multiplier = None if is_float else _channel_multiplier(source, filters, output, channels)
    weights, bias = node.values(1), _bias(node, 2, channels, INT64, INT32)
    if groups > 1:  # The same as one group whose filters are 0 on the others' channels.
        require(weights.size * groups <= 1 << 28, f"it has too many groups, {groups}")
        member = np.arange(channels)[:, None] * groups // channels == np.arange(shape[3]) // depth
        weights = np.tile(weights, groups) * member[:, None, None]
    wide, offsets = _has_wide_sums(node), _offsets(source, output)
    return _filter(node, window, weights, bias, multiplier, wide=wide, offsets=offsets)


def _depthwise_convolution(node: Node) -> Kernel:
    source, filters, output = node.input(0), node.input(1), node.output
    node.signature([source, filters, output], *_TYPES, _INT4_TYPES)
    shape, (count, height, width, channels) = node.shaped(0, 4), node.shaped(1, 4)
    repeats = node.option("depth_multiplier")
    require(
        count == 1 and channels == shape[3] * repeats,
        f"filters of shape {list(filters.shape)} do not fit an input of {list(shape)} "
        f"with depth multiplier {repeats}",
    )
    window = Window.of(node, (*shape[:3], channels), (height, width), dilated=True)
    node.produces((shape[0], *window.output, channels))
    is_float = source.type is FLOAT32
    multiplier = None if is_float else _channel_multiplier(source, filters, output, channels)
    weights, bias = node.values(1).transpose(3, 1, 2, 0), _bias(node, 2, channels, INT64)
    if shape[3] > 1:  # With one input channel it is an ordinary convolution, which is faster.
        weights = weights[..., 0]
    wide, offsets = source.type is INT16, _offsets(source, output)
    run = _filter(node, window, weights, bias, multiplier, wide=wide, offsets=offsets)
    if shape[3] == 1 or repeats == 1:
        return run
    return lambda images, *_: run(images.repeat(repeats, axis=-1))


def _fully_connected(node: Node) -> Kernel:
    source, matrix, output = node.input(0), node.input(1), node.output
    node.signature([source, matrix, output], *_TYPES, _INT4_TYPES)
    channels, depth = node.shaped(1, 2)
    require(
        output.shape[-1:] == (channels,) and source.count * channels == output.count * depth,
        f"weights of shape {[channels, depth]} do not lead from {list(source.shape)} "
        f"to {list(output.shape)}",
    )
    if node.option("weights_format"):
        raise refused("its weights are shuffled")
    multiplier, weights_offset, offsets = None, 0, (0, 0)
    if source.type is not FLOAT32:
        offsets = zero_point(source), zero_point(output)
        multiplier = _channel_multiplier(source, matrix, output, channels)
        if scales(matrix).size == 1:
            _check_bias_scale(node)
            weights_offset = zero_point(matrix)
        elif matrix.type is INT4:
            raise refused("its INT4 weights have a scale for each channel")
    weights, bias = node.values(1)[:, None, None], _bias(node, 2, channels, INT64, INT32)
    if weights_offset:
        weights = weights.astype(np.int16) - weights_offset
    wide = _has_wide_sums(node)
    return _filter(node, Window(), weights, bias, multiplier, wide=wide, offsets=offsets)


def _check_bias_scale(node: Node) -> None:
    if bias := node.operator.input(2):
        found = float(scales(bias)[0]) if bias.is_quantized else 0.0
        product = scale(node.input(0)) * scale(node.input(1))
        if abs(product - found) / scale(node.output) > 0.02:
            raise refused(f"its bias has scale {found:.4g} where {product:.4g} is due")


def _transposed_convolution(node: Node) -> Kernel:
    filters, source, output = node.input(1), node.input(2), node.output
    node.signature([source, filters, output], *_TYPES)
    shape, (channels, height, width, depth) = node.shaped(2, 4), node.shaped(1, 4)
    require(
        len(output.shape) == 4 and output.shape[::3] == (shape[0], channels) and shape[3] == depth,
        f"filters of shape {list(filters.shape)} do not lead from {list(shape)} "
        f"to {list(output.shape)}",
    )
    # The window of the convolution that this one reverses. The input may overhang it.
    window = Window.of(node, output.shape, (height, width))
    is_float = source.type is FLOAT32
    multiplier = None if is_float else _channel_multiplier(source, filters, output, channels)
    dtype: Any = np.float32 if is_float else np.float64
    offsets = _offsets(source, output)
    weights = node.values(1).astype(dtype)
    bias = _bias(node, 3, channels, INT64, INT16)
    finish = _finisher(node, bias, multiplier, source.type is INT16, offsets[1])
    down, across = window.stride

    def run(_shape: Array, _filters: Array, images: Array, *_: Array) -> Array:
        images = images.reshape(-1, *shape[1:]).astype(dtype) - offsets[0]
        total = np.zeros((len(images), *window.padded, channels), dtype)
        for y, x in np.ndindex(height, width):
            target = total[:, y::down, x::across][:, : shape[1], : shape[2]]
            seen = images[:, : target.shape[1], : target.shape[2]]
            target += np.tensordot(seen, weights[:, y, x].T, 1)
        return finish(window.interior(total))

    return run


def _batch_matmul(node: Node) -> Kernel:
    left, right, output = node.input(0), node.input(1), node.output
    kind = node.typed([left, right, output], FLOAT32, INT8, INT16)
    shapes = [node.shaped(position, 2, 3, 4, 5) for position in (0, 1)]
    flips = node.option("adj_x"), node.option("adj_y")
    (rows, depth), (other_depth, columns) = (
        shape[:-3:-1] if flip else shape[-2:] for shape, flip in zip(shapes, flips, strict=True)
    )
    require(depth == other_depth, f"it multiplies rows of {depth} by columns of {other_depth}")
    result = (*broadcast_shape([shape[:-2] for shape in shapes]), rows, columns)
    node.produces(result)
    multiplier, offsets = None, [0, 0, 0]
    if kind is not FLOAT32:
        symmetric_if_int16(left, right, output)
        multiplier = Multiplier(scale(left) * scale(right) / scale(output))
        offsets = [zero_point(tensor) for tensor in (left, right, output)]
    no_bias = np.zeros((), np.int64 if multiplier else np.float32)
    finish = _finisher(node, no_bias, multiplier, kind is INT16, offsets[2])

    def run(*operands: Array) -> Array:
        a, b = (
            with_rank(values.swapaxes(-1, -2) if flip else values, len(result)) - np.float64(offset)
            for values, flip, offset in zip(operands, flips, offsets, strict=False)
        )
        sums = a.astype(np.float64) @ b.astype(np.float64)
        return finish(sums if multiplier else sums.astype(np.float32))

    return run


BUILDERS: dict[str, Builder] = {
    "BATCH_MATMUL": _batch_matmul,
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _depthwise_convolution,
    "FULLY_CONNECTED": _fully_connected,
    "TRANSPOSE_CONV": _transposed_convolution,
}
