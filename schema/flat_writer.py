"""Records to flatbuffer bytes. Equal strings, vectors and tables are stored once."""

from typing import Any

import flatbuffers
import numpy as np
from flatbuffers import number_types as numbers

from .layouts import Field, Kind, Record, layout, member_numbers

BUFFER_ALIGNMENT = 16

# The schema's force_align attributes, which the generated Python builders ignore.
_FORCED_ALIGNMENT = {
    ("Buffer", "data"): BUFFER_ALIGNMENT,
    ("CustomQuantization", "custom"): 16,
    ("Uint16Vector", "values"): 4,
    ("Uint8Vector", "values"): 4,
}


def write_root(root: Record, identifier: bytes | None = None, size_hint: int = 0) -> bytes:
    writer = _Writer(size_hint)
    writer.builder.Finish(writer.table(root), identifier)
    return bytes(writer.builder.Output())


class _Writer:
    def __init__(self, size_hint: int) -> None:
        self.builder = flatbuffers.Builder(size_hint + 1024)
        self._written: dict[tuple[Any, ...], int] = {}

    def table(self, record: Record) -> int:
        fields = layout(record.table)
        # Entries are (slot, number flags, value); an offset has None for its flags.
        entries: list[tuple[int, Any, Any]] = []
        for name, value in record.fields.items():
            field = fields[name]
            if field.kind is Kind.SCALAR:
                # Compared as bytes, so that -0.0 is not taken for a default of 0.0.
                pack = field.number.packer_type.pack
                if pack(value) != pack(field.default):
                    entries.append((field.slot, field.number, value))
            elif value is not None:
                entries.append((field.slot, None, self._child(record.table, field, value)))
                if field.kind is Kind.UNION:
                    tag = member_numbers(field.target)[value.table]
                    entries.append((field.slot - 1, numbers.Uint8Flags, tag))
        # Widest first leaves no gaps inside the table.
        entries.sort(key=lambda entry: (-(entry[1].bytewidth if entry[1] else 4), entry[0]))
        key = ("table", *entries)
        if key not in self._written:
            self._written[key] = self._emit_table(entries)
        return self._written[key]

    def _emit_table(self, entries: list[tuple[int, Any, Any]]) -> int:
        builder = self.builder
        # Padding ahead of the table, rather than inside, lets more tables share a vtable.
        builder.Prep(4, 0)
        builder.StartObject(max((slot + 1 for slot, _, _ in entries), default=0))
        for slot, number, value in entries:
            if number is None:
                builder.PrependUOffsetTRelative(value)
            else:
                builder.Prepend(number, value)
            builder.Slot(slot)
        return int(builder.EndObject())

    def _child(self, table: str, field: Field, value: Any) -> int:
        if field.kind in (Kind.TABLE, Kind.UNION):
            return self.table(value)
        if field.kind is Kind.TABLES:
            return self._offsets([self.table(record) for record in reversed(value)])
        if field.kind is Kind.STRING:
            text = value.encode(errors="surrogateescape")
            return self._vector(text + b"\0", len(text), 1)
        width = field.number.bytewidth
        if not isinstance(value, bytes):
            value = np.asarray(value, numbers.to_numpy_type(field.number)).tobytes()
        alignment = _FORCED_ALIGNMENT.get((table, field.name), width)
        return self._vector(value, len(value) // width, alignment)

    def _vector(self, content: bytes, count: int, alignment: int) -> int:
        key = ("vector", content, count, max(alignment, 4))
        if key not in self._written:
            builder = self.builder
            builder.StartVector(1, len(content), alignment)
            builder.head -= len(content)
            builder.Bytes[builder.head : builder.head + len(content)] = content
            builder.vectorNumElems = count
            self._written[key] = builder.EndVector()
        return self._written[key]

    def _offsets(self, offsets: list[int]) -> int:
        """The builder works from the end of the file, so `offsets` has the last one first."""
        self.builder.StartVector(4, len(offsets), 4)
        for offset in offsets:
            self.builder.PrependUOffsetTRelative(offset)
        return int(self.builder.EndVector())
