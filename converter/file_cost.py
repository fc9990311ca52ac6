"""The bytes that storing a tensor really adds to the file: tables, operators and padding too.

The constants are the sizes of the flatbuffer pieces that the writer emits.
"""

from collections.abc import Iterable
from typing import TypeVar

from ..schema.encoding import HEADER_BYTES, Encoded
from ..schema.flat_writer import BUFFER_ALIGNMENT
from ..schema.tensor_types import Array

_Size = TypeVar("_Size", int, Array)

_LIST_ENTRY = 4
_BUFFER_FRAME = 12  # The vector's length and the Buffer table, which fill its padding first.
_CARRIER_TENSOR = 28  # A Tensor table, its shape, and its entry in the subgraph's list.
_DECODE_OPERATOR = 40  # The table, its two index vectors, and its entry in the list.
_BUFFER_FIELD = 4  # A decoded tensor no longer names a buffer.
_DIRECT_OPTIONS = 16  # A direct layer's custom options, and the field that points at them.
_LUT_TENSOR = 20  # The metadata container's table, and its entry in the list.


def buffer_cost(size: _Size) -> _Size:
    padding = -(size + _BUFFER_FRAME) % BUFFER_ALIGNMENT
    cost: _Size = size + _BUFFER_FRAME + padding + _LIST_ENTRY
    return cost


def carrier_cost(size: _Size) -> _Size:
    """A stream or ancillary data in the decode container."""
    return buffer_cost(size) + _CARRIER_TENSOR


def reference_cost(consumers: int, container: str) -> int:
    """What one tensor needs to be decoded for its consumers, its encoding aside."""
    if container == "metadata":
        return _LUT_TENSOR
    return consumers * (_DECODE_OPERATOR + _LIST_ENTRY) - _LIST_ENTRY - _BUFFER_FIELD


def encodings_cost(encodings: Iterable[Encoded], container: str) -> int:
    """Equal streams and equal tables are stored once."""
    if container == "metadata":
        parts = {part for e in encodings for part in (e.stream, e.ancillary[HEADER_BYTES:])}
        return sum(buffer_cost(len(part)) for part in parts)
    # A header with no tables behind it is the same for many tensors, so it counts as free.
    parts = {
        part
        for encoded in encodings
        for part in (encoded.stream, encoded.ancillary)[
            : 1 + (len(encoded.ancillary) > HEADER_BYTES)
        ]
    }
    return sum(carrier_cost(len(part)) for part in parts)


def direct_cost(encodings: Iterable[Encoded], layers: int) -> int:
    """The weights of direct layers hold their streams themselves, and need no decode operator."""
    streams = {encoded.stream for encoded in encodings}
    return sum(buffer_cost(len(stream)) for stream in streams) + layers * _DIRECT_OPTIONS


def framing_cost(container: str) -> int:
    """What a tensor with one consumer costs beyond its stream and a share of some table."""
    return reference_cost(1, container) + (_CARRIER_TENSOR if container == "decode" else 0)
