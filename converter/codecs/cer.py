"""Compressed entropy rows and compressed shared elements rows (Wiedemann, Müller and Samek).

Each row lists the columns at which each of its values stands, except the tensor's most frequent
value. In cer the groups follow one order of values; in cser each group names its value. Entropy
coders are nearly always smaller. These pay because a layer can run on them without decoding.
"""

from dataclasses import dataclass

import numpy as np

from ...schema.cer import MOST_VALUES, Opening, bytes_for
from ...schema.encoding import Encoded, header
from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from .weights import Settings, Weights


@dataclass(frozen=True)
class Arrays:
    """A matrix as the paper has it. The stream holds the differences of the two pointer arrays."""

    values: Array  # Ω. The first is the most frequent, and has no columns.
    columns: Array  # colI
    group_starts: Array  # ΩPtr, into `columns`.
    row_starts: Array  # rowPtr, into `group_starts`.
    value_indices: Array | None = None  # ΩI, in cser only.


def encode_cer(weights: Weights, settings: Settings) -> Encoded:
    return Encoded(_stream(cer_arrays(weights), _row_length(weights)), header("cer"))


def encode_cser(weights: Weights, settings: Settings) -> Encoded:
    return Encoded(_stream(cser_arrays(weights), _row_length(weights)), header("cser"))


def fewest_bytes(weights: Weights) -> int:
    """Return a size that no stream is under: its columns, and a byte for each filled group."""
    if weights.values.itemsize > 1 or not weights.values.size:
        return 0
    rows = np.sort(weights.patterns.reshape(-1, _row_length(weights)), kind="stable")
    listed = rows.size - int(weights.histogram.max())
    changes = int(np.count_nonzero(rows[:, 1:] != rows[:, :-1]))
    return listed * bytes_for(rows.shape[1] - 1) + changes


def cer_arrays(weights: Weights) -> Arrays:
    values, columns, lengths = _grouped(weights)
    # A row has a group for every value up to its rarest, even if that group is empty.
    kept = np.logical_or.accumulate(lengths[:, ::-1] > 0, axis=1)[:, ::-1]
    return Arrays(values, columns, _starts(lengths[kept]), _starts(kept.sum(axis=1)))


def cser_arrays(weights: Weights) -> Arrays:
    values, columns, lengths = _grouped(weights)
    kept, order = lengths > 0, np.argsort(values[1:], kind="stable")
    return Arrays(
        np.concatenate([values[:1], values[1:][order]]),
        columns,
        _starts(lengths[kept]),
        _starts(kept.sum(axis=1)),
        1 + np.argsort(order)[np.nonzero(kept)[1]],
    )


def _row_length(weights: Weights) -> int:
    """A row is one output channel's weights. A depthwise filter has those on its last axis."""
    shape = weights.values.shape or (1,)
    return int(weights.values.size // shape[0] if len(shape) > 1 and shape[0] > 1 else shape[-1])


def _grouped(weights: Weights) -> tuple[Array, Array, Array]:
    """Return the values by falling frequency, colI, and each row's count of all but the first."""
    if weights.values.itemsize == 1:
        patterns = np.flatnonzero(weights.histogram).astype(np.uint8)
        counts = weights.histogram[patterns]
    else:
        patterns, counts = np.unique(weights.patterns, return_counts=True)
    if not 0 < patterns.size <= MOST_VALUES:
        raise TflpackError(
            f"it has {patterns.size} distinct values, and cer and cser hold 1 to {MOST_VALUES}. "
            "Use another codec."
        )
    order = np.argsort(-counts, kind="stable")
    rank_of = np.argsort(order).astype(np.uint8)
    kept = np.flatnonzero(weights.patterns != patterns[order[0]])
    rows, columns = np.divmod(kept, _row_length(weights))
    ranks = rank_of[np.searchsorted(patterns, weights.patterns[kept])]
    groups = rows * (patterns.size - 1) + ranks - 1
    shape = weights.values.size // _row_length(weights), patterns.size - 1
    return (
        patterns[order].view(weights.values.dtype),
        columns[np.argsort(groups, kind="stable")],
        np.bincount(groups, minlength=shape[0] * shape[1]).reshape(shape),
    )


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)])


def _stream(arrays: Arrays, row_length: int) -> bytes:
    """Interleave the arrays in the order in which a dot product reads them."""
    lengths, groups = np.diff(arrays.group_starts), np.diff(arrays.row_starts)
    opening = Opening(row_length, bytes_for(int(lengths.max(initial=0))), arrays.values.size)
    named = int(arrays.value_indices is not None)
    group_bytes, column_bytes = named + opening.length_bytes, opening.column_bytes
    # Where each group would start without the rows' own bytes, and then with them.
    bare = np.arange(lengths.size + 1) * group_bytes + arrays.group_starts * column_bytes
    group_at = bare[:-1] + np.repeat(np.arange(1, groups.size + 1), groups)
    body = np.empty(bare[-1] + groups.size, np.uint8)

    def put(positions: Array, numbers: Array, width: int) -> None:
        for byte in range(width):
            body[positions + byte] = numbers >> 8 * byte & 0xFF

    put(bare[arrays.row_starts[:-1]] + np.arange(groups.size), groups, 1)
    if arrays.value_indices is not None:
        put(group_at, arrays.value_indices, 1)
    put(group_at + named, lengths, opening.length_bytes)
    skipped = np.repeat(group_at + group_bytes - arrays.group_starts[:-1] * column_bytes, lengths)
    put(skipped + np.arange(skipped.size) * column_bytes, arrays.columns, column_bytes)
    return opening.pack() + arrays.values.tobytes() + body.tobytes()
