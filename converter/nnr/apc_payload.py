"""Data units coded with apc. The draft has no such payload, so only tflpack reads them.

A payload is the tensor's type in one byte, the codec's header, and its stream.
"""

import numpy as np

from ...runtime.decoders import decode
from ...schema.encoding import HEADER_BYTES, Encoded
from ...schema.graph import Tensor
from ...schema.nnr.bits import damaged
from ...schema.tensor_types import Array, TensorType
from ..codecs import apc
from ..codecs.weights import Weights

_TYPES = (TensorType.INT8, TensorType.INT16, TensorType.INT32, TensorType.FLOAT32)


def holds(values: Array) -> bool:
    return any(values.dtype == each.dtype for each in _TYPES)


def encode_payload(values: Array) -> bytes:
    encoded = apc.encode(Weights(values), {})
    return bytes([TensorType.of(values.dtype)]) + encoded.ancillary + encoded.stream


def decode_payload(payload: bytes, count: int) -> Array:
    """Return flat int32 or float32 values, as the draft's payloads do."""
    encoded = Encoded(payload[1 + HEADER_BYTES :], payload[1 : 1 + HEADER_BYTES])
    if not encoded.stream or payload[0] not in _TYPES or encoded.codec != "apc":
        raise damaged("its payload is not apc's")
    tensor = Tensor((count,), TensorType(payload[0]))
    values = np.frombuffer(decode(encoded, tensor), tensor.type.dtype)
    return values if tensor.type is TensorType.FLOAT32 else values.astype(np.int32)
