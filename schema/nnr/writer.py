"""Units to bytes. A value that does not fit its field is refused, never cut."""

from collections.abc import Iterable
from itertools import accumulate

from ..errors import TflpackError
from .bits import BitWriter
from .units import (
    AGGREGATES_WITH_BIT_DEPTHS,
    CODEBOOK,
    MAX_U16,
    UNIFORM,
    Aggregate,
    Data,
    Document,
    LayerParameters,
    ModelParameters,
    ParameterSet,
    PayloadType,
    PayloadUnit,
    Unit,
    part_of,
    type_of,
)

MAX_SHORT_UNIT_BYTES = 0x7FFF  # A longer unit takes four bytes to give its size, rather than two.
_ENTRY_POINT_BYTES = 3
_AGGREGATE_HEADER_BYTES = 7  # After the size, before the entry points.


def write_units(units: Iterable[Unit]) -> bytes:
    return b"".join(map(write_unit, units))


def write_unit(unit: Unit) -> bytes:
    bits = BitWriter()
    bits.unsigned(type_of(unit), 8, "a unit's type")
    bits.unsigned(part_of(unit), 8, "a unit's number of parts")
    bits.flags(part_of(unit) > 0)  # independently_decodable_flag, which is 0 for independent.
    bits.unsigned(0, 7)
    match unit:
        case ModelParameters():
            _model_parameters(bits, unit)
        case LayerParameters():
            _layer_parameters(bits, unit)
        case Document():
            _document_header(bits, unit)
        case Data():
            _data_header(bits, unit)
        case Aggregate():
            _aggregate(bits, unit)
    if isinstance(unit, PayloadUnit):
        bits.raw(unit.payload)
    size, size_bytes = BitWriter(), _size_bytes(len(bits.data))
    size.flags(size_bytes == 4)
    size.unsigned(size_bytes + len(bits.data), 8 * size_bytes - 1, "a unit's size")
    return bytes(size.data + bits.data)


def _size_bytes(body_bytes: int) -> int:
    return 2 if 2 + body_bytes <= MAX_SHORT_UNIT_BYTES else 4


def _model_parameters(bits: BitWriter, unit: ModelParameters) -> None:
    bits.flags(unit.carries_topology, unit.sparsified)
    bits.unsigned(unit.quantization_methods, 6)
    if unit.quantization_methods & UNIFORM:
        bits.unsigned(unit.qp_density, 3, "qp_density")
        bits.signed(unit.quantization_parameter, 13, "quantization_parameter")
    _performance_map(bits, unit)
    bits.flags(unit.max_ctu_dim_flag is not None)
    bits.unsigned(unit.max_ctu_dim_flag or 0, 2, "max_ctu_dim_flag")
    bits.unsigned(0, 5)


def _layer_parameters(bits: BitWriter, unit: LayerParameters) -> None:
    bits.flags(unit.depends_on_others, unit.sparsified)
    bits.unsigned(unit.quantization_methods, 6)
    if unit.quantization_methods & UNIFORM:
        bits.unsigned(unit.quantization_step_size, 8, "quantization_step_size")
    if unit.quantization_methods & CODEBOOK:
        bits.raw(unit.quantization_map)
    else:
        _performance_map(bits, unit)


def _performance_map(bits: BitWriter, unit: ParameterSet) -> None:
    if not unit.sparsified:
        return
    bits.unsigned(len(unit.performance_map) + 1, 8, "the number of thresholds plus one")
    for point in unit.performance_map:
        for value in (point.threshold, point.non_zero_ratio, point.accuracy):
            bits.float32(value)
        classes = point.class_accuracies if len(point.class_accuracies) <= 0xFF else ()
        bits.unsigned(len(classes), 8)
        for accuracy in classes:
            bits.float32(float("nan") if accuracy is None else accuracy)


def _document_header(bits: BitWriter, unit: Document) -> None:
    bits.unsigned(unit.storage_format, 8, "a storage format")
    bits.flags(unit.deflated)
    if unit.deflated:
        bits.unsigned(1, 7)
    else:
        bits.alignment()


def _data_header(bits: BitWriter, unit: Data) -> None:
    several_ids = len(unit.ref_ids) != 1
    parameters = (unit.dimensions is not None, unit.unary_length is not None)
    bits.unsigned(unit.payload_type, 5, "a payload type")
    bits.flags(several_ids, unit.output_format is not None, any(parameters))
    if several_ids:
        bits.unsigned(len(unit.ref_ids), 8, "the number of ids")
    for ref_id in unit.ref_ids:
        bits.string(ref_id)
    if unit.payload_type == PayloadType.CODEBOOK:
        bits.unsigned(unit.codebook_zero_offset, 8, "codebook_zero_offset")
        bits.unsigned(len(unit.codebook) // 4, 16, "the size of a codebook")
        bits.raw(unit.codebook)
    if unit.output_format is not None:
        bits.unsigned(unit.output_format, 7, "an output format")
    if any(parameters):
        bits.flags(*parameters)
    if unit.dimensions is not None:
        bits.unsigned(len(unit.dimensions), 8, "the number of axes")
        for length in unit.dimensions:
            bits.unsigned(length, 16, "the length of an axis")
    if unit.unary_length is not None:
        bits.unsigned(unit.unary_length, 8, "the unary length")
    bits.alignment()


def _aggregate(bits: BitWriter, unit: Aggregate) -> None:
    count = len(unit.units)
    if count < 2 or any(isinstance(member, Aggregate) for member in unit.units):
        raise TflpackError("an aggregate holds two or more units, and no aggregate. Regroup them.")
    has_bit_depths = unit.aggregate_type in AGGREGATES_WITH_BIT_DEPTHS
    assert len(unit.bit_depths) == count * has_bit_depths
    members = [write_unit(member) for member in unit.units]
    header_bytes = _AGGREGATE_HEADER_BYTES + _ENTRY_POINT_BYTES * count + len(unit.bit_depths)
    first = _size_bytes(header_bytes + sum(map(len, members))) + header_bytes
    entry_points = list(accumulate(map(len, members[:-1]), initial=first))
    has_entry_points = unit.entry_points and entry_points[-1] <= MAX_U16
    bits.unsigned(unit.aggregate_type, 8, "an aggregate's type")
    bits.flags(has_entry_points)
    bits.unsigned(0, 7)
    bits.unsigned(count - 2, 16, "the number of units in an aggregate, less two,")
    if has_entry_points:
        for member, entry_point in zip(unit.units, entry_points, strict=True):
            bits.unsigned(type_of(member), 8)
            bits.unsigned(entry_point, 16)
    for bit_depth, scan_order in unit.bit_depths:
        bits.unsigned(bit_depth, 5, "a bit depth")
        bits.unsigned(scan_order, 1, "a scan order")
        bits.unsigned(0, 2)
    bits.raw(b"".join(members))
