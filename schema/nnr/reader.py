"""Bytes to units, with every size checked."""

import math
from dataclasses import replace

from .. import limits
from ..errors import TflpackError
from .bits import BitReader, damaged
from .units import (
    AGGREGATES_WITH_BIT_DEPTHS,
    CODEBOOK,
    UNIFORM,
    Aggregate,
    Data,
    Document,
    LayerParameters,
    ModelParameters,
    Opaque,
    PayloadType,
    PayloadUnit,
    QuantizationData,
    SparsityPoint,
    Start,
    Topology,
    Unit,
    UnitType,
    type_of,
)

_START = b"\x00\x05\x00"
_FINAL_STANDARD_START = b"\x00\x04\x02"


def is_stream(data: bytes) -> bool:
    return data.startswith(_START)


def read_stream(data: bytes) -> list[Unit]:
    """Read a whole bitstream. Parts and aggregates stay as they are; `parts.join` undoes both."""
    if data.startswith(_FINAL_STANDARD_START):
        raise TflpackError(
            "this is a bitstream of the final ISO/IEC 15938-17, whose units differ from the "
            "working draft's. Decode it with nncodec."
        )
    if not is_stream(data):
        raise TflpackError(
            "not an NNR bitstream: it does not open with a start unit. "
            "Give a file that `tflpack nnr encode` wrote."
        )
    return read_units(data)


def read_units(data: bytes) -> list[Unit]:
    """Read units that need not make up a bitstream."""
    source, units = BitReader(data), []
    while source.bytes_left:
        units.append(_unit(source))
        limits.ENTRIES.check(len(units))
    return units


def read_first_unit(data: bytes) -> Unit:
    return _unit(BitReader(data))


def _unit(source: BitReader, in_aggregate: bool = False) -> Unit:
    offset, available = source.offset, source.bytes_left
    size = source.unsigned(31 if source.flag() else 15)
    size_bytes = source.offset - offset
    if not size_bytes < size <= available:
        raise damaged(f"the unit at byte {offset} claims {size} bytes of the {available} left")
    bits = source.section(size - size_bytes)
    unit_type, part = bits.unsigned(8), bits.unsigned(8)
    bits.unsigned(8)  # Reserved bits, and a flag that only repeats whether this is a part.
    if in_aggregate and unit_type == UnitType.AGGREGATE:
        raise damaged(f"the aggregate at byte {offset} lies inside another")
    unit = _body(bits, unit_type, offset)
    if bits.bytes_left:
        raise damaged(f"the unit at byte {offset} has {bits.bytes_left} bytes too many")
    if isinstance(unit, PayloadUnit):
        return replace(unit, offset=offset, size=size, part=part)
    if part:
        raise damaged(f"the unit at byte {offset} is marked as a part, which its type cannot be")
    return replace(unit, offset=offset, size=size)


def _body(bits: BitReader, unit_type: int, offset: int) -> Unit:
    match unit_type:
        case UnitType.START:
            return Start()
        case UnitType.MODEL_PARAMETERS:
            return _model_parameters(bits)
        case UnitType.LAYER_PARAMETERS:
            return _layer_parameters(bits)
        case UnitType.TOPOLOGY:
            return _document(bits, Topology)
        case UnitType.QUANTIZATION:
            return _document(bits, QuantizationData)
        case UnitType.DATA:
            return _data(bits)
        case UnitType.AGGREGATE:
            return _aggregate(bits, offset)
    return Opaque(unit_type, payload=bits.rest())


def _model_parameters(bits: BitReader) -> ModelParameters:
    carries_topology, sparsified, methods = bits.flag(), bits.flag(), bits.unsigned(6)
    density, parameter = (bits.unsigned(3), bits.signed(13)) if methods & UNIFORM else (0, 0)
    performance_map = _performance_map(bits) if sparsified else ()
    partitioned, max_ctu_dim_flag, _ = bits.flag(), bits.unsigned(2), bits.unsigned(5)
    return ModelParameters(
        carries_topology=carries_topology,
        sparsified=sparsified,
        quantization_methods=methods,
        qp_density=density,
        quantization_parameter=parameter,
        performance_map=performance_map,
        max_ctu_dim_flag=max_ctu_dim_flag if partitioned else None,
    )


def _layer_parameters(bits: BitReader) -> LayerParameters:
    depends_on_others, sparsified, methods = bits.flag(), bits.flag(), bits.unsigned(6)
    return LayerParameters(
        depends_on_others=depends_on_others,
        sparsified=sparsified,
        quantization_methods=methods,
        quantization_step_size=bits.unsigned(8) if methods & UNIFORM else 0,
        quantization_map=bits.rest() if methods & CODEBOOK else b"",
        performance_map=_performance_map(bits) if sparsified and not methods & CODEBOOK else (),
    )


def _performance_map(bits: BitReader) -> tuple[SparsityPoint, ...]:
    return tuple(
        SparsityPoint(
            threshold=_finite(bits.float32()),
            non_zero_ratio=_finite(bits.float32()),
            accuracy=_finite(bits.float32()),
            class_accuracies=tuple(_unless_nan(bits.float32()) for _ in range(bits.unsigned(8))),
        )
        for _ in range(bits.unsigned(8) - 1)
    )


def _unless_nan(value: float) -> float | None:
    return None if math.isnan(value) else _finite(value)


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise damaged(f"a performance map holds {value}")
    return value


def _document(bits: BitReader, kind: type[Document]) -> Document:
    storage_format, compression = bits.unsigned(8), 0
    if bits.flag():
        compression = bits.unsigned(7)
    else:
        bits.alignment()
    if compression > 1:
        raise damaged(f"byte {bits.offset - 1} names the reserved compression {compression}")
    return kind(storage_format, deflated=compression == 1, payload=bits.rest())


def _data(bits: BitReader) -> Data:
    payload_type = bits.unsigned(5)
    several_ids, has_format, has_parameters = bits.flag(), bits.flag(), bits.flag()
    ref_ids = tuple(bits.string() for _ in range(bits.unsigned(8) if several_ids else 1))
    zero_offset, codebook = 0, b""
    if payload_type == PayloadType.CODEBOOK:
        zero_offset, codebook = bits.unsigned(8), bits.raw(4 * bits.unsigned(16))
    output_format = bits.unsigned(7) if has_format else None
    dimensions = unary_length = None
    if has_parameters:
        has_dimensions, has_unary_length = bits.flag(), bits.flag()
        if has_dimensions:
            dimensions = tuple(bits.unsigned(16) for _ in range(bits.unsigned(8)))
        if has_unary_length and (unary_length := bits.unsigned(8)) == 0:
            raise damaged(f"the unary length near byte {bits.offset} is 0")
    bits.alignment()
    return Data(
        ref_ids,
        payload_type,
        dimensions,
        unary_length,
        output_format,
        codebook,
        zero_offset,
        payload=bits.rest(),
    )


def _aggregate(bits: BitReader, offset: int) -> Aggregate:
    aggregate_type, has_entry_points, _ = bits.unsigned(8), bits.flag(), bits.unsigned(7)
    members = range(bits.unsigned(16) + 2)
    entry_points = [(bits.unsigned(8), bits.unsigned(16)) for _ in members if has_entry_points]
    bit_depths = []
    if aggregate_type in AGGREGATES_WITH_BIT_DEPTHS:
        bit_depths = [(bits.unsigned(5), bits.unsigned(3) >> 2) for _ in members]
    units = tuple(_unit(bits, in_aggregate=True) for _ in members)
    if has_entry_points and entry_points != [(type_of(u), u.offset - offset) for u in units]:
        raise damaged(f"the entry points of the aggregate at byte {offset} miss its units")
    return Aggregate(units, has_entry_points, aggregate_type, tuple(bit_depths))
