"""The content of our topology unit: the file with holes, and what fills each hole.

Keeping the file's own bytes, rather than a graph, is what brings back the very same file.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...schema.errors import TflpackError
from ...schema.nnr.bits import BitReader, damaged
from .tables import pack_table, read_table

SCALES = 0xFF  # In place of a tensor type: the hole takes the quantization unit's next vector.

_VERSION = 1
# `gap` counts the bytes kept since the hole before.
_HOLE = np.dtype(
    [
        ("gap", "<u4"),
        ("size", "<u4"),
        ("type", "u1"),
        ("centre", "u1"),
        ("subgraph", "<u4"),
        ("tensor", "<u4"),
    ]
)


@dataclass(frozen=True)
class Hole:
    start: int
    size: int
    type: int = SCALES
    centre: int = 0  # Taken from unsigned values, since the coder expects them to crowd around 0.
    subgraph: int = 0
    tensor: int = 0

    @property
    def ref_id(self) -> str:
        return ref_id_of(self.subgraph, self.tensor)


def ref_id_of(subgraph: int, tensor: int) -> str:
    return f"{subgraph}:{tensor}" if subgraph else str(tensor)


def cut(file: bytes, holes: Sequence[Hole]) -> bytes:
    """`holes` are in file order, and do not overlap."""
    rows, kept, end = [], [], 0
    for hole in holes:
        kept.append(file[end : hole.start])
        rows.append((len(kept[-1]), hole.size, hole.type, hole.centre, hole.subgraph, hole.tensor))
        end = hole.start + hole.size
    return b"".join([bytes([_VERSION]), pack_table(np.array(rows, _HOLE)), *kept, file[end:]])


def fill(skeleton: bytes, content_of: Callable[[Hole], bytes]) -> bytes:
    bits = BitReader(skeleton)
    if (version := bits.unsigned(8)) != _VERSION:
        raise TflpackError(f"its topology has version {version}, which is new. Upgrade tflpack.")
    file = bytearray()
    for gap, *fields in read_table(bits, _HOLE).tolist():
        file += bits.raw(gap)
        hole = Hole(len(file), *fields)
        file += content_of(hole)
        if len(file) != hole.start + hole.size:
            raise damaged(f"its units do not fill the {hole.size} bytes at {hole.start}")
    return bytes(file + bits.rest())
