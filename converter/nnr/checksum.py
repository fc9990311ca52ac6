"""The unit that closes a model's bitstream. The draft itself detects no damage.

Its payload is a version byte, the CRC-32 of the .tflite file, and the CRC-32 of every byte of the
bitstream before that last field.
"""

import struct
import zlib
from collections.abc import Sequence

from ...schema.errors import TflpackError
from ...schema.nnr.bits import damaged
from ...schema.nnr.units import Opaque, Unit, UnitType
from ...schema.nnr.writer import write_unit

_VERSION = 1
_FIELDS = struct.Struct("<BII")
_CRC_BYTES = 4


def seal(stream: bytes, file: bytes) -> bytes:
    unit = Opaque(UnitType.CHECKSUM, payload=_FIELDS.pack(_VERSION, zlib.crc32(file), 0))
    covered = stream + write_unit(unit)[:-_CRC_BYTES]
    return covered + zlib.crc32(covered).to_bytes(_CRC_BYTES, "little")


def check_seal(stream: bytes, units: Sequence[Unit]) -> int:
    """Check the bitstream, whose units are given, and return the CRC-32 that its file must have."""
    last = units[-1]
    if not isinstance(last, Opaque) or last.type != UnitType.CHECKSUM:
        raise damaged("the bitstream does not end with its checksum unit")
    if zlib.crc32(stream[:-_CRC_BYTES]) != int.from_bytes(stream[-_CRC_BYTES:], "little"):
        raise damaged("the bitstream does not match its checksum")
    if len(last.payload) != _FIELDS.size or last.payload[0] != _VERSION:
        raise TflpackError("its checksum unit comes from a newer tflpack. Upgrade.")
    return int(_FIELDS.unpack(last.payload)[1])
