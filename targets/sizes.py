"""Sizes in bytes, as users write them."""

import operator
import re
from collections.abc import Sequence
from fractions import Fraction

from ..schema.errors import TflpackError

ByteSize = int | str

_SIZE = re.compile(r"(\d{1,18}(?:\.\d{1,18})?) ?(?:([kmg])i?)?b?", re.IGNORECASE | re.ASCII)
_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30}


def parse_size(size: ByteSize, what: str) -> int:
    """Return the bytes in 20000, "20K", "20KiB" or "1.5M", rounded down. K means 1024."""
    if isinstance(size, str):
        match = _SIZE.fullmatch(size.strip())
        if match and (match[2] or "." not in match[1]):
            return int(Fraction(match[1]) * _UNITS[(match[2] or "").lower()])
    elif hasattr(size, "__index__") and not isinstance(size, bool) and size >= 0:
        return operator.index(size)
    raise TflpackError(f"{what} is {size!r}, which is not a size. Write 20000, 20K or 20KiB.")


def parse_sizes(sizes: ByteSize | Sequence[ByteSize], what: str) -> tuple[int, ...]:
    if isinstance(sizes, str) or not isinstance(sizes, Sequence):
        sizes = [sizes]
    return tuple(parse_size(size, what) for size in sizes)
