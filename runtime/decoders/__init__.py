"""The firmware's C decoders, called from the host."""

from typing import Any

import numpy as np

from ...schema import limits
from ...schema.encoding import ONE_CHANNEL, Channels, Encoded, channels_of
from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.tensor_types import Array, TensorType
from ..aligned import aligned_bytes
from ._native import ffi, lib

_ALIGNMENT = 8
_ALL_TYPES = (
    TensorType.FLOAT32,
    TensorType.INT8,
    TensorType.INT16,
    TensorType.INT32,
    TensorType.INT64,
    TensorType.BOOL,
)
ELEMENT_TYPES: dict[str, tuple[TensorType, ...]] = {
    "lut": _ALL_TYPES,
    "huffman": (TensorType.INT8, TensorType.INT16),
    "prune": _ALL_TYPES,
    "cer": _ALL_TYPES,
    "cser": _ALL_TYPES,
    "rans": _ALL_TYPES,
    "rans-fragments": _ALL_TYPES,
    "cabac": tuple(each for each in _ALL_TYPES if each is not TensorType.BOOL),
    "apc": _ALL_TYPES,
}
USES_CHANNELS = ("lut", "prune")

_FAULTS = {
    lib.TFLPACK_BAD_HEADER: "header has a version or field that is not known",
    lib.TFLPACK_BAD_TENSOR: "header does not suit the tensor's type or channels",
    lib.TFLPACK_TRUNCATED: "stream ends early",
    lib.TFLPACK_BAD_TABLE: "table is malformed, or the stream points outside it",
    lib.TFLPACK_BAD_STREAM: "stream is not valid",
    lib.TFLPACK_NO_WORKSPACE: "tables need more working memory than the header says",
}


def c_name(codec: str) -> str:
    """A codec's decoder is the function `<name>_decode`, in the file `<name>.c`."""
    return "tflpack_" + codec.replace("-", "_")


def job_channels(encoded: Encoded, tensor: Tensor) -> Channels:
    """Return the channels that a device tells the decoder of."""
    return channels_of(tensor) if encoded.codec in USES_CHANNELS else ONE_CHANNEL


def decode(encoded: Encoded, tensor: Tensor, channels: Channels | None = None) -> bytes:
    """Return the plain bytes of `tensor`, as the device gets them unless `channels` is given."""
    if min(tensor.shape, default=0) < 0:
        raise TflpackError(
            f"its shape {list(tensor.shape)} has no size. Compress the original model again."
        )
    limits.CONSTANTS.check(tensor.dense_bytes)
    output = aligned_bytes(tensor.dense_bytes, _ALIGNMENT)
    decode_into(output, encoded, tensor, channels)
    return output.tobytes()


def decode_into(
    output: Array, encoded: Encoded, tensor: Tensor, channels: Channels | None = None
) -> None:
    """Decode into `output`, a contiguous array of the tensor's size, aligned to 8 bytes."""
    codec = encoded.codec
    if tensor.type not in ELEMENT_TYPES[codec]:
        raise TflpackError(
            f"{codec} cannot decode {tensor.type.name} values. Compress the original model again."
        )
    assert tensor.type.dtype is not None and output.nbytes == tensor.dense_bytes
    if channels is None:
        channels = job_channels(encoded, tensor)
    ancillary = aligned_bytes(len(encoded.ancillary), _ALIGNMENT)
    ancillary[:] = np.frombuffer(encoded.ancillary, np.uint8)
    zero_points = channels.zero_points.astype(np.int8)
    limits.WORKSPACE.check(encoded.workspace_bytes)
    workspace = aligned_bytes(encoded.workspace_bytes, _ALIGNMENT)
    # The dictionary keeps the buffers alive while C holds pointers to them.
    fields: dict[str, Any] = {
        "stream": ffi.from_buffer("uint8_t[]", encoded.stream),
        "stream_bytes": len(encoded.stream),
        "ancillary": ffi.from_buffer("uint8_t[]", ancillary),
        "ancillary_bytes": ancillary.size,
        "output": ffi.from_buffer(output, require_writable=True),
        "workspace": ffi.from_buffer(workspace),
        "workspace_bytes": workspace.size,
        "count": tensor.count,
        "element_size": tensor.type.dtype.itemsize,
        "channels": channels.count,
        "channels_last": channels.last,
        "zero_points": ffi.from_buffer("int8_t[]", zero_points) if zero_points.any() else ffi.NULL,
    }
    status = getattr(lib, f"{c_name(codec)}_decode")(ffi.new("tflpack_job *", fields))
    check_status(status, codec)


def check_status(status: int, codec: str) -> None:
    if status != lib.TFLPACK_OK:
        raise TflpackError(f"its {codec} {_FAULTS[status]}. Compress the original model again.")
