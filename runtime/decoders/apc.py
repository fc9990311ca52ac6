"""The fields of an apc header and of a stream's opening. See docs/formats/apc.md."""

from dataclasses import dataclass
from enum import IntEnum

from ...schema.encoding import header
from .rans import Form

MAX_COLUMNS = 1 << 19
MAX_COUNTED_INPUTS = 8
FILTER_GROUP = 4  # The header counts filters in these.

_NEIGHBOURS, _BINS, _OUTPUTS = 12, 9, 11  # As in tflpack_apc_model.h.
_INPUT_BYTES = 32
_FIXED_FIELD_BITS = (2, 1, 1, 3, 3, 7, 5, 1, 1)


class Mode(IntEnum):
    ADAPTIVE = 0
    PRETRAINED = 1
    COUNTS = 2


@dataclass(frozen=True)
class Network:
    mode: Mode
    inputs: int
    first_layer: int  # Both layers are 0 in counts mode.
    second_layer: int
    filters: int  # The earlier filters in the context.

    @property
    def hidden_weights(self) -> int:
        return self.first_layer * (self.inputs + 1) + self.second_layer * (self.first_layer + 1)

    @property
    def output_fan_in(self) -> int:
        return 0 if self.mode is Mode.COUNTS else self.second_layer + self.inputs + 1

    @property
    def macs(self) -> int:
        """In the forward pass for a symbol that needs six outputs, as is usual."""
        return _NEIGHBOURS + self.hidden_weights + 6 * self.output_fan_in

    @property
    def learned_words(self) -> int:
        counts = _BINS << self.inputs if self.mode is Mode.COUNTS else 0
        return _NEIGHBOURS + counts + self.hidden_weights + _OUTPUTS * self.output_fan_in

    @property
    def workspace_bytes(self) -> int:
        units = self.first_layer + self.second_layer
        return 4 * self.learned_words + 6 * (units + self.filters) + _INPUT_BYTES

    def mean_depth(self, rows: int) -> float:
        """How many earlier filters the average symbol of a matrix has in its context."""
        deepest = min(self.filters, rows)
        return deepest * (1 - (deepest + 1) / (2 * rows))

    def pack(self) -> bytes:
        sizes = self.inputs, self.first_layer, self.second_layer, self.filters // FILTER_GROUP
        return header("apc", self.mode, *sizes, workspace_bytes=self.workspace_bytes)

    @classmethod
    def unpack(cls, ancillary: bytes) -> "Network":
        mode, inputs, first_layer, second_layer, groups = ancillary[5:10]
        return cls(Mode(mode), inputs, first_layer, second_layer, groups * FILTER_GROUP)


@dataclass(frozen=True)
class Opening:
    form: Form
    transposed: bool
    rows_peak: bool
    learning_rate: int
    fit: int
    peak: int
    columns: int
    tap: int
    line: int
    centre: int

    def pack(self) -> bytes:
        width = max(self.columns - 1, self.tap, self.line).bit_length()
        kernel, centred = self.tap > 0, self.centre > 0
        fields = (
            *(self.form, self.transposed, self.rows_peak, self.learning_rate, self.fit),
            *(self.peak - 1, width, kernel, centred),
            *(self.columns - 1, self.tap, self.line, self.centre),
        )
        packed = at = 0
        sizes = _FIXED_FIELD_BITS + _other_field_bits(width, kernel, centred)
        for value, bits in zip(fields, sizes, strict=True):
            packed, at = packed | value << at, at + bits
        return packed.to_bytes((at + 7) // 8, "little")

    @classmethod
    def unpack(cls, stream: bytes) -> "Opening":
        form, transposed, rows_peak, rate, fit, peak, *rest = _fields(stream, _FIXED_FIELD_BITS)
        last, tap, line, centre = _fields(stream[3:], _other_field_bits(*rest))
        flags = bool(transposed), bool(rows_peak)
        return cls(Form(form), *flags, rate, fit, peak + 1, last + 1, tap, line, centre)


def _other_field_bits(width: int, kernel: int, centred: int) -> tuple[int, ...]:
    return width, width * kernel, width * kernel, 8 * centred


def _fields(data: bytes, sizes: tuple[int, ...]) -> list[int]:
    packed, fields = int.from_bytes(data[: sum(sizes) // 8 + 1], "little"), []
    for bits in sizes:
        packed, field = divmod(packed, 1 << bits)
        fields.append(field)
    return fields
