"""Static rANS, for our firmware library. The format is in docs/formats/rans.md.

Pays off where Huffman's table or its one-bit floor hurts: small tensors, sparse ones and wide
ones. It decodes over ten times faster than cabac. The models are part of the stream, so the
ancillary data is a bare header that all of a file's tensors share.
"""

from dataclasses import dataclass

import numpy as np

from ...runtime.decoders.rans import read_opening
from ...schema.encoding import Encoded, header
from ...schema.tensor_types import Array
from ._native import ffi, lib
from .rans_classes import MAX_CLASSED_COLUMNS, SCORES, find_classes, map_bits
from .rans_fields import FIELD, FieldWriter, fixed_fields
from .rans_values import Symbols, shortest_stream
from .weights import Settings, Weights

_TABLE_BYTES = 512 + 4 * 257
_ODD_COLUMN = 2  # Without classes only that is listed; two entries keep whole words.
_FIRST_STATE = 1 << 24
_MAX_ROW = (1 << 16) - 1
# Building a table takes as long as decoding some 300 weights, so a model must earn more than
# its own description.
_SET_UP_BITS = 96
_USUAL_MODEL_BITS = 128
_TOO_FEW_FOR_CLASSES = 512


@dataclass(frozen=True, eq=False)
class _Model:
    frequencies: Array
    fields: Array
    bits: float  # Of the fields and the symbols.


@dataclass(frozen=True, eq=False)
class _Layout:
    matrix: Array
    rows: Array  # Each row's class.
    columns: Array
    models: dict[tuple[int, int], _Model]  # By column class and row class, in stream order.

    @property
    def class_counts(self) -> tuple[int, int]:
        columns, rows = max(self.models)
        return rows + 1, columns + 1

    @property
    def cost(self) -> float:
        maps = zip(self.matrix.shape, self.class_counts, strict=True)
        bits = sum(int(model.bits) + _SET_UP_BITS for model in self.models.values())
        return bits + sum(lines * map_bits(count) for lines, count in maps)


def encode(weights: Weights, settings: Settings) -> Encoded:
    stream = shortest_stream(weights, lambda each: _encode(each, "one_model" in settings))
    # Two sizes only, so that a file needs at most two headers.
    columns = MAX_CLASSED_COLUMNS if read_opening(stream).column_classes > 1 else _ODD_COLUMN
    return Encoded(stream, header("rans", workspace_bytes=_TABLE_BYTES + 2 * columns))


def _encode(symbols: Symbols, one_model: bool) -> bytes:
    layout = _choose_layout(symbols.symbols, one_model)
    writer = FieldWriter()
    writer.bits(symbols.form, 2)
    _write_classes(writer, layout)
    for model in layout.models.values():
        writer.fields(model.fields)
    symbols.write_value_section(writer)
    return writer.getvalue() + _code(layout)


def _choose_layout(symbols: Array, one_model: bool) -> _Layout:
    flat = symbols.reshape(1, -1)
    counts = Weights(flat).histogram
    only_class = np.zeros(1, np.intp)
    single = _Layout(flat, only_class, only_class, {(0, 0): _fit(counts)})
    shape = [size for size in symbols.shape if size > 1]
    if one_model or len(shape) < 2 or flat.size < _TOO_FEW_FOR_CLASSES:
        return single
    # Output channels as rows, or input channels as columns.
    widths = [w for w in sorted({flat.size // shape[0], shape[-1]}) if w <= _MAX_ROW]
    centre, price = int(counts.argmax()), _USUAL_MODEL_BITS + _SET_UP_BITS
    found = [
        find_classes(flat.reshape(-1, w), centre, each, price) for w in widths for each in SCORES
    ]
    best = max(found, key=lambda classes: classes.saving, default=None)
    if best is None or best.saving <= 0:
        return single
    by_column = best.counts.swapaxes(0, 1)
    models = {pair: _fit(by_column[pair]) for pair in np.ndindex(by_column.shape[:2])}
    classed = _Layout(flat.reshape(best.rows.size, -1), best.rows, best.columns, models)
    return classed if classed.cost < single.cost else single


def _fit(counts: Array) -> _Model:
    model = ffi.new("tflpack_rans_model *")
    lib.tflpack_rans_fit(ffi.from_buffer("int64_t[]", counts.astype(np.int64)), model)
    return _Model(
        np.frombuffer(ffi.buffer(model.frequencies)[:], np.uint32),
        np.frombuffer(ffi.buffer(model.fields)[:], FIELD, model.field_count),
        model.bits,
    )


def _write_classes(writer: FieldWriter, layout: _Layout) -> None:
    counts = layout.class_counts
    writer.bits(counts[0] - 1 | counts[1] - 1 << 3, 6)
    if counts != (1, 1):
        writer.bits(layout.matrix.shape[1], 16)
        for classes, count in zip((layout.rows, layout.columns), counts, strict=True):
            writer.fields(fixed_fields(classes, map_bits(count)))
            writer.whole_bytes(b"")


def _code(layout: _Layout) -> bytes:
    """rANS is a stack: the block that decodes last is encoded first."""
    states = np.full(2, _FIRST_STATE, np.uint32)
    row_classes, column_classes = layout.class_counts
    out = np.empty(3 * layout.matrix.size + 1, np.uint8)
    size = 0
    for (column_class, row_class), model in reversed(layout.models.items()):
        block = layout.matrix[layout.rows == row_class] if row_classes > 1 else layout.matrix
        if column_classes > 1:
            block = block.compress(layout.columns == column_class, axis=1)
        size += lib.tflpack_rans_encode(
            ffi.from_buffer("uint8_t[]", block),
            block.size,
            ffi.from_buffer("uint32_t[]", model.frequencies),
            ffi.from_buffer("uint32_t[]", states),
            ffi.from_buffer("uint8_t[]", out[size:]),
        )
    return out[:size].tobytes() + states[::-1].astype("<u4").tobytes()
