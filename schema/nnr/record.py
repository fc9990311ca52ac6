"""The `NNR` metadata entry: what was done to a model, and a checksum of its decoded weights.

It is a bitstream of three units: start, model parameter set, and one of ours that holds a version
byte, the checksum, a counted list of decode types, and two strings for each change.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from ..encoding import DECODE_TYPES
from ..errors import TflpackError
from ..graph import Model, Tensor
from .bits import BitReader, BitWriter, damaged
from .reader import read_stream
from .units import CODEBOOK, UNIFORM, ModelParameters, Opaque, SparsityPoint, Start, Unit, UnitType
from .writer import write_units

NAME = "NNR"

_VERSION = 1
_CHECKSUM = struct.Struct("<I")
# The methods that a model parameter set has a flag for. A change may name any other.
_QUANTIZATION_FLAGS = {"uniform": UNIFORM, "codebook": CODEBOOK}
_SPARSIFY = "sparsify"


@dataclass(frozen=True)
class Change:
    """A step that changed the model's values."""

    method: str
    detail: str = ""  # Such as "4 bits". Each character is a byte of flash.

    def __str__(self) -> str:
        return f"{self.method} ({self.detail})" if self.detail else self.method


@dataclass(frozen=True)
class ModelRecord:
    weights_crc32: int
    codecs: tuple[str, ...] = ()
    changes: tuple[Change, ...] = ()  # Oldest first; none if the model is lossless.
    performance_map: tuple[SparsityPoint, ...] = ()

    def __str__(self) -> str:
        changes = ", ".join(map(str, self.changes))
        return (
            f"{f'values changed: {changes}' if changes else 'lossless'}; "
            f"codecs: {', '.join(self.codecs) or 'none'}; weights CRC-32 {self.weights_crc32:08x}"
        )


def weights_checksum(plain: Model) -> int:
    """Return the CRC-32 of each constant every time it is read, in the order of execution.

    That is the order in which a device decodes them, and no container or codec affects it.
    """
    checksum = 0
    for tensor in constant_reads(plain):
        checksum = zlib.crc32(tensor.data or b"", checksum)
    return checksum


def constant_reads(plain: Model) -> Iterator[Tensor]:
    for graph in plain.subgraphs:
        inputs = (tensor for operator in graph.operators for tensor in operator.inputs)
        yield from (t for t in (*inputs, *graph.outputs) if t is not None and t.is_constant)


def read_record(model: Model) -> ModelRecord | None:
    entry = dict(model.metadata).get(NAME)
    if entry is None:
        return None
    try:
        record = record_in(read_stream(entry))
    except TflpackError:
        record = None
    if record is None:
        raise TflpackError(
            f"its {NAME} metadata is damaged, or comes from a newer tflpack. "
            "Compress the original model again, or upgrade."
        )
    return record


def record_in(units: Iterable[Unit]) -> ModelRecord | None:
    performance_map: tuple[SparsityPoint, ...] = ()
    for unit in units:
        if isinstance(unit, ModelParameters):
            performance_map = unit.performance_map
        elif isinstance(unit, Opaque) and unit.type == UnitType.RECORD:
            return replace(_unpack(unit.payload), performance_map=performance_map)
    return None


def with_record(model: Model, record: ModelRecord | None) -> Model:
    """Return a model with the same subgraphs, and with this record in place of any other."""
    metadata = [entry for entry in model.metadata if entry[0] != NAME]
    if record is not None:
        metadata.append((NAME, write_units(_units(record))))
    return replace(model, metadata=metadata)


def renewed_record(plain: Model, codecs: Iterable[str] = ()) -> ModelRecord:
    """Return a record of the weights as they now are, with the changes already on record."""
    earlier = read_record(plain) or ModelRecord(0)
    ordered = tuple(sorted(set(codecs), key=DECODE_TYPES.__getitem__))
    return replace(earlier, weights_crc32=weights_checksum(plain), codecs=ordered)


def note_change(
    plain: Model, change: Change, performance_map: tuple[SparsityPoint, ...] = ()
) -> None:
    """Record a change that has just been made. An earlier map no longer holds, and is dropped."""
    record = renewed_record(plain)
    record = replace(record, changes=(*record.changes, change), performance_map=performance_map)
    plain.metadata = with_record(plain, record).metadata


def _units(record: ModelRecord) -> list[Unit]:
    methods = {change.method for change in record.changes}
    parameters = ModelParameters(
        quantization_methods=sum(_QUANTIZATION_FLAGS.get(method, 0) for method in methods),
        sparsified=_SPARSIFY in methods or bool(record.performance_map),
        performance_map=record.performance_map,
    )
    bits = BitWriter()
    bits.unsigned(_VERSION, 8)
    bits.raw(_CHECKSUM.pack(record.weights_crc32))
    bits.raw(bytes([len(record.codecs), *(DECODE_TYPES[codec] for codec in record.codecs)]))
    for change in record.changes:
        bits.string(change.method)
        bits.string(change.detail)
    return [Start(), parameters, Opaque(UnitType.RECORD, payload=bytes(bits.data))]


def _unpack(payload: bytes) -> ModelRecord:
    bits = BitReader(payload)
    if (version := bits.unsigned(8)) != _VERSION:
        raise damaged(f"the record has version {version}")
    (checksum,) = _CHECKSUM.unpack(bits.raw(_CHECKSUM.size))
    names = {number: name for name, number in DECODE_TYPES.items()}
    codecs = tuple(names.get(number, f"type {number}") for number in bits.raw(bits.unsigned(8)))
    changes = []
    while bits.bytes_left:
        changes.append(Change(bits.string(), bits.string()))
    return ModelRecord(checksum, codecs, tuple(changes))
