"""Arrays to data units of each payload type, and back. Nothing here chooses a quantization."""

import math
from dataclasses import replace

import numpy as np

from ...runtime.decoders.cabac import decode_payload
from ...schema.errors import TflpackError, about
from ...schema.nnr.bits import damaged, to_signed, to_unsigned
from ...schema.nnr.quantizer import QP_OCTAVE_BITS, split_step
from ...schema.nnr.units import (
    DEFAULT_UNARY_LENGTH,
    MAX_U16,
    UNIFORM,
    Data,
    ModelParameters,
    OutputFormat,
    PayloadType,
)
from ...schema.tensor_types import Array
from ..codecs import cabac
from ..codecs.grid import FLOAT32_PRECISION, is_exact
from . import apc_payload

_MAX_ZERO_OFFSET = 0xFF
_FLOAT32_EXPONENTS = range(-149, 128 - FLOAT32_PRECISION + 1)


def integer_unit(
    ref_id: str, values: Array, *, dependent: bool = False, unary_length: int | None = None
) -> Data:
    """With `dependent`, the values must be ones that dependent quantization gives."""
    return _coded(ref_id, PayloadType.INT32, values, unary_length, lead_bits=1, lead=dependent)


def uniform_unit(
    ref_id: str,
    steps: Array,
    qp: int,
    parameters: ModelParameters,
    *,
    dependent: bool = False,
    unary_length: int | None = None,
) -> Data:
    """Code floats that are the integers `steps` times `step_size(qp, parameters)`."""
    multiplier, _ = _step(qp, parameters)
    if not is_exact(steps, multiplier):
        raise TflpackError(f"at qp {qp}, {ref_id!r} is not exact in float32. Use a larger qp.")
    qp_bits = QP_OCTAVE_BITS + parameters.qp_density
    lead = to_unsigned(qp, qp_bits, "qp") << 1 | dependent
    return _coded(ref_id, PayloadType.FLOAT32, steps, unary_length, qp_bits + 1, lead)


def codebook_unit(ref_id: str, values: Array, *, unary_length: int | None = None) -> Data:
    """Code float32 values, to the bit, as indices into a list of the distinct ones."""
    patterns = np.ascontiguousarray(values, "<f4").reshape(-1).view("<i4")
    distinct, indices, counts = np.unique(
        _sort_keys(patterns), return_inverse=True, return_counts=True
    )
    # The commonest value is level 0. Its index has 8 bits, so a long codebook is rotated.
    commonest = int(counts.argmax()) if counts.size else 0
    zero_offset = min(commonest, _MAX_ZERO_OFFSET)
    rotation = zero_offset - commonest
    levels = (indices + rotation) % max(distinct.size, 1) - zero_offset
    unit = _coded(ref_id, PayloadType.CODEBOOK, levels.reshape(values.shape), unary_length, 0, 0)
    codebook = np.roll(_sort_keys(distinct), rotation).tobytes()
    return replace(unit, codebook=codebook, codebook_zero_offset=zero_offset)


def raw_unit(ref_id: str, values: Array) -> Data:
    payload = np.ascontiguousarray(values, "<f4").tobytes()
    return Data((ref_id,), PayloadType.RAW_FLOAT32, _dimensions(values), payload=payload)


def apc_unit(ref_id: str, values: Array) -> Data:
    payload = apc_payload.encode_payload(values)
    return Data((ref_id,), PayloadType.APC, _dimensions(values), payload=payload)


def step_size(qp: int, parameters: ModelParameters) -> np.float32:
    return np.float32(math.ldexp(*_step(qp, parameters)))


def decode_unit(
    unit: Data, parameters: ModelParameters, shape: tuple[int, ...] | None = None
) -> Array:
    """Return a whole unit's int32 or float32 tensor. `shape` serves if its header has none."""
    with about(f"data unit {', '.join(unit.ref_ids)!r}"):
        shape = shape if unit.dimensions is None else unit.dimensions
        if shape is None:
            raise TflpackError("nothing gives its shape. Decode it along with its topology.")
        if parameters.max_ctu_dim_flag is not None:
            raise TflpackError(
                "it is cut into CTU blocks, which the draft gives no way to decode. "
                "Encode it without ctu_partition_flag."
            )
        values = _flat_values(unit, parameters, math.prod(shape))
        if unit.output_format == OutputFormat.FLOAT32:
            values = values.astype(np.float32)
        elif unit.output_format is not None and (
            unit.output_format != OutputFormat.INT32 or values.dtype != np.int32
        ):
            raise damaged(f"its payload cannot give output format {unit.output_format}")
        try:
            return values.reshape(shape)
        except ValueError:
            raise damaged(f"no array has its shape of {len(shape)} axes") from None


def _flat_values(unit: Data, parameters: ModelParameters, count: int) -> Array:
    def decoded(lead_bits: int) -> tuple[Array, int]:
        unary_length = unit.unary_length or DEFAULT_UNARY_LENGTH
        return decode_payload(unit.payload, count, unary_length, lead_bits)

    match unit.payload_type:
        case PayloadType.INT32:
            return decoded(1)[0]
        case PayloadType.FLOAT32:
            qp_bits = QP_OCTAVE_BITS + parameters.qp_density
            steps, lead = decoded(qp_bits + 1)
            return steps.astype(np.float32) * step_size(to_signed(lead >> 1, qp_bits), parameters)
        case PayloadType.CODEBOOK:
            codebook = np.frombuffer(unit.codebook, "<f4")
            indices = decoded(0)[0].astype(np.int64) + unit.codebook_zero_offset
            if ((indices < 0) | (indices >= codebook.size)).any():
                raise damaged(f"it points outside its codebook of {codebook.size} values")
            return np.asarray(codebook[indices])
        case PayloadType.RAW_FLOAT32:
            if len(unit.payload) != 4 * count:
                raise damaged(f"it has {len(unit.payload)} bytes for {count} floats")
            return np.frombuffer(unit.payload, "<f4")
        case PayloadType.APC:
            return apc_payload.decode_payload(unit.payload, count)
    raise damaged(f"its payload has the reserved type {unit.payload_type}")


def _step(qp: int, parameters: ModelParameters) -> tuple[int, int]:
    """Return the step size as a whole multiplier and a power of two."""
    if not parameters.quantization_methods & UNIFORM:
        raise damaged("no model parameter set gives its qp_density")
    multiplier, exponent = split_step(qp + parameters.quantization_parameter, parameters.qp_density)
    if exponent not in _FLOAT32_EXPONENTS:
        raise TflpackError(f"at qp {qp} the step size is beyond float32. Use a qp nearer to 0.")
    return multiplier, exponent


def _coded(
    ref_id: str,
    payload_type: PayloadType,
    values: Array,
    unary_length: int | None,
    lead_bits: int,
    lead: int,
) -> Data:
    flat = cabac.as_int32(values)
    if unary_length is None:
        unary_length = cabac.best_unary_length(flat, bool(lead & 1))
    return Data(
        (ref_id,),
        payload_type,
        _dimensions(values),
        None if unary_length == DEFAULT_UNARY_LENGTH else unary_length,
        payload=cabac.encode_payload(flat, unary_length, lead_bits, int(lead)),
    )


def _dimensions(values: Array) -> tuple[int, ...] | None:
    """An axis too long for the header leaves the shape to the topology."""
    return values.shape if max(values.shape, default=0) <= MAX_U16 else None


def _sort_keys(patterns: Array) -> Array:
    """Map float32 bit patterns to integers in the order of their values, or those back."""
    return np.asarray(patterns ^ (patterns >> 31 & 0x7FFFFFFF))
