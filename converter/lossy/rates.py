"""What each level will cost in bits, for rate-aware rounding."""

import numpy as np

from ...schema.tensor_types import Array
from ..codecs.huffman import plain_lengths

# A level that is not in use yet would also need a table entry.
_NEW_LEVEL_BITS = 16


def bits_per_level(counts: Array, fractional: bool) -> Array:
    """Return each level's cost, given how often each is used. Huffman's are whole bits."""
    if fractional:
        return np.asarray(np.log2(counts.sum() / np.maximum(counts, 2.0**-4)))
    used = np.argsort(-counts, kind="stable")[: max(2, np.count_nonzero(counts))]
    lengths = np.zeros(counts.size)
    lengths[used] = plain_lengths(counts[used])
    return np.where(counts > 0, lengths, lengths.max() + _NEW_LEVEL_BITS)
