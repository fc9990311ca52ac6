"""What the first bytes of a rANS stream say about the work of decoding it."""

from dataclasses import dataclass
from enum import IntEnum


class Form(IntEnum):
    """How byte symbols become elements. It is the first two bits of both kinds of stream."""

    DIRECT = 0
    MAGNITUDE = 1
    PALETTE = 2
    FLOAT = 3


@dataclass(frozen=True)
class Opening:
    form: Form
    row_classes: int
    column_classes: int
    row_length: int | None  # None if there is one model.


def read_opening(stream: bytes) -> Opening:
    fields = int.from_bytes(stream[:3], "little")
    row_length = fields >> 8 if fields & 0xFC else None
    return Opening(Form(fields & 3), (fields >> 2 & 7) + 1, (fields >> 5 & 7) + 1, row_length)
