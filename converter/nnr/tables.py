"""Tables laid out for deflate: the number of rows, then byte 0 of every row, byte 1, and so on."""

from typing import Any

import numpy as np

from ...schema import limits
from ...schema.nnr.bits import BitReader
from ...schema.tensor_types import Array


def pack_table(rows: Array) -> bytes:
    return rows.size.to_bytes(4) + rows.view(np.uint8).reshape(-1, rows.itemsize).T.tobytes()


def read_table(bits: BitReader, row: np.dtype[Any]) -> Array:
    count = bits.unsigned(32)
    if row.itemsize > 4:  # Wider rows are entries, which are walked one by one.
        limits.ENTRIES.check(count)
    planes = np.frombuffer(bits.raw(count * row.itemsize), np.uint8).reshape(row.itemsize, count)
    return np.frombuffer(planes.T.tobytes(), row)
