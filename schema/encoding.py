"""What a codec makes of one tensor, and what its decoder is told about that tensor.

Ancillary data opens with a 16-byte header: decode type, version 1, two reserved bytes, codec
version, then the codec's own fields. Its tables follow. See docs/formats.md.
"""

from dataclasses import dataclass

import numpy as np

from .errors import TflpackError
from .graph import Tensor
from .tensor_types import Array

HEADER_BYTES = 16
_WORKSPACE_AT = 12
DECODE_TYPES = {
    "lut": 0,
    "huffman": 1,
    "prune": 2,
    "rans": 128,
    "cabac": 129,
    "apc": 130,
    "cer": 131,
    "cser": 132,
    "rans-fragments": 133,
}
STOCK_CODECS = ("lut", "huffman", "prune")  # Those that TFLM's own TFLM_DECODE runs.

LUT_MAX_BITS = 7
LUT_ONE_TABLE = 15  # In the header's axis field.


@dataclass(frozen=True)
class Encoded:
    stream: bytes
    ancillary: bytes

    @property
    def codec(self) -> str:
        if len(self.ancillary) < HEADER_BYTES:
            raise TflpackError(
                f"its decode header has {len(self.ancillary)} bytes of {HEADER_BYTES}. "
                "Compress the original model again."
            )
        for name, number in DECODE_TYPES.items():
            if number == self.ancillary[0]:
                return name
        raise TflpackError(
            f"it uses decode type {self.ancillary[0]}, which tflpack does not know. "
            "Upgrade tflpack, or start from the uncompressed model."
        )

    @property
    def workspace_bytes(self) -> int:
        """The RAM that its decoder must be lent. TFLM's own codecs need none."""
        if self.codec in STOCK_CODECS:
            return 0
        return int.from_bytes(self.ancillary[_WORKSPACE_AT:HEADER_BYTES], "little")


def header(codec: str, *fields: int, version: int = 1, workspace_bytes: int = 0) -> bytes:
    """Return a codec's header, with up to seven `fields` from byte 5 on."""
    start = bytes([DECODE_TYPES[codec], 1, 0, 0, version, *fields]).ljust(_WORKSPACE_AT, b"\0")
    return start + workspace_bytes.to_bytes(4, "little")


@dataclass(frozen=True)
class LutHeader:
    index_bits: int
    axis: int  # Or LUT_ONE_TABLE. TFLM ignores it, and goes by the tensor's quantization.
    stride: int  # Elements from one channel's table to the next; 0 shares a single table.

    def pack(self) -> bytes:
        return header("lut", self.axis << 4 | self.index_bits, self.stride)

    @classmethod
    def unpack(cls, ancillary: bytes) -> "LutHeader":
        return cls(index_bits=ancillary[5] & 7, axis=ancillary[5] >> 4, stride=ancillary[6])


@dataclass(frozen=True, eq=False)
class Channels:
    """How TFLM's LUT and prune decoders divide a tensor, which follows its quantization."""

    count: int
    last: bool  # Channels lie along the last axis rather than the first.
    zero_points: Array  # One per channel.

    def rows(self, values: Array) -> Array:
        """View a tensor's values as one row per channel."""
        return values.reshape(-1, self.count).T if self.last else values.reshape(self.count, -1)


ONE_CHANNEL = Channels(1, False, np.zeros(1, np.int64))


def channels_of(tensor: Tensor) -> Channels:
    q = tensor.quantization
    if q is None or not tensor.is_quantized:
        return ONE_CHANNEL
    count = q.scale.size
    last = count > 1 and q.axis == len(tensor.shape) - 1
    if (q.axis != 0 and not last) or (count > 1 and tensor.shape[q.axis :][:1] != (count,)):
        raise TflpackError(
            f"its {count} scales lie along axis {q.axis} of shape {list(tensor.shape)}, and TFLM "
            "decodes channels only along the whole first or last axis. Use huffman, or no codec."
        )
    zero_points = q.zero_point if q.zero_point.size == count else q.zero_point[:1].repeat(count)
    return Channels(count, last, zero_points)
