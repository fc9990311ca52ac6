"""Symbols to a bitstring."""

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib


def pack_codes(symbols: Array, codes: Array, lengths: Array, size: int) -> bytes:
    """Return `size` bytes that start with the symbols' codes, most significant bit first.

    `codes` and `lengths` are indexed by symbol, and `size` must hold them all.
    """
    stream = bytearray(size)
    lib.tflpack_pack_codes(
        ffi.from_buffer("uint16_t[]", np.ascontiguousarray(symbols, np.uint16)),
        symbols.size,
        ffi.from_buffer("uint32_t[]", np.ascontiguousarray(codes, np.uint32)),
        ffi.from_buffer("uint8_t[]", np.ascontiguousarray(lengths, np.uint8)),
        ffi.from_buffer("uint8_t[]", stream),
    )
    return bytes(stream)


def pack_fixed(indices: Array, width: int) -> bytes:
    codes = np.arange(1 << width)
    return pack_codes(indices, codes, np.full_like(codes, width), (indices.size * width + 7) // 8)
