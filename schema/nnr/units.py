"""One class for each kind of unit. Payloads are held as the stream holds them."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

from .. import limits
from .bits import damaged


class UnitType(IntEnum):
    START = 0
    MODEL_PARAMETERS = 1
    LAYER_PARAMETERS = 2
    TOPOLOGY = 3
    QUANTIZATION = 4
    DATA = 5
    AGGREGATE = 6
    # Ours, from the range that the draft leaves to applications.
    RECORD = 128
    CHECKSUM = 129
    FACTORING = 130
    TENSOR_FILE = 131


class StorageFormat(IntEnum):
    NNEF = 0
    ONNX = 1
    TFLITE = 128  # Ours.


class PayloadType(IntEnum):
    INT32 = 0
    FLOAT32 = 1
    CODEBOOK = 2
    RAW_FLOAT32 = 3
    APC = 31  # Ours. The draft reserves this number.


class OutputFormat(IntEnum):
    INT32 = 0
    FLOAT32 = 1


# The bits of `quantization_methods`.
UNIFORM = 1
CODEBOOK = 2

DEFAULT_UNARY_LENGTH = 10
MAX_U16 = 0xFFFF  # The longest axis, the largest codebook and the furthest entry point.
AGGREGATES_WITH_BIT_DEPTHS = (1, 2)


@dataclass(frozen=True, kw_only=True)
class Unit:
    # Where it was read from, in bytes. Writing ignores both.
    offset: int = field(default=0, compare=False)
    size: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Start(Unit):
    pass


@dataclass(frozen=True)
class SparsityPoint:
    """One entry of a sparsification performance map."""

    threshold: float  # Weights of smaller magnitude are set to zero.
    non_zero_ratio: float
    accuracy: float
    # None, written as NaN, is for a class with no samples. More than 255 are not written.
    class_accuracies: tuple[float | None, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ParameterSet(Unit):
    quantization_methods: int = 0
    sparsified: bool = False
    performance_map: tuple[SparsityPoint, ...] = ()  # Only if sparsified.


@dataclass(frozen=True, kw_only=True)
class ModelParameters(ParameterSet):
    carries_topology: bool = False
    qp_density: int = 0  # This and the next only with UNIFORM.
    quantization_parameter: int = 0
    max_ctu_dim_flag: int | None = None  # None where tensors are not cut into blocks.


@dataclass(frozen=True, kw_only=True)
class LayerParameters(ParameterSet):
    depends_on_others: bool = False
    quantization_step_size: int = 0  # Only with UNIFORM. No decoding process uses it.
    # Only with CODEBOOK. It has no syntax, so this is all the rest, any performance map included.
    quantization_map: bytes = b""


@dataclass(frozen=True, kw_only=True)
class PayloadUnit(Unit):
    """A unit that may be sent in parts."""

    payload: bytes = field(repr=False)
    part: int = 0  # 0 for a whole unit. N parts count from N down to 1.


@dataclass(frozen=True)
class Document(PayloadUnit):
    """Data in some other format, then a NUL."""

    storage_format: int
    deflated: bool

    @classmethod
    def of(cls, storage_format: int, content: bytes) -> Self:
        """Return a unit that holds `content`, deflated if that is shorter."""
        stored = min(content, zlib.compress(content, 9), key=len)
        return cls(storage_format, stored is not content, payload=stored + b"\0")

    def content(self, before: int = 0) -> bytes:
        """`before` is as for `inflate`."""
        if not self.payload.endswith(b"\0"):
            raise damaged(f"the unit at byte {self.offset} lacks its closing NUL")
        return inflate(self.payload[:-1], self, before) if self.deflated else self.payload[:-1]


def inflate(data: bytes, unit: Unit, before: int) -> bytes:
    """`before` is the bytes that other units have given, which count toward the same limit."""
    inflater, room = zlib.decompressobj(), max(limits.MODEL_FILE.most - before, 0)
    with suppress(zlib.error):
        content = inflater.decompress(data, room + 1)
        if len(content) > room:
            raise limits.MODEL_FILE.exceeded("more, once inflated")
        if inflater.eof:
            return content
    raise damaged(f"the unit at byte {unit.offset} does not inflate")


class Topology(Document):
    pass


class QuantizationData(Document):
    pass


@dataclass(frozen=True)
class Data(PayloadUnit):
    """One tensor. None stands for a field that the header leaves out."""

    ref_ids: tuple[str, ...]
    payload_type: int
    dimensions: tuple[int, ...] | None = None
    unary_length: int | None = None
    output_format: int | None = None
    codebook: bytes = field(default=b"", repr=False)  # Little-endian float32, exact to the bit.
    codebook_zero_offset: int = 0


@dataclass(frozen=True)
class Opaque(PayloadUnit):
    """A unit of a type that the draft does not define."""

    type: int


@dataclass(frozen=True)
class Aggregate(Unit):
    units: tuple[Unit, ...]  # Two or more, none of them an aggregate.
    entry_points: bool = True  # They are left out anyway if one would not fit its 16 bits.
    aggregate_type: int = 0
    # For AGGREGATES_WITH_BIT_DEPTHS: each unit's bit depth and its CTU scan order.
    bit_depths: tuple[tuple[int, int], ...] = ()


_TYPES = {
    Start: UnitType.START,
    ModelParameters: UnitType.MODEL_PARAMETERS,
    LayerParameters: UnitType.LAYER_PARAMETERS,
    Topology: UnitType.TOPOLOGY,
    QuantizationData: UnitType.QUANTIZATION,
    Data: UnitType.DATA,
    Aggregate: UnitType.AGGREGATE,
}


def type_of(unit: Unit) -> int:
    return unit.type if isinstance(unit, Opaque) else _TYPES[type(unit)]


def documents(units: Iterable[Unit], kind: type[Document], storage_format: int) -> list[bytes]:
    """Return the content of each whole unit of this kind and format."""
    contents, total = [], 0
    for unit in units:
        if isinstance(unit, kind) and unit.storage_format == storage_format:
            contents.append(unit.content(total))
            total += len(contents[-1])
    return contents


def part_of(unit: Unit) -> int:
    return unit.part if isinstance(unit, PayloadUnit) else 0
