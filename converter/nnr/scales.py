"""The content of our quantization unit: a model's vectors of per-channel floats, to the bit.

Most are one vector times a number: a bias's scales follow its filter's, and old converters add
minimums and maximums. Those are sent as their difference from that product, which deflates to
little. Bytes of the same significance are grouped, so that exponents deflate too.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...schema.nnr.bits import BitReader, damaged
from ...schema.tensor_types import Array
from .tables import pack_table, read_table

MIN_LENGTH = 4  # Shorter vectors cost less where they are.

# `back` counts vectors back to the one that is multiplied; 0 means that there is none.
_VECTOR = np.dtype([("length", "<u4"), ("back", "<u4"), ("factor", "<f4")])
_WORD = np.dtype([("bits", "<i4")])
_CANDIDATES = 64
_TOLERANCE = 1e-6


def pack_scales(vectors: Sequence[Array]) -> bytes:
    table = np.zeros(len(vectors), _VECTOR)
    alike: dict[int, list[int]] = defaultdict(list)
    own, differences = [np.zeros(0, "<i4")], [np.zeros(0, "<i4")]
    for index, vector in enumerate(vectors):
        table["length"][index] = vector.size
        for base in alike[vector.size][-_CANDIDATES:]:
            if (factor := _factor(vector, vectors[base])) is not None:
                table[index] = vector.size, index - base, factor
                difference = vector.view("<i4") - _product(vectors[base], factor)
                differences.append(difference << 1 ^ difference >> 31)
                break
        else:
            alike[vector.size].append(index)
            own.append(vector.view("<i4"))
    words = (np.concatenate(group).view(_WORD) for group in (own, differences))
    return b"".join(map(pack_table, (table, *words)))


def unpack_scales(content: bytes) -> list[bytes]:
    bits = BitReader(content)
    table = read_table(bits, _VECTOR)
    groups = [read_table(bits, _WORD)["bits"] for _ in range(2)]
    vectors: list[Array] = []
    for length, back, factor in table.tolist():
        words, groups[back > 0] = np.split(groups[back > 0], [length])
        if words.size != length or back > len(vectors) or (back and vectors[-back].size != length):
            raise damaged("its quantization unit does not add up")
        if back:
            difference = (words >> 1 & 0x7FFFFFFF) ^ -(words & 1)
            words = difference + _product(vectors[-back].view("<f4"), factor)
        vectors.append(words)
    return [vector.tobytes() for vector in vectors]


def _factor(vector: Array, base: Array) -> float | None:
    """Return the number that takes `base` to nearly `vector`, if there is one."""
    with np.errstate(all="ignore"):
        ratios = vector.astype(np.float64) / base
        factor = float(np.float32(ratios.mean()))
        # Hosts differ in what they make of subnormal numbers.
        normal = np.abs(np.r_[base, vector, factor]).min() >= 2 * np.finfo(np.float32).tiny
        return factor if normal and np.abs(ratios / factor - 1).max() < _TOLERANCE else None


def _product(base: Array, factor: float) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(base * np.float32(factor)).view("<i4")
