"""Sorting a matrix's rows and columns into classes that deserve their own models.

Channels differ in spread, and some are dead. This is a heuristic: lines are ranked by a score
and cut into groups, and then the neighbouring groups that differ least are merged, one pair at
a time. Floats see only the basic operations, so every host makes the same choices.
"""

from dataclasses import dataclass

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib

MAX_CLASSED_COLUMNS = 576  # The decoder lists a class's columns in its workspace.
_MAX_CLASSES = 8
_CUTS = 8

_SIGNED = np.arange(256).astype(np.int8).astype(np.int64)
_LOG_DISTANCE = np.array([int(16 * lib.tflpack_log2(1 + abs(d))) for d in _SIGNED.tolist()])
# Half octaves on each side of the centre: enough to tell models apart, and cheap to count.
_BANDS = np.sign(_SIGNED) * (_LOG_DISTANCE // 8)
_BAND_STARTS = np.flatnonzero(np.diff(_BANDS, prepend=-1))
# Ways to rank lines: by how alive they are, by their spread, and by their mean.
SCORES = (_LOG_DISTANCE, np.abs(_SIGNED), _SIGNED + 128)


@dataclass(frozen=True, eq=False)
class Classes:
    rows: Array  # Each row's class.
    columns: Array
    counts: Array  # A histogram for each row class and column class.
    saving: float  # Estimated bits, against a single model.


def map_bits(classes: int) -> int:
    """The bits that say which class a line has."""
    return 4 if classes > 4 else 2 if classes > 2 else classes - 1


def find_classes(matrix: Array, centre: int, score: Array, model_bits: int) -> Classes:
    """Return the classes that save most, when each model costs `model_bits`."""
    row_scores, column_scores = _score_lines(matrix, np.roll(score, centre))
    if matrix.shape[1] > MAX_CLASSED_COLUMNS:
        column_scores[:] = 0
    rows, columns = _groups(row_scores), _groups(column_scores)
    counts = _count(matrix, rows, columns)
    bands = np.add.reduceat(np.roll(counts, -centre, axis=2), _BAND_STARTS, axis=2)
    (row_starts, column_starts), saving = _merge(bands, matrix.shape, model_bits)
    return Classes(
        np.searchsorted(row_starts, rows, "right") - 1,
        np.searchsorted(column_starts, columns, "right") - 1,
        np.add.reduceat(np.add.reduceat(counts, row_starts, axis=0), column_starts, axis=1),
        saving,
    )


def _groups(scores: Array) -> Array:
    """Cut at even ranks, which follows the crowd, and at even scores, which isolates outliers."""
    ranked, steps = np.sort(scores), np.arange(_CUTS)
    by_rank = ranked[steps * ranked.size // _CUTS]
    by_score = ranked[0] + steps * (ranked[-1] - ranked[0]) // _CUTS
    groups = np.searchsorted(np.union1d(by_rank, by_score), scores)
    return np.asarray(np.cumsum(np.bincount(groups) > 0)[groups] - 1)


def _merge(bands: Array, lines: tuple[int, ...], model_bits: int) -> tuple[list[list[int]], float]:
    """Return the first group of each class, on both axes, and the bits that the classes save."""
    starts = [list(range(size)) for size in bands.shape[:2]]
    best, fewest = starts, float("inf")
    while True:
        each, sizes = _information(bands), bands.shape[:2]
        bits = int(each.sum()) + each.size * model_bits
        bits += sum(count * map_bits(size) for count, size in zip(lines, sizes, strict=True))
        if bits < fewest and max(sizes) <= _MAX_CLASSES:
            best, fewest = [list(firsts) for firsts in starts], bits
        if each.size == 1:
            return best, bits - fewest
        options = []
        for axis in (axis for axis in (0, 1) if sizes[axis] > 1):
            along, apart = bands.swapaxes(0, axis), each.swapaxes(0, axis)
            losses = (_information(along[:-1] + along[1:]) - apart[:-1] - apart[1:]).sum(axis=1)
            # The map shrinks in jumps; a smooth stand-in steers towards them. The models' price
            # is left out, as most of them will be merged away along the other axis anyway.
            spared = 1.5 * lines[axis] / (sizes[axis] - 0.5)
            options.append((int(losses.min()) - spared, axis, int(losses.argmin()) + 1))
        _, axis, merged = min(options)
        del starts[axis][merged]
        kept = [at for at in range(sizes[axis]) if at != merged]
        bands = np.add.reduceat(bands, kept, axis=axis)


def _information(counts: Array) -> Array:
    """Whole bits, as sums of floats would depend on the order that NumPy adds in."""
    bits = np.empty(counts.shape[:-1], np.int64)
    lib.tflpack_rans_information(
        ffi.from_buffer("int64_t[]", np.ascontiguousarray(counts)),
        bits.size,
        counts.shape[-1],
        ffi.from_buffer("int64_t[]", bits),
    )
    return bits


def _score_lines(matrix: Array, score: Array) -> tuple[Array, Array]:
    by_row, by_column = (np.zeros(size, np.int64) for size in matrix.shape)
    lib.tflpack_rans_score_lines(
        ffi.from_buffer("uint8_t[]", matrix),
        *matrix.shape,
        score.astype(np.uint8).tobytes(),
        ffi.from_buffer("int64_t[]", by_row),
        ffi.from_buffer("int64_t[]", by_column),
    )
    return by_row, by_column


def _count(matrix: Array, rows: Array, columns: Array) -> Array:
    counts = np.zeros((rows.max() + 1, columns.max() + 1, 256), np.int64)
    lib.tflpack_rans_count(
        ffi.from_buffer("uint8_t[]", matrix),
        *matrix.shape,
        ffi.from_buffer("uint32_t[]", (rows * counts[0].size).astype(np.uint32)),
        ffi.from_buffer("uint32_t[]", (columns * 256).astype(np.uint32)),
        ffi.from_buffer("int64_t[]", counts),
    )
    return counts
