"""`nnr dump`: the units of a bitstream, or of those inside a model."""

import math
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath
from ...schema.nnr import record
from ...schema.nnr.parts import flatten
from ...schema.nnr.reader import read_units
from ...schema.nnr.units import (
    CODEBOOK,
    DEFAULT_UNARY_LENGTH,
    UNIFORM,
    Aggregate,
    Data,
    Document,
    LayerParameters,
    ModelParameters,
    Opaque,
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
from . import nnef_model, onnx_model
from .carriers import read_source
from .checksum import Sealed
from .factoring import Factoring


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
    model_crc32: int | None  # Of what it decodes to. The bitstream was then checked.
    units: tuple[DumpedUnit, ...]


def dump(file: FilePath | bytes) -> Dump:
    """Units inside ONNX or NNEF are listed as if they lay end to end."""
    source, model_crc32 = read_source(file, "bitstream"), None
    with about(source.name):
        if source.format == StorageFormat.ONNX:
            stream = onnx_model.embedded_units(source.content)
        elif source.format == StorageFormat.NNEF:
            stream = nnef_model.embedded_units(source.content)
        else:
            stream = source.content
            if stream[4:8] == IDENTIFIER:
                stream = dict(read_model(stream).metadata).get(record.NAME, b"")
                if not stream:
                    raise TflpackError("the model has no NNR metadata. `tflpack compress` adds it.")
            model_crc32 = Sealed.read(stream).crc32
        units = read_units(stream)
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
        if isinstance(unit, Opaque) and unit.type == UnitType.FACTORING:
            fields |= _factoring_fields(*Factoring.read(unit))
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
    if unit.payload_type not in (PayloadType.RAW_FLOAT32, PayloadType.APC):
        fields["unary_length"] = unit.unary_length or DEFAULT_UNARY_LENGTH
    if unit.payload_type == PayloadType.CODEBOOK:
        fields["codebook_size"] = len(unit.codebook) // 4
    return fields


def _factoring_fields(ref_id: str, factoring: Factoring) -> dict[str, Any]:
    return {
        "ref_id": ref_id,
        "dimensions": list(factoring.shape),
        "reshape_mode": factoring.mode,
        "rank": factoring.rank,
        "displacement": list(factoring.corners) if factoring.displaced else None,
    }


def _name(names: type[IntEnum], number: int) -> str:
    return next((each.name.lower() for each in names if each == number), f"unknown_{number}")


def _finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None
