"""The firmware's DeepCABAC decoder on a bare payload, as an NNR data unit holds it."""

import numpy as np

from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from ._native import ffi, lib

_FIXED_CONTEXTS = 58
_CONTEXT_BYTES = 4
# Every bin takes at least 2/510 of the range, so no payload holds more values than this.
_MAX_VALUES_PER_BYTE = 1500


def workspace_bytes(unary_length: int) -> int:
    return _CONTEXT_BYTES * (_FIXED_CONTEXTS + 2 * unary_length)


def decode_payload(
    payload: bytes, count: int, unary_length: int, lead_bits: int, state: int = 0
) -> tuple[Array, int]:
    """Return `count` int32 values, and the bypass bins before them; the last is dq_flag."""
    if count <= _MAX_VALUES_PER_BYTE * len(payload):
        values = np.empty(count, np.int32)
        lead = ffi.new("uint32_t *")
        # The dictionary keeps the buffers alive while C holds pointers to them.
        fields = {
            "stream": ffi.from_buffer("uint8_t[]", payload),
            "stream_bytes": len(payload),
            "output": ffi.from_buffer(values),
            "count": count,
            "element_size": values.itemsize,
            "workspace": ffi.new("int16_t[]", workspace_bytes(unary_length) // 2),
            "workspace_bytes": workspace_bytes(unary_length),
        }
        job = ffi.new("tflpack_job *", fields)
        if lib.tflpack_cabac_payload(job, unary_length, state, lead_bits, lead) == lib.TFLPACK_OK:
            return values, int(lead[0])
    raise TflpackError(
        f"its {len(payload)} bytes are not a DeepCABAC payload of {count} values. "
        "The stream is cut short or damaged; fetch or encode it again."
    )
