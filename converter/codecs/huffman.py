"""Huffman coding for TFLM's stock decoder.

The usual winner for int8 weights that were not binned. It cannot go below one bit a value,
and its tables take a little over one entry per distinct value, so small tensors do better by
sharing them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schema.encoding import HEADER_BYTES, Encoded, header
from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from .bit_packing import pack_codes
from .huffman_tables import TableShape
from .weights import Settings, Weights

_MAX_CODE_BITS = 24
# Covers our widest table, and the 16 bits that the HiFi 5 decoder reads ahead.
_LOOK_AHEAD_BITS = 16
_TRIES_WITHOUT_GAIN = 2
# With `wide_tables`, up to 1% of the plain bytes goes to halving the look-ups of TFLM's decoder.
_BYTES_PER_LOOK_UP = 0.01


@dataclass(frozen=True, eq=False)
class Code:
    symbols: Array  # Bit patterns, shortest code first.
    lengths: Array  # By bit pattern; 0 for those that have no code.
    shape: TableShape

    @property
    def entry_bytes(self) -> int:
        """TFLM takes 16-bit entries only for int8."""
        return 2 if self.lengths.size == 256 else 4

    @property
    def ancillary_bytes(self) -> int:
        return HEADER_BYTES + self.entry_bytes * self.shape.entries


def encode(weights: Weights, settings: Settings) -> Encoded:
    return encode_together([weights], settings)[0]


def encode_together(tensors: Sequence[Weights], settings: Settings) -> list[Encoded]:
    """Encode with one code, so that all the results have the same ancillary data."""
    if len({weights.values.dtype for weights in tensors}) > 1:
        raise TflpackError("INT8 and INT16 tensors cannot share a table. Give each type its own.")
    histogram = np.sum([weights.histogram for weights in tensors], axis=0)
    code = design_code(histogram)
    if "wide_tables" in settings:
        worth = histogram.sum() * _BYTES_PER_LOOK_UP / code.entry_bytes
        code = replace(code, shape=TableShape(code.lengths[code.symbols], worth))
    entries = code.shape.build(code.symbols, code.entry_bytes)
    layout = (code.shape.first_width - 1) << 4 | (code.entry_bytes == 4)
    ancillary = header("huffman", layout) + entries.tobytes()
    codes = np.zeros(code.lengths.size, np.uint32)
    codes[code.symbols] = code.shape.codes
    sizes = [int(stream_bytes(weights.histogram @ code.lengths)) for weights in tensors]
    return [
        Encoded(pack_codes(weights.patterns, codes, code.lengths, size), ancillary)
        for weights, size in zip(tensors, sizes, strict=True)
    ]


def stream_bytes(bits: Array) -> Array:
    """TFLM reads whole 32-bit words, past the last code."""
    return np.asarray((bits + _LOOK_AHEAD_BITS + 31) // 32 * 4)


def design_code(histogram: Array) -> Code:
    """Return the code that makes stream plus tables smallest.

    A lower limit on code length costs stream bits but evens out the tree, which saves table
    entries. So limits are tried from the longest down, each with its best table shape.
    """
    symbols = np.argsort(-histogram, kind="stable")
    # A lone symbol gets an unused sibling: codes of no bits are not promised to work.
    symbols = symbols[: max(2, np.count_nonzero(histogram))]
    counts = histogram[symbols]
    levels = _package_merge_levels(counts)
    best, best_bits, misses, limit = None, 0, 0, len(levels)
    while 1 << limit >= counts.size and misses < _TRIES_WITHOUT_GAIN:
        sorted_lengths = _limited_lengths(levels[:limit], counts.size)
        lengths = np.zeros(histogram.size, np.int64)
        lengths[symbols] = sorted_lengths
        code = Code(symbols, lengths, TableShape(sorted_lengths))
        bits = int(counts @ sorted_lengths) + 8 * code.ancillary_bytes
        misses += 1
        if best is None or bits < best_bits:
            best, best_bits, misses = code, bits, 0
        limit = int(sorted_lengths[-1]) - 1
    assert best is not None
    return best


def plain_lengths(counts: Array) -> Array:
    """Return Huffman's code lengths for two or more counts, largest first, whatever the tables."""
    return _limited_lengths(_package_merge_levels(counts), counts.size)


def _package_merge_levels(counts: Array) -> list[Array]:
    """Run package-merge (Larmore and Hirschberg), once for every length limit.

    Each level lists its items from the lightest up, as True for a symbol and False for a package.
    """
    leaves = counts[::-1]
    items, levels = leaves[:0], []
    for _ in range(min(_MAX_CODE_BITS, counts.size - 1)):
        pairs = items[: items.size // 2 * 2]
        merged = np.concatenate([leaves, pairs[::2] + pairs[1::2]])
        order = np.argsort(merged, kind="stable")
        items = merged[order]
        levels.append(order < leaves.size)
    return levels


def _limited_lengths(levels: list[Array], symbols: int) -> Array:
    """Return optimal code lengths of at most len(levels) bits, shortest first."""
    lengths = np.zeros(symbols, np.int64)
    taken = 2 * symbols - 2
    for is_symbol in reversed(levels):
        rarest = int(np.count_nonzero(is_symbol[:taken]))
        lengths[symbols - rarest :] += 1
        taken = 2 * (taken - rarest)
    return lengths
