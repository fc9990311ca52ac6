"""The opening of a cer or cser stream. docs/formats/cer.md has the rest."""

import struct
from dataclasses import dataclass
from typing import ClassVar

from .flat_reader import damaged

CODECS = ("cer", "cser")
MOST_VALUES = 256
_OPENING = struct.Struct("<IBB")


def bytes_for(largest: int) -> int:
    """Return the fewest whole bytes that hold every number up to `largest`."""
    return max(1, (largest.bit_length() + 7) // 8)


@dataclass(frozen=True)
class Opening:
    SIZE: ClassVar[int] = _OPENING.size  # The values follow.

    columns: int
    length_bytes: int  # Of a group's length.
    value_count: int

    @property
    def column_bytes(self) -> int:
        return bytes_for(self.columns - 1)

    def pack(self) -> bytes:
        return _OPENING.pack(self.columns, self.length_bytes, self.value_count - 1)

    @classmethod
    def unpack(cls, stream: bytes) -> "Opening":
        if len(stream) < _OPENING.size:
            raise damaged(f"a cer or cser stream has only {len(stream)} bytes")
        columns, length_bytes, last_value = _OPENING.unpack_from(stream)
        return cls(columns, length_bytes, last_value + 1)
