"""The unit that closes a model's bitstream. The draft itself detects no damage.

Its payload is a version byte, the CRC-32 of what it decodes to, and the CRC-32 of every byte of the
bitstream before that last field.
"""

import struct
import zlib
from dataclasses import dataclass
from typing import Self

from ...schema.errors import TflpackError
from ...schema.nnr.bits import damaged
from ...schema.nnr.parts import join
from ...schema.nnr.reader import read_stream
from ...schema.nnr.units import Opaque, StorageFormat, Topology, Unit, UnitType
from ...schema.nnr.writer import write_unit

_VERSION = 1
_FIELDS = struct.Struct("<BII")
_CRC_BYTES = 4


def seal(stream: bytes, decoded: bytes) -> bytes:
    unit = Opaque(UnitType.CHECKSUM, payload=_FIELDS.pack(_VERSION, zlib.crc32(decoded), 0))
    covered = stream + write_unit(unit)[:-_CRC_BYTES]
    return covered + zlib.crc32(covered).to_bytes(_CRC_BYTES, "little")


@dataclass(frozen=True)
class Sealed:
    """A bitstream whose own bytes have been checked."""

    units: list[Unit]  # Whole ones.
    crc32: int | None  # None if another tool wrote it.

    @classmethod
    def read(cls, stream: bytes) -> Self:
        stored = read_stream(stream)
        units = join(stored)
        return cls(units, _expected(stream, stored[-1]) if any(map(_is_ours, units)) else None)

    def check(self, decoded: bytes) -> None:
        if self.crc32 not in (None, zlib.crc32(decoded)):
            raise damaged("the decoded model does not match its checksum")


def _is_ours(unit: Unit) -> bool:
    if isinstance(unit, Opaque):
        return unit.type in (UnitType.CHECKSUM, UnitType.FACTORING, UnitType.TENSOR_FILE)
    return isinstance(unit, Topology) and unit.storage_format == StorageFormat.TFLITE


def _expected(stream: bytes, last: Unit) -> int:
    if not isinstance(last, Opaque) or last.type != UnitType.CHECKSUM:
        raise damaged("the bitstream does not end with its checksum unit")
    if zlib.crc32(stream[:-_CRC_BYTES]) != int.from_bytes(stream[-_CRC_BYTES:], "little"):
        raise damaged("the bitstream does not match its checksum")
    if len(last.payload) != _FIELDS.size or last.payload[0] != _VERSION:
        raise TflpackError("its checksum unit comes from a newer tflpack. Upgrade.")
    return int(_FIELDS.unpack(last.payload)[1])
