"""Element types of tensors, numbered as in the .tflite schema."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class TensorType(IntEnum):
    FLOAT32 = 0
    FLOAT16 = 1
    INT32 = 2
    UINT8 = 3
    INT64 = 4
    STRING = 5
    BOOL = 6
    INT16 = 7
    COMPLEX64 = 8
    INT8 = 9
    FLOAT64 = 10
    COMPLEX128 = 11
    UINT64 = 12
    RESOURCE = 13
    VARIANT = 14
    UINT32 = 15
    UINT16 = 16
    INT4 = 17
    BFLOAT16 = 18
    INT2 = 19
    UINT4 = 20
    FLOAT8_E4M3FN = 21
    FLOAT8_E5M2 = 22

    @property
    def dtype(self) -> np.dtype[Any] | None:
        """The NumPy type with the same bytes, if there is one."""
        return _DTYPES.get(self)

    @property
    def bits(self) -> int | None:
        """Bits per stored element; None for strings, resources and variants."""
        return _DTYPES[self].itemsize * 8 if self in _DTYPES else _OTHER_BITS.get(self)

    @classmethod
    def of(cls, dtype: np.dtype[Any]) -> "TensorType":
        return cls[dtype.name.upper()]


_OTHER_BITS = {
    TensorType.INT2: 2,
    TensorType.INT4: 4,
    TensorType.UINT4: 4,
    TensorType.FLOAT8_E4M3FN: 8,
    TensorType.FLOAT8_E5M2: 8,
    TensorType.BFLOAT16: 16,
}
_UNSIZED = (TensorType.STRING, TensorType.RESOURCE, TensorType.VARIANT)
_DTYPES: dict[TensorType, np.dtype[Any]] = {
    kind: np.dtype(kind.name.lower())
    for kind in TensorType
    if kind not in _OTHER_BITS and kind not in _UNSIZED
}
