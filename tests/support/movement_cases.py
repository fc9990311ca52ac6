"""Random single-operator models that move values about. Each case takes a `Draw`."""

from functools import partial

import numpy as np

from support import graphs
from support.drawing import integers, like, single


def moved(kind, source, others, shape, table=None, **options):
    return single(kind, [source, *others], [like(source, shape)], table, **options)


def with_axis(d, extra=0):
    """Return a tensor, an axis, and that axis as a model may write it."""
    shape = d.shape()
    axis = d.int(0, len(shape) + extra - 1)
    return d.tensor(shape), axis, axis - d.flag() * (len(shape) + extra)


def resized(shape, axis, size):
    return [*shape[:axis], size, *shape[axis + 1 :]]


def reshape(d):
    source = d.tensor(d.shape())
    return moved("RESHAPE", source, [integers(source.shape[::-1])], source.shape[::-1])


def squeeze(d):
    source = d.tensor([*d.shape(2), 1])
    return moved("SQUEEZE", source, [], [n for n in source.shape if n > 1], "SqueezeOptions")


def expand_dims(d):
    source, axis, given = with_axis(d, 1)
    return moved("EXPAND_DIMS", source, [integers(given)], np.insert(source.shape, axis, 1))


def transpose(d):
    source = d.tensor(d.shape(d.int(1, 5)))
    order = d.rng.permutation(len(source.shape))
    return moved("TRANSPOSE", source, [integers(order)], np.take(source.shape, order))


def reverse(d):
    source, _, given = with_axis(d)
    return moved("REVERSE_V2", source, [integers([given])], source.shape)


def concatenation(d):
    (source, axis, given), sizes = with_axis(d), d.shape()
    others = [d.maybe_constant(like(source, resized(source.shape, axis, n))) for n in sizes]
    shape = resized(source.shape, axis, source.shape[axis] + sum(sizes))
    return moved("CONCATENATION", source, others, shape, "ConcatenationOptions", axis=given)


def pack(d):
    (source, axis, given), count = with_axis(d, 1), d.int(1, 3)
    others = [d.maybe_constant(like(source, source.shape)) for _ in range(count - 1)]
    shape = np.insert(source.shape, axis, count)
    return moved("PACK", source, others, shape, "PackOptions", axis=given, values_count=count)


def unpack(d):
    source, axis, given = with_axis(d)
    outputs = [like(source, np.delete(source.shape, axis)) for _ in range(source.shape[axis])]
    return single("UNPACK", [source], outputs, "UnpackOptions", axis=given, num=len(outputs))


def split(even, d):
    source, axis, given = with_axis(d)
    sizes = [d.int(1, 3)] * d.int(1, 3) if even else d.shape()
    source = like(source, resized(source.shape, axis, sum(sizes)))
    outputs = [like(source, resized(source.shape, axis, size)) for size in sizes]
    if even:
        inputs = [integers(given), source]
        return single("SPLIT", inputs, outputs, "SplitOptions", num_splits=len(sizes))
    inputs = [source, integers(sizes), integers(given)]
    return single("SPLIT_V", inputs, outputs, "SplitVOptions", num_splits=len(sizes))


def cut(d):
    source, dtype = d.tensor(d.shape()), d.pick(np.int32, np.int64)
    starts = [d.int(0, size - 1) for size in source.shape]
    rests = np.subtract(source.shape, starts)
    sizes = [d.pick(-1, d.int(1, rest)) for rest in rests]
    shape = np.where(np.less(sizes, 0), rests, sizes)
    return moved("SLICE", source, [integers(starts, dtype), integers(sizes, dtype)], shape)


def strided_slice(d):
    source, parts, shape = d.tensor(d.shape(high=7)), [], []
    masks = {"begin_mask": 0, "end_mask": 0, "shrink_axis_mask": 0}
    for axis, size in enumerate(source.shape):
        if d.int(0, 4) == 0:
            masks["shrink_axis_mask"] |= 1 << axis
            parts.append((start := d.int(-size, size - 1), start + 1, 1))
            continue
        length = 0
        while not length:
            start, end, step = d.int(-8, 8), d.int(-8, 8), d.pick(1, 1, 2, -1, -3)
            free = d.flag(), d.flag()
            length = len(range(size)[None if free[0] else start : None if free[1] else end : step])
        masks["begin_mask"] |= free[0] << axis
        masks["end_mask"] |= free[1] << axis
        parts.append((start, end, step))
        shape.append(length)
    others = [integers(column) for column in zip(*parts, strict=True)]
    return moved("STRIDED_SLICE", source, others, shape, "StridedSliceOptions", **masks)


def gather(d):
    source, axis, given = with_axis(d)
    shared, shape = d.int(0, axis), source.shape
    picks = integers(d.rng.integers(0, shape[axis], [*shape[:shared], *d.shape(1)]))
    result = shape[:axis] + picks.shape[shared:] + shape[axis + 1 :]
    return moved("GATHER", source, [picks], result, "GatherOptions", axis=given, batch_dims=shared)


def gather_nd(d):
    source, axis, _ = with_axis(d)
    picks = integers(d.rng.integers(0, source.shape[: axis + 1], [3, axis + 1]))
    return moved("GATHER_ND", source, [picks], [3, *source.shape[axis + 1 :]])


def embedding_lookup(d):
    table = d.tensor(d.shape(d.int(2, 3)), zero_point=0)
    output = like(table, [4, *table.shape[1:]])
    output = d.pick(output, graphs.activation(output.shape, np.float32))
    picks = integers(d.rng.integers(0, table.shape[0], 4))
    return single("EMBEDDING_LOOKUP", [picks, table], [output])


def update_slice(d):
    source = d.tensor(d.shape())
    update = like(source, [d.int(1, size) for size in source.shape])
    starts = integers([d.int(-1, 4) for _ in source.shape])
    return moved("DYNAMIC_UPDATE_SLICE", source, [update, starts], source.shape)


def broadcast_to(d):
    shape = d.shape()
    source = d.tensor([d.pick(size, 1) for size in shape][d.int(0, len(shape) - 1) :])
    return moved("BROADCAST_TO", source, [integers(shape)], shape)


def broadcast_args(d):
    shape = d.shape()
    inputs = [integers(shape, d.dtype), integers([1], d.dtype)]
    return single("BROADCAST_ARGS", inputs, [graphs.activation([len(shape)], d.dtype)])


def fill(d):
    shape, value = d.shape(), d.tensor([])
    return single("FILL", [integers(shape), value], [like(value, shape)])


def shape_of(d):
    source = d.tensor(d.shape())
    output = graphs.activation([len(source.shape)], np.int32)
    return single("SHAPE", [source], [output], "ShapeOptions", out_type=2)


def zeros_like(d):
    source = d.tensor(d.shape())
    return moved("ZEROS_LIKE", source, [], source.shape)


def pad(kind, d):
    source = d.tensor(d.shape())
    margins = d.rng.integers(0, 3, (len(source.shape), 2))
    others = [integers(margins), *[d.maybe_constant(like(source, [1]))] * (kind == "PADV2")]
    return moved(kind, source, others, source.shape + margins.sum(1))


def mirror_pad(d):
    source, mode = d.tensor(d.shape()), d.int(0, 1)
    margins = np.array([[d.int(0, size - 1 + mode) for _ in "ab"] for size in source.shape])
    shape = source.shape + margins.sum(1)
    return moved("MIRROR_PAD", source, [integers(margins)], shape, "MirrorPadOptions", mode=mode)


def resize(kind, table, d):
    source, size = d.tensor(d.shape(4, 7)), d.shape(2, 15)
    options = d.pick({}, {"align_corners": True}, {"half_pixel_centers": True})
    shape = [source.shape[0], *size, source.shape[3]]
    return moved(kind, source, [integers(size)], shape, table, **options)


def blocks_of_depth(kind, table, d):
    (batch, height, width, depth), block = d.shape(4), d.int(1, 3)
    deep, wide = (
        [batch, height, width, depth * block**2],
        [batch, height * block, width * block, depth],
    )
    before, after = (deep, wide) if kind == "DEPTH_TO_SPACE" else (wide, deep)
    return moved(kind, d.tensor(before), [], after, table, block_size=block)


def blocks_of_batch(kind, d):
    (batch, depth), axes = d.shape(2, 3), d.int(1, 2)
    block, tiles = np.array(d.shape(axes, 3)), np.array(d.shape(axes)) + 2
    # TFLM pads from memory that it never set, so SPACE_TO_BATCH_ND's margins need another oracle.
    margins = d.rng.integers(0, 2, (axes, 2)) * (kind == "BATCH_TO_SPACE_ND")
    whole, split = (
        [batch, *(tiles * block - margins.sum(1)), depth],
        [batch * block.prod(), *tiles, depth],
    )
    before, after = (whole, split) if kind == "SPACE_TO_BATCH_ND" else (split, whole)
    return moved(kind, like(d.tensor([]), before), [integers(block), integers(margins)], after)


CASES = {
    "BATCH_TO_SPACE_ND": partial(blocks_of_batch, "BATCH_TO_SPACE_ND"),
    "BROADCAST_ARGS": broadcast_args,
    "BROADCAST_TO": broadcast_to,
    "CONCATENATION": concatenation,
    "DEPTH_TO_SPACE": partial(blocks_of_depth, "DEPTH_TO_SPACE", "DepthToSpaceOptions"),
    "DYNAMIC_UPDATE_SLICE": update_slice,
    "EMBEDDING_LOOKUP": embedding_lookup,
    "EXPAND_DIMS": expand_dims,
    "FILL": fill,
    "GATHER": gather,
    "GATHER_ND": gather_nd,
    "MIRROR_PAD": mirror_pad,
    "PACK": pack,
    "PAD": partial(pad, "PAD"),
    "PADV2": partial(pad, "PADV2"),
    "RESHAPE": reshape,
    "RESIZE_BILINEAR": partial(resize, "RESIZE_BILINEAR", "ResizeBilinearOptions"),
    "RESIZE_NEAREST_NEIGHBOR": partial(
        resize, "RESIZE_NEAREST_NEIGHBOR", "ResizeNearestNeighborOptions"
    ),
    "REVERSE_V2": reverse,
    "SHAPE": shape_of,
    "SLICE": cut,
    "SPACE_TO_BATCH_ND": partial(blocks_of_batch, "SPACE_TO_BATCH_ND"),
    "SPACE_TO_DEPTH": partial(blocks_of_depth, "SPACE_TO_DEPTH", "SpaceToDepthOptions"),
    "SPLIT": partial(split, True),
    "SPLIT_V": partial(split, False),
    "SQUEEZE": squeeze,
    "STRIDED_SLICE": strided_slice,
    "TRANSPOSE": transpose,
    "UNPACK": unpack,
    "ZEROS_LIKE": zeros_like,
}
