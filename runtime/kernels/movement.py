"""Operators that reshape, cut, join or look up values without changing them."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...schema.errors import TflpackError
from ...schema.tensor_types import Array, TensorType
from .broadcasting import broadcast_shape, with_rank
from .node import (
    BOOL,
    FLOAT32,
    INT8,
    INT16,
    INT32,
    INT64,
    UINT8,
    Builder,
    Kernel,
    Node,
    axis_in,
    dtype_of,
    refused,
    require,
    same_quantization,
    same_samples,
    scale,
    symmetric_if_int16,
    zero_point,
)

_COMMON = FLOAT32, INT8, INT16, INT32
_ANY = *_COMMON, INT64, UINT8, BOOL, TensorType.UINT32, TensorType.UINT16, TensorType.UINT64
_MAX_JOINED = 10
_ALL = slice(None)


def _moved(node: Node, *types: TensorType, position: int = 0) -> tuple[int, ...]:
    """Return the shape of the input whose values the outputs get."""
    node.typed([node.input(position), *node.operator.outputs], *types)
    return node.input(position).shape


def _reshape(node: Node) -> Kernel:
    count, shape = math.prod(_moved(node, *_ANY)), node.output.shape
    require(count == node.output.count, f"its {count} values do not fill the shape {list(shape)}")
    return lambda x, *_: x


def _expand_dims(node: Node) -> Kernel:
    shape = _moved(node, FLOAT32, INT8, INT16)
    node.axis(1, len(shape) + 1, constant=True)
    return _reshape(node)


def _transpose(node: Node) -> Kernel:
    shape, order = _moved(node, FLOAT32, INT8, INT16), node.integers(1, constant=True)
    require(sorted(order) == list(range(len(shape))), f"{order} is no order of {len(shape)} axes")
    node.produces([shape[axis] for axis in order])
    return lambda x, *_: x.transpose(0, *(axis + 1 for axis in order))


def _reverse(node: Node) -> Kernel:
    shape = _moved(node, *_COMMON, INT64, UINT8, BOOL)
    axes = sorted(axis_in(axis, len(shape)) + 1 for axis in node.integers(1))
    if any(after != before + 1 for before, after in pairwise(axes)):
        raise refused("it reverses axes that are not adjacent")
    node.produces(shape)
    return lambda x, *_: np.flip(x, tuple(axes))


def _concatenate(node: Node) -> Kernel:
    inputs, output = node.inputs, node.output
    if len(inputs) > _MAX_JOINED:
        raise refused(f"it joins {len(inputs)} tensors, more than {_MAX_JOINED}")
    if node.option("fused_activation_function"):
        raise refused("it has a fused activation")
    if node.typed([*inputs, output], *_COMMON, INT64, BOOL) is INT8:
        same_quantization(*inputs, output)
    symmetric_if_int16(*inputs, output)
    axis, shape = axis_in(node.option("axis"), len(output.shape)), output.shape
    for each in inputs:
        fits = len(each.shape) == len(shape) and each.shape[:axis] == shape[:axis]
        require(fits and each.shape[axis + 1 :] == shape[axis + 1 :], "its inputs differ in shape")
    node.produces((*shape[:axis], sum(each.shape[axis] for each in inputs), *shape[axis + 1 :]))
    return lambda *parts: np.concatenate(same_samples(parts), axis + 1)


def _pack(node: Node) -> Kernel:
    inputs = node.inputs
    node.typed([*inputs, node.output], *_COMMON, INT64)
    require(len({each.shape for each in inputs}) == 1, "its inputs differ in shape")
    shape = inputs[0].shape
    axis = axis_in(node.option("axis"), len(shape) + 1)
    node.produces((*shape[:axis], len(inputs), *shape[axis:]))
    return lambda *parts: np.stack(same_samples(parts), axis + 1)


def _cut(node: Node, position: int, axis: int, sizes: Sequence[int]) -> Kernel:
    shape = _moved(node, *_COMMON, position=position)
    require(sum(sizes) == shape[axis], f"parts of {list(sizes)} do not add up to {shape[axis]}")
    node.produces(*[(*shape[:axis], size, *shape[axis + 1 :]) for size in sizes])
    cuts = [(*[_ALL] * (axis + 1), slice(*ends)) for ends in pairwise([0, *accumulate(sizes)])]
    return lambda *inputs: [inputs[position][cut] for cut in cuts]


def _split(node: Node, source: int, axis_input: int) -> Kernel:
    rank, outputs = len(node.input(source).shape), node.operator.outputs
    axis = node.axis(axis_input, rank, constant=True)
    require(all(len(each.shape) == rank for each in outputs), "its outputs differ in rank")
    return _cut(node, source, axis, [each.shape[axis] for each in outputs])


def _unpack(node: Node) -> Kernel:
    axis = axis_in(node.option("axis"), len(node.input(0).shape))
    return _cut(node, 0, axis, [1] * len(node.operator.outputs))


def _sliced(node: Node, cuts: Sequence[slice]) -> Kernel:
    shape = node.input(0).shape
    node.produces([len(range(size)[cut]) for size, cut in zip(shape, cuts, strict=True)])
    index = (_ALL, *cuts)
    return lambda x, *_: x[index]


def _slice(node: Node) -> Kernel:
    shape = _moved(node, *_COMMON, BOOL)
    starts, sizes = node.integers(1, wide=True), node.integers(2, wide=True)
    require(len(starts) == len(sizes) == len(shape), "it lacks a start and size for each axis")
    require(min(starts, default=0) >= 0, f"it starts at {starts}")
    pairs = zip(starts, sizes, strict=True)
    return _sliced(node, [slice(at, None if size == -1 else at + size) for at, size in pairs])


def _strided_slice(node: Node) -> Kernel:
    shape = _moved(node, *_COMMON, BOOL)
    starts, ends, steps = (node.integers(position, constant=True) for position in (1, 2, 3))
    if len(shape) > 4 or min(len(starts), len(ends), len(steps)) < len(shape):
        raise refused("it has over 4 axes, or lacks a start, end and stride for each")
    require(all(steps), "a stride is 0")
    cuts = []
    for axis, size in enumerate(shape):  # TFLM ignores the ellipsis and new-axis masks.
        start = None if node.option("begin_mask") >> axis & 1 else starts[axis]
        end = None if node.option("end_mask") >> axis & 1 else ends[axis]
        cut = slice(start, end, steps[axis])
        if node.option("shrink_axis_mask") >> axis & 1:
            first = cut.indices(size)[0]
            cut = slice(first, first + 1)
        cuts.append(cut)
    return _sliced(node, cuts)


def _inside(indices: Array, sizes: Any) -> Array:
    if ((indices < 0) | (indices >= sizes)).any():
        raise TflpackError(f"an index lies outside the length {sizes}. Check the input data.")
    return indices


def _take(blocks: Array, indices: Array) -> Array:
    """From [sample, batch, outer, rows, inner], pick the rows in [sample, batch, index]."""
    rows = _inside(indices, blocks.shape[3])[:, :, None, :]
    samples, batches, outer = (np.arange(size) for size in blocks.shape[:3])
    return blocks[samples[:, None, None, None], batches[:, None, None], outer[:, None], rows]


def _gather(node: Node) -> Kernel:
    shape, picks = _moved(node, FLOAT32, INT8), node.input(1)
    node.typed([picks], INT32)
    axis, shared = axis_in(node.option("axis"), len(shape)), node.option("batch_dims")
    shared += len(picks.shape) if shared < 0 else 0
    require(0 <= shared <= axis and shape[:shared] == picks.shape[:shared], "its batch axes differ")
    node.produces(shape[:axis] + picks.shape[shared:] + shape[axis + 1 :])
    parts = shape[:shared], shape[shared:axis], shape[axis : axis + 1], shape[axis + 1 :]
    blocks, count = [math.prod(part) for part in parts], math.prod(picks.shape[shared:])
    return lambda x, indices, *_: _take(
        x.reshape(len(x), *blocks), indices.reshape(len(indices), blocks[0], count)
    )


def _gather_nd(node: Node) -> Kernel:
    shape, picks = _moved(node, FLOAT32, INT8), node.shaped(1)
    node.typed([node.input(1)], INT32)
    require(picks[-1] <= len(shape), f"it has {picks[-1]} indices for {len(shape)} axes")
    node.produces(picks[:-1] + shape[picks[-1] :])

    def run(x: Array, indices: Array, *_: Array) -> Any:
        indices = _inside(indices.reshape(len(indices), -1, picks[-1]), shape[: picks[-1]])
        return x[(np.arange(len(x))[:, None], *np.moveaxis(indices, 2, 0))]

    return run


def _embedding_lookup(node: Node) -> Kernel:
    table, output = node.input(1), node.output
    node.typed([node.input(0)], INT32)
    node.signature([table, output], (FLOAT32, FLOAT32), (INT8, INT8), (INT8, FLOAT32))
    shape = node.shaped(1)
    node.produces(node.shaped(0, 1) + shape[1:])
    if table.type is not output.type and zero_point(table):
        raise refused("its table has a zero point other than 0")
    step = None if table.type is output.type else scale(table)

    def run(indices: Array, rows: Array, *_: Array) -> Array:
        found = _take(rows.reshape(len(rows), 1, 1, shape[0], -1), indices[:, None])
        return found if step is None else found.astype(np.float32) * step

    return run


def _update_slice(node: Node) -> Kernel:
    node.typed([node.input(0), node.input(1), node.output], *_COMMON)
    shape, part, starts = node.input(0).shape, node.input(1).shape, node.integers(2, wide=True)
    require(len(shape) == len(part) == len(starts), "its inputs differ in rank")
    node.produces(shape)
    index = [_ALL]
    for size, length, start in zip(shape, part, starts, strict=True):
        require(length <= size, f"an update of {list(part)} does not fit in {list(shape)}")
        first = min(max(start, 0), size - length)
        index.append(slice(first, first + length))

    def run(x: Array, update: Array, *_: Array) -> Array:
        result = same_samples([x, update])[0].copy()
        result[tuple(index)] = update
        return result

    return run


def _broadcast(node: Node, source: int, shape_input: int, types: Sequence[TensorType]) -> Kernel:
    shape = _moved(node, *types, position=source)
    target = tuple(node.integers(shape_input, constant=True, wide=True))
    node.produces(target)
    require(broadcast_shape([shape, target]) == target, f"{list(shape)} exceeds {list(target)}")
    return lambda *inputs: np.broadcast_to(
        with_rank(inputs[source], len(target)), (len(inputs[source]), *target)
    )


def _fixed(node: Node, values: Any) -> Kernel:
    result = np.asarray(values, dtype_of(node.output))[None]
    node.produces(result.shape[1:])
    result.flags.writeable = False
    return lambda *_: result


def _shape(node: Node) -> Kernel:
    node.typed([node.output], INT32)
    return _fixed(node, node.input(0).shape)


def _broadcast_args(node: Node) -> Kernel:
    node.typed([node.input(0), node.input(1), node.output], INT32, INT64)
    return _fixed(node, broadcast_shape([node.integers(at, wide=True) for at in (0, 1)]))


def _zeros_like(node: Node) -> Kernel:
    return _fixed(node, np.zeros(_moved(node, FLOAT32, INT8, INT32, INT64), np.int8))


BUILDERS: dict[str, Builder] = {
    "BROADCAST_ARGS": _broadcast_args,
    "BROADCAST_TO": partial(_broadcast, source=0, shape_input=1, types=_ANY),
    "CONCATENATION": _concatenate,
    "DYNAMIC_UPDATE_SLICE": _update_slice,
    "EMBEDDING_LOOKUP": _embedding_lookup,
    "EXPAND_DIMS": _expand_dims,
    "FILL": partial(_broadcast, source=1, shape_input=0, types=(FLOAT32, INT8, INT32)),
    "GATHER": _gather,
    "GATHER_ND": _gather_nd,
    "PACK": _pack,
    "RESHAPE": _reshape,
    "REVERSE_V2": _reverse,
    "SHAPE": _shape,
    "SLICE": _slice,
    "SPLIT": partial(_split, source=1, axis_input=0),
    "SPLIT_V": partial(_split, source=0, axis_input=2),
    "SQUEEZE": _reshape,
    "STRIDED_SLICE": _strided_slice,
    "TRANSPOSE": _transpose,
    "UNPACK": _unpack,
    "ZEROS_LIKE": _zeros_like,
}
