"""`nnr dump`: the units of a bitstream, or of a model's NNR metadata."""

import math
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath
from ...schema.nnr import record
from ...schema.nnr.parts import flatten, join
from ...schema.nnr.reader import read_stream
from ...schema.nnr.units import (
    CODEBOOK,
    DEFAULT_UNARY_LENGTH,
    UNIFORM,
    Aggregate,
    Data,
    Document,
    LayerParameters,
    ModelParameters,
    ParameterSet,
    PayloadType,
    PayloadUnit,
    StorageFormat,
    Unit,
    UnitType,
    part_of,
    type_of,
)
from ...schema.reader import IDENTIFIER, read_model
from .checksum import check_seal
from .decode import carries_tflite, read_source


@dataclass(frozen=True)
class DumpedUnit:
    offset: int
    bytes: int  # An aggregate's include its members, which are listed after it.
    type: int
    name: str
    part: int  # 0 for a whole unit.
    fields: dict[str, Any]


@dataclass(frozen=True)
class Dump:
    stream_bytes: int
    model_crc32: int | None  # Of the .tflite file that it carries. The bitstream was then checked.
    units: tuple[DumpedUnit, ...]


def dump(source: FilePath | bytes) -> Dump:
    name, stream = read_source(source)
    with about(name):
        if stream[4:8] == IDENTIFIER:
            stream = dict(read_model(stream).metadata).get(record.NAME, b"")
            if not stream:
                raise TflpackError("the model has no NNR metadata. `tflpack compress` adds it.")
        units = read_stream(stream)
        model_crc32 = check_seal(stream, units) if carries_tflite(units) else None
        join(units)  # Refuses missing parts.
    return Dump(len(stream), model_crc32, tuple(map(_dumped, flatten(units))))


def _dumped(unit: Unit) -> DumpedUnit:
    fields = _fields(unit)
    if isinstance(unit, PayloadUnit):
        fields["payload_bytes"] = len(unit.payload)
    # Another tool may use the same unit type for something else.
    with suppress(TflpackError):
        if found := record.record_in([unit]):
            fields["weights_crc32"] = found.weights_crc32
            fields["codecs"] = list(found.codecs)
            fields["changes"] = list(map(str, found.changes))
    name = _name(UnitType, type_of(unit))
    return DumpedUnit(unit.offset, unit.size, type_of(unit), name, part_of(unit), fields)


def _fields(unit: Unit) -> dict[str, Any]:
    match unit:
        case ParameterSet():
            return _parameter_fields(unit)
        case Document():
            return {"format": _name(StorageFormat, unit.storage_format), "deflated": unit.deflated}
        case Data():
            return _data_fields(unit)
        case Aggregate():
            return {"units": len(unit.units), "entry_points": unit.entry_points}
    return {}


def _parameter_fields(unit: ParameterSet) -> dict[str, Any]:
    methods = {"uniform": UNIFORM, "codebook": CODEBOOK}
    used = [name for name, bit in methods.items() if unit.quantization_methods & bit]
    fields: dict[str, Any] = {"quantization": used, "sparsified": unit.sparsified}
    if isinstance(unit, ModelParameters):
        fields["carries_topology"] = unit.carries_topology
        if "uniform" in used:
            fields["qp_density"] = unit.qp_density
            fields["quantization_parameter"] = unit.quantization_parameter
    elif isinstance(unit, LayerParameters) and "uniform" in used:
        fields["quantization_step_size"] = unit.quantization_step_size
    if unit.performance_map:
        fields["performance_map"] = [
            {
                "threshold": _finite(point.threshold),
                "non_zero_ratio": _finite(point.non_zero_ratio),
                "accuracy": _finite(point.accuracy),
                "class_accuracies": list(map(_finite, point.class_accuracies)),
            }
            for point in unit.performance_map
        ]
    return fields


def _data_fields(unit: Data) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "ref_ids": list(unit.ref_ids),
        "payload_type": _name(PayloadType, unit.payload_type),
        "dimensions": None if unit.dimensions is None else list(unit.dimensions),
    }
    if unit.payload_type != PayloadType.RAW_FLOAT32:
        fields["unary_length"] = unit.unary_length or DEFAULT_UNARY_LENGTH
    if unit.payload_type == PayloadType.CODEBOOK:
        fields["codebook_size"] = len(unit.codebook) // 4
    return fields


def _name(names: type[IntEnum], number: int) -> str:
    return next((each.name.lower() for each in names if each == number), f"unknown_{number}")


def _finite(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None
