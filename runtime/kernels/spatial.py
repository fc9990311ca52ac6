"""Operators that pad, resize or rearrange images."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...schema.tensor_types import Array
from .fixed_point import shift_right
from .node import (
    FLOAT32,
    INT8,
    INT16,
    INT32,
    Builder,
    Kernel,
    Node,
    refused,
    require,
    round_away,
    same_quantization,
    zero_point,
)

_Margins = list[tuple[int, int]]


def _margins(values: Sequence[int], axes: int) -> _Margins:
    fits = len(values) == 2 * axes and min(values, default=0) >= 0
    require(fits, f"{list(values)} are not margins for {axes} axes")
    return list(zip(values[::2], values[1::2], strict=True))


def _grown(shape: Sequence[int], margins: _Margins) -> list[int]:
    return [size + sum(margin) for size, margin in zip(shape, margins, strict=True)]


def _padded(x: Array, margins: _Margins, border: Any) -> Array:
    shape = x.shape[1:]
    result = np.full((len(x), *_grown(shape, margins)), border, x.dtype)
    inner = (slice(at, at + size) for (at, _), size in zip(margins, shape, strict=True))
    result[(slice(None), *inner)] = x
    return result


def _pad(node: Node) -> Kernel:
    source, output, given = node.input(0), node.output, node.operator.input(2)
    kind = node.typed([source, output, given or output], FLOAT32, INT8, INT16, INT32)
    margins = _margins(node.integers(1, constant=True), len(source.shape))
    node.produces(_grown(source.shape, margins))
    border: Any = zero_point(output) if kind is INT8 else 0
    if given:
        require(given.count == 1, f"it has {given.count} padding values")
        if kind is INT8:
            same_quantization(given, output)
        border = node.values(2).item()
    return lambda x, *_: _padded(x, margins, border)


def _mirror_pad(node: Node) -> Kernel:
    node.typed([node.input(0), node.output], FLOAT32, INT8)
    shape = node.shaped(0)
    margins = _margins(node.integers(1, wide=True), len(shape))
    node.produces(_grown(shape, margins))
    mode: Any = "symmetric" if node.option("mode") else "reflect"
    for size, margin in zip(shape, margins, strict=True):
        require(max(margin) <= size - (mode == "reflect"), f"it mirrors {max(margin)} of {size}")
    return lambda x, *_: np.pad(x, [(0, 0), *margins], mode)


def _resized(node: Node) -> list[tuple[int, int, Any]]:
    """Return the input length, output length and step between outputs, down and across."""
    shape, size = node.shaped(0, 4), node.integers(1, constant=True)
    require(len(size) == 2 and min(size) > 0, f"{size} is not a height and width")
    node.produces((shape[0], *size, shape[3]))
    corners = bool(node.option("align_corners"))
    return [
        (old, new, (old - 1, new - 1) if corners and new > 1 else (old, new))
        for old, new in zip(shape[1:3], size, strict=True)
    ]


def _resize_nearest(node: Node) -> Kernel:
    node.typed([node.input(0), node.output], FLOAT32, INT8, INT16)
    centre = np.float32(0.5 if node.option("half_pixel_centers") else 0)
    nearest = round_away if node.option("align_corners") else np.floor
    rows, columns = (
        nearest((np.arange(new, dtype=np.float32) + centre) * np.float32(step[0] / step[1]))
        .astype(np.intp)
        .clip(0, old - 1)
        for old, new, step in _resized(node)
    )
    return lambda x, *_: x.take(columns, 3).take(rows, 2)


def _resize_bilinear(node: Node) -> Kernel:
    is_float = node.typed([node.input(0), node.output], FLOAT32, INT8) is FLOAT32
    centred = bool(node.option("half_pixel_centers"))
    if centred and node.option("align_corners"):
        raise refused("it has both half_pixel_centers and align_corners")

    def neighbours(old: int, new: int, step: tuple[int, int]) -> list[tuple[Array, Array]]:
        """Return the two inputs beside each output, with their weights; integer ones of 1024."""
        at: Array
        if is_float:
            one, half = 1, np.float32(centred / 2)
            at = (np.arange(new, dtype=np.float32) + half) * np.float32(step[0] / step[1]) - half
        else:
            one, stride = 1024, (1024 * step[0] + step[1] // 2) // step[1]
            at = np.arange(new) * stride + centred * (stride // 2 - 512)
        below, above = (edge(at / one).clip(0, old - 1) for edge in (np.floor, np.ceil))
        weight = (at - below * one).astype(at.dtype)
        return [(below.astype(np.intp), one - weight), (above.astype(np.intp), weight)]

    down, across = (neighbours(*axis) for axis in _resized(node))

    def run(x: Array, *_: Array) -> Any:
        total = sum(
            x.take(rows, 2).take(columns, 3) * row_weight[:, None, None] * column_weight[:, None]
            for columns, column_weight in across
            for rows, row_weight in down
        )
        return total if is_float else shift_right(total, 20).astype(np.int8)

    return run


def _block_size(node: Node) -> tuple[tuple[int, ...], int]:
    node.typed([node.input(0), node.output], FLOAT32, INT8)
    block = node.option("block_size")
    require(block > 0, f"its block size is {block}")
    return node.shaped(0, 4), block


def _depth_to_space(node: Node) -> Kernel:
    (batch, height, width, depth), block = _block_size(node)
    require(depth % block**2 == 0, f"{depth} channels do not fill blocks of {block}")
    node.produces((batch, height * block, width * block, depth // block**2))
    return lambda x, *_: x.reshape(-1, width, block, depth // block).swapaxes(1, 2)


def _space_to_depth(node: Node) -> Kernel:
    (batch, height, width, depth), block = _block_size(node)
    require(height % block == width % block == 0, f"its image does not fill blocks of {block}")
    node.produces((batch, height // block, width // block, depth * block**2))
    return lambda x, *_: x.reshape(-1, block, width // block, depth * block).swapaxes(1, 2)


def _blocks(node: Node) -> tuple[tuple[int, ...], list[int], _Margins]:
    """Return the input's shape, the block and the margins. A sequence is an image 1 wide."""
    node.typed([node.input(0), node.output], FLOAT32, INT8)
    shape, block = node.shaped(0, 3, 4), node.integers(1)
    require(len(block) == len(shape) - 2 and min(block) > 0, f"{block} is not a block shape")
    margins = _margins(node.integers(2), len(block))
    if len(shape) == 4:
        return shape, block, margins
    return (*shape[:2], 1, shape[2]), [*block, 1], [*margins, (0, 0)]


def _space_to_batch(node: Node) -> Kernel:
    shape, (down, across), margins = _blocks(node)
    margins = [(0, 0), *margins, (0, 0)]
    batch, height, width, depth = _grown(shape, margins)
    require(height % down == width % across == 0, "its padded image does not fill the blocks")
    node.produces((batch * down * across, height // down, width // across, depth))
    split = -1, batch, height // down, down, width // across, across, depth
    border = zero_point(node.output) if node.output.type is INT8 else 0

    def run(x: Array, *_: Array) -> Array:
        padded = _padded(x.reshape(-1, *shape), margins, border)
        return padded.reshape(split).transpose(0, 3, 5, 1, 2, 4, 6)

    return run


def _batch_to_space(node: Node) -> Kernel:
    (count, height, width, depth), block, ((top, bottom), (left, right)) = _blocks(node)
    batch, rest = divmod(count, math.prod(block))
    require(rest == 0, f"{count} images do not fill blocks of {block}")
    rows, columns = height * block[0], width * block[1]
    node.produces((batch, rows - top - bottom, columns - left - right, depth))

    def run(x: Array, *_: Array) -> Array:
        woven = x.reshape(-1, *block, batch, height, width, depth).transpose(0, 3, 4, 1, 5, 2, 6)
        return woven.reshape(-1, rows, columns, depth)[
            :, top : rows - bottom, left : columns - right
        ]

    return run


BUILDERS: dict[str, Builder] = {
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "DEPTH_TO_SPACE": _depth_to_space,
    "MIRROR_PAD": _mirror_pad,
    "PAD": _pad,
    "PADV2": _pad,
    "RESIZE_BILINEAR": _resize_bilinear,
    "RESIZE_NEAREST_NEIGHBOR": _resize_nearest,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPACE_TO_DEPTH": _space_to_depth,
}
