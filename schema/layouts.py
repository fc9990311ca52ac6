"""Where each field of each flatbuffer table lies, learnt from the `tflite` package.

Its accessors check no bounds, and ignore fields that they do not know. So each accessor is
run once against a probe, which notes the slot and type that it asks for. One checked reader
and one writer then serve every table, and no operator's options need code of their own.
"""

import importlib
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache
from typing import Any

from flatbuffers import number_types as numbers


class Kind(Enum):
    SCALAR = auto()
    VECTOR = auto()
    STRING = auto()
    TABLE = auto()
    TABLES = auto()
    UNION = auto()  # The slot before it says which member it holds.


@dataclass(frozen=True)
class Field:
    name: str
    slot: int
    kind: Kind
    number: Any = None  # The flatbuffers flags class of a scalar, or of a vector's elements.
    target: str = ""  # The table or union that it points at.
    default: Any = None


@dataclass(frozen=True, eq=False)
class Record:
    """One table's fields by their schema names. Absent fields read as their defaults."""

    table: str
    fields: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        if name in self.fields:
            return self.fields[name]
        return layout(self.table)[name].default


def _scalar(name: str, slot: int, number: Any, default: int = 0) -> Field:
    return Field(name, slot, Kind.SCALAR, number, default=default)


_BLOCKS = [
    _scalar(name, slot, numbers.Int32Flags)
    for slot, name in enumerate(["scales", "zero_points", "block_size"])
]

# Tables that `tflite` 2.18 lacks: newer ones, and those of COMPRESSION_METADATA.
_OTHER_TABLES = {
    "BlockwiseQuantization": [*_BLOCKS, Field("block_shape", 3, Kind.VECTOR, numbers.Int32Flags)],
    "MultiAxisQuantization": [
        *_BLOCKS,
        Field("quantized_dimensions", 3, Kind.VECTOR, numbers.Int32Flags),
    ],
    "ExternalBufferGroup": [Field("name", 0, Kind.STRING)],
    "ExternalBuffer": [
        _scalar("id", 0, numbers.Uint32Flags),
        _scalar("group", 1, numbers.Uint32Flags),
        _scalar("offset", 2, numbers.Uint64Flags),
        _scalar("length", 3, numbers.Uint64Flags),
        Field("packing", 4, Kind.STRING),
    ],
    "StablehloShiftLeftOptions": [],
    "StablehloCaseOptions": [Field("branch_subgraph_indices", 0, Kind.VECTOR, numbers.Int32Flags)],
    "CompressionMetadata": [
        _scalar("schema_version", 0, numbers.Uint32Flags, default=1),
        Field("subgraphs", 1, Kind.TABLES, target="CompressedSubgraph"),
    ],
    "CompressedSubgraph": [Field("lut_tensors", 0, Kind.TABLES, target="LutTensor")],
    "LutTensor": [
        _scalar("tensor", 0, numbers.Int32Flags),
        _scalar("value_buffer", 1, numbers.Uint32Flags),
        _scalar("index_bitwidth", 2, numbers.Uint8Flags),
    ],
}

# Fields with no accessor there: newer or deprecated ones.
_OTHER_FIELDS = {
    "Model": [
        Field("external_buffer_groups", 8, Kind.TABLES, target="ExternalBufferGroup"),
        Field("external_buffers", 9, Kind.TABLES, target="ExternalBuffer"),
    ],
    "SubGraph": [_scalar("debug_metadata_index", 5, numbers.Int32Flags, default=-1)],
    "Operator": [_scalar("debug_metadata_index", 13, numbers.Int32Flags, default=-1)],
    "Tensor": [_scalar("external_buffer", 10, numbers.Uint32Flags)],
    "FullyConnectedOptions": [Field("quant_spec", 5, Kind.VECTOR, numbers.Uint8Flags)],
    "SignatureDef": [Field("deprecated_tag", 3, Kind.STRING)],
    "ResizeBilinearOptions": [
        _scalar("new_height", 0, numbers.Int32Flags),
        _scalar("new_width", 1, numbers.Int32Flags),
    ],
}

_OTHER_MEMBERS = {
    "QuantizationDetails": {2: "BlockwiseQuantization", 3: "MultiAxisQuantization"},
    "BuiltinOptions2": {22: "StablehloShiftLeftOptions", 23: "StablehloCaseOptions"},
    "BuiltinOperator": {207: "STABLEHLO_SHIFT_LEFT", 208: "STABLEHLO_CBRT", 209: "STABLEHLO_CASE"},
}

_UNION_OF_ACCESSOR = {
    "BuiltinOptions": "BuiltinOptions",
    "BuiltinOptions2": "BuiltinOptions2",
    "Details": "QuantizationDetails",
    "ArraySegments": "SparseIndexVector",
    "ArrayIndices": "SparseIndexVector",
}


@cache
def layout(table: str) -> Mapping[str, Field]:
    """Return a table's fields by name."""
    if table in _OTHER_TABLES:
        return {each.name: each for each in _OTHER_TABLES[table]}
    reader = _generated_class(table)
    prefix = f"{table}Add"
    builders = vars(sys.modules[reader.__module__])
    accessors = [name.removeprefix(prefix) for name in builders if name.startswith(prefix)]
    tags = {f"{name}Type" for name in accessors if name in _UNION_OF_ACCESSOR}
    fields = [_probe_field(reader, name) for name in accessors if name not in tags]
    by_slot = {each.slot: each for each in fields + _OTHER_FIELDS.get(table, [])}
    return {each.name: each for each in by_slot.values()}


@cache
def member_names(enum: str) -> Mapping[int, str]:
    """Return the names of a schema enum's or union's members by number."""
    known = vars(_generated_class(enum))
    names = {number: name for name, number in known.items() if not name.startswith("_")}
    return names | _OTHER_MEMBERS.get(enum, {})


@cache
def member_numbers(enum: str) -> Mapping[str, int]:
    return {name: number for number, name in member_names(enum).items()}


def _generated_class(name: str) -> Any:
    return getattr(importlib.import_module(f"tflite.{name}"), name)


class _Probe:
    """Stands in for a flatbuffers Table, and keeps each method's first arguments."""

    Bytes = b""
    Pos = 0

    def __init__(self, present: bool) -> None:
        self.present = present
        self.calls: dict[str, tuple[Any, ...]] = {}

    def __getattr__(self, method: str) -> Any:
        def note(*arguments: Any) -> int:
            self.calls.setdefault(method, arguments)
            return int(self.present)

        return note


def _probe_field(reader: Any, accessor: str) -> Field:
    def call(present: bool) -> tuple[Any, dict[str, tuple[Any, ...]]]:
        instance = reader()
        instance._tab = _Probe(present)
        return getattr(instance, accessor)(*index), instance._tab.calls

    index = [0] if hasattr(reader, f"{accessor}Length") else []
    result, calls = call(present=True)
    name = re.sub(r"(?<!^)(?=[A-Z])", "_", accessor).lower()
    slot = (calls["Offset"][0] - 4) // 2
    if "Union" in calls:
        return Field(name, slot, Kind.UNION, target=_UNION_OF_ACCESSOR[accessor])
    if "String" in calls:
        return Field(name, slot, Kind.STRING)
    if "Indirect" in calls:
        return Field(name, slot, Kind.TABLES if index else Kind.TABLE, target=type(result).__name__)
    if index:
        return Field(name, slot, Kind.VECTOR, calls["Get"][0])
    return Field(name, slot, Kind.SCALAR, calls["Get"][0], default=call(present=False)[0])
