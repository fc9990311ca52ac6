"""Flatbuffer bytes to records, with every offset checked and no field skipped."""

import struct
from collections import Counter
from functools import cache
from typing import Any

import numpy as np
from flatbuffers import number_types as numbers

from . import limits
from .errors import TflpackError
from .layouts import Field, Kind, Record, layout, member_names

_U16 = struct.Struct("<H")
_U32 = struct.Struct("<I")
_I32 = struct.Struct("<i")


def damaged(problem: str) -> TflpackError:
    return TflpackError(f"{problem}. The file is cut short or damaged; copy or convert it again.")


def too_new(what: str) -> TflpackError:
    return TflpackError(
        f"{what} is not in the schema that tflpack knows, so a rewrite would lose it. "
        "Upgrade tflpack and the tflite package, or convert the model without that feature."
    )


def read_root(data: bytes, table: str) -> Record:
    """Read a whole flatbuffer. Byte vectors come back as bytes, other vectors as arrays."""
    reader = _Reader(data)
    return reader.table(reader.follow(0, table), table, table)


def vector_bytes_by_field(data: bytes, table: str) -> Counter[str]:
    """Return how many bytes the strings and vectors of each field name take in the file."""
    reader = _Reader(data)
    reader.table(reader.follow(0, table), table, table)
    return reader.vector_bytes


@cache
def _fields_by_slot(table: str) -> dict[int, Field | None]:
    """A union's tag maps to None: it is read along with the union."""
    fields = layout(table).values()
    tags: dict[int, Field | None] = {f.slot - 1: None for f in fields if f.kind is Kind.UNION}
    return tags | {f.slot: f for f in fields}


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._vectors: dict[tuple[int, Any], Any] = {}
        self.vector_bytes: Counter[str] = Counter()
        self._vtables: dict[int, dict[int, int]] = {}
        # Offsets may point at the same bytes again and again, so a small file can describe an
        # enormous tree. Sound files stay far below this much work.
        self._work_left = 16 * len(data) + 4096
        self._entries = 0

    def follow(self, position: int, path: str) -> int:
        return position + int(self._number(_U32, position, path))

    def table(self, position: int, table: str, path: str) -> Record:
        offsets = self._vtable(position - self._number(_I32, position, path), path)
        self._spend(4 + 2 * len(offsets), path)
        known = _fields_by_slot(table)
        fields = {}
        for slot, offset in offsets.items():
            if slot not in known:
                raise too_new(f"field {slot} of {table} (at {path})")
            field = known[slot]
            if field is None:
                continue
            where = f"{path}.{field.name}"
            if field.kind is not Kind.UNION:
                fields[field.name] = self._value(field, position + offset, where)
            elif slot - 1 in offsets:
                tag = self._number(
                    numbers.Uint8Flags.packer_type, position + offsets[slot - 1], where
                )
                fields[field.name] = self._member(field, tag, position + offset, where)
        return Record(table, fields)

    def _vtable(self, position: int, path: str) -> dict[int, int]:
        if position not in self._vtables:
            size = self._number(_U16, position, path)
            if size < 4 or size % 2:
                raise damaged(f"{path} has a field table of {size} bytes")
            entries = np.frombuffer(self._bytes(position + 4, size - 4, path), "<u2").tolist()
            self._vtables[position] = {slot: at for slot, at in enumerate(entries) if at}
        return self._vtables[position]

    def _member(self, field: Field, tag: int, position: int, path: str) -> Record | None:
        if tag == 0:
            return None
        member = member_names(field.target).get(tag)
        if member is None:
            raise too_new(f"member {tag} of {field.target} (at {path})")
        return self.table(self.follow(position, path), member, path)

    def _value(self, field: Field, position: int, path: str) -> Any:
        if field.kind is Kind.SCALAR:
            return self._number(field.number.packer_type, position, path)
        start = self.follow(position, path)
        if field.kind is Kind.TABLE:
            return self.table(start, field.target, path)
        if field.kind is Kind.STRING:
            text = self._vector(start, numbers.Uint8Flags, path)
            self._spend(len(text) // 16, path)
            return text.decode(errors="surrogateescape")
        if field.kind is Kind.VECTOR:
            vector = self._vector(start, field.number, path)
            if field.number in (numbers.Int32Flags, numbers.BoolFlags):  # Unpacked for each user.
                self._spend(len(vector), path)
            return vector
        offsets = self._vector(start, numbers.Uint32Flags, path)
        self._entries += len(offsets)
        limits.ENTRIES.check(self._entries)
        return [
            self.table(start + 4 + 4 * index + offset, field.target, f"{path}[{index}]")
            for index, offset in enumerate(offsets.tolist())
        ]

    def _vector(self, start: int, number: Any, path: str) -> Any:
        if (start, number) not in self._vectors:
            count = self._number(_U32, start, path)
            content = self._bytes(start + 4, count * number.bytewidth, path)
            self.vector_bytes[path.rpartition(".")[2]] += len(content)
            self._vectors[start, number] = (
                content
                if number is numbers.Uint8Flags
                else np.frombuffer(content, numbers.to_numpy_type(number))
            )
        return self._vectors[start, number]

    def _number(self, packer: struct.Struct, position: int, path: str) -> Any:
        self._check_range(position, packer.size, path)
        return packer.unpack_from(self._data, position)[0]

    def _bytes(self, position: int, size: int, path: str) -> bytes:
        self._check_range(position, size, path)
        self._spend(size, path)
        return self._data[position : position + size]

    def _check_range(self, position: int, size: int, path: str) -> None:
        if position < 0 or position + size > len(self._data):
            raise damaged(
                f"{path} lies at bytes {position}..{position + size}, "
                f"outside the {len(self._data)} that there are"
            )

    def _spend(self, work: int, path: str) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise damaged(f"at {path}, offsets keep pointing at the same bytes")
