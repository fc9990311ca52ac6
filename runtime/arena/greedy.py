"""TFLM's greedy memory planner.

Buffers with an offline offset go first. The others follow from the largest down, the later of
two equals first, each into the lowest gap that is free for its whole lifetime. The search is
quadratic in the number of buffers, so it is in C.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib
from .build import ALIGNMENT

ONLINE = -1


class Slot(NamedTuple):
    offset: int  # Or ONLINE, for the planner to choose.
    size: int
    first: int
    last: int


def place(slots: Sequence[Slot]) -> tuple[list[int], int]:
    """Return each slot's offset, and the bytes that they span together."""
    if not slots:
        return [], 0
    table = slot_table(slots)
    offsets, sizes = table[:, 0], table[:, 1]
    offsets = place_in_order(table, np.lexsort((-np.arange(len(slots)), -sizes, offsets == ONLINE)))
    return offsets.tolist(), int((offsets + sizes).max())


def slot_table(slots: Sequence[Slot]) -> Array:
    """Return one row for each slot, with its size padded."""
    table = np.array(slots, np.int64)
    table[:, 1] += -table[:, 1] % ALIGNMENT
    return table


def place_in_order(table: Array, order: Array) -> Array:
    """Return each row's offset when they take the lowest gap one after another."""
    ordered = table[order]
    lib.tflpack_place_greedily(
        ffi.from_buffer("tflpack_slot[]", ordered, require_writable=True),
        ffi.new("tflpack_slot[]", len(table)),
        len(table),
    )
    offsets = np.empty(len(table), np.int64)
    offsets[order] = ordered[:, 0]
    return offsets
