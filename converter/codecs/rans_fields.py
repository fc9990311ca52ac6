"""The bit fields of a rANS stream, least significant bit first."""

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib

# As tflpack_rans_field: `bits` bits, or an Exp-Golomb number of that order.
FIELD = np.dtype([("value", "u4"), ("bits", "u1"), ("is_number", "u1")], align=True)
_MOST_FIELD_BYTES = 6


class FieldWriter:
    def __init__(self) -> None:
        self._data = bytearray()
        self.bit_count = 0

    def bits(self, value: int, count: int) -> None:
        self.fields(np.array([(value, count, False)], FIELD))

    def number(self, value: int, order: int) -> None:
        self.fields(np.array([(value, order, True)], FIELD))

    def fields(self, fields: Array) -> None:
        self._data += bytes(_MOST_FIELD_BYTES * fields.size)
        self.bit_count = lib.tflpack_rans_pack(
            ffi.from_buffer("tflpack_rans_field[]", fields),
            fields.size,
            ffi.cast("uint8_t *", ffi.from_buffer(self._data)),
            self.bit_count,
        )
        self._data = self._data[: (self.bit_count + 7) // 8]

    def whole_bytes(self, data: bytes) -> None:
        """Append `data` from the next byte boundary on."""
        self._data += data
        self.bit_count = 8 * len(self._data)

    def getvalue(self) -> bytes:
        return bytes(self._data)


def fixed_fields(values: Array, bits: Array | int) -> Array:
    fields = np.zeros(values.shape, FIELD)
    fields["value"], fields["bits"] = values, bits
    return fields.reshape(-1)
