"""The draft's data types, read and written most significant bit first."""

import struct

from ..errors import TflpackError

_FLOAT = struct.Struct("<f")


def damaged(problem: str) -> TflpackError:
    return TflpackError(f"{problem}. It is cut short or damaged; fetch or make it again.")


class BitReader:
    """Reads `data[start:end]`, and refuses to read past it."""

    def __init__(self, data: bytes, start: int = 0, end: int | None = None) -> None:
        self._data = data
        self._bit = 8 * start
        self._end = len(data) if end is None else end

    @property
    def offset(self) -> int:
        return self._bit // 8

    @property
    def bytes_left(self) -> int:
        return self._end - self.offset

    def unsigned(self, bits: int) -> int:
        start, self._bit = self.offset, self._bit + bits
        if self._bit > 8 * self._end:
            raise damaged(f"a field at byte {start} runs past the end, at byte {self._end}")
        number = int.from_bytes(self._data[start : (self._bit + 7) // 8])
        return number >> (-self._bit % 8) & ((1 << bits) - 1)

    def signed(self, bits: int) -> int:
        return to_signed(self.unsigned(bits), bits)

    def flag(self) -> bool:
        return bool(self.unsigned(1))

    def raw(self, size: int) -> bytes:
        return self.unsigned(8 * size).to_bytes(size)

    def float32(self) -> float:
        return float(_FLOAT.unpack(self.raw(_FLOAT.size))[0])

    def string(self) -> str:
        end = self._data.find(b"\0", self.offset, self._end)
        if end < 0:
            raise damaged(f"the string at byte {self.offset} has no end")
        return self.raw(end + 1 - self.offset)[:-1].decode(errors="surrogateescape")

    def alignment(self) -> None:
        if not self.flag() or self.unsigned(-self._bit % 8):
            raise damaged(f"the alignment bits near byte {self.offset} are wrong")

    def rest(self) -> bytes:
        start, self._bit = self.offset, 8 * self._end
        return self._data[start : self._end]

    def section(self, size: int) -> "BitReader":
        """Skip `size` bytes, which must be there, and return a reader of those alone."""
        start, self._bit = self.offset, self._bit + 8 * size
        return BitReader(self._data, start, start + size)


class BitWriter:
    def __init__(self) -> None:
        self.data = bytearray()  # The whole bytes so far.
        self._held = self._held_bits = 0

    def unsigned(self, value: int, bits: int, what: str = "a field") -> None:
        _check_range(value, range(1 << bits), what)
        whole_bytes, self._held_bits = divmod(self._held_bits + bits, 8)
        whole, self._held = divmod(self._held << bits | value, 1 << self._held_bits)
        self.data += whole.to_bytes(whole_bytes)

    def signed(self, value: int, bits: int, what: str) -> None:
        self.unsigned(to_unsigned(value, bits, what), bits)

    def flags(self, *values: bool) -> None:
        for value in values:
            self.unsigned(value, 1)

    def raw(self, content: bytes) -> None:
        assert self._held_bits == 0
        self.data += content

    def float32(self, value: float) -> None:
        self.raw(_FLOAT.pack(value))

    def string(self, text: str) -> None:
        if "\0" in text:
            raise TflpackError(f"an NNR string cannot hold a NUL, as {text!r} does. Rename it.")
        self.raw(text.encode(errors="surrogateescape") + b"\0")

    def alignment(self) -> None:
        """A 1 bit, even on a byte boundary, then zeros up to the next."""
        self.flags(True)
        self.unsigned(0, -self._held_bits % 8)


def to_signed(pattern: int, bits: int) -> int:
    return pattern - (pattern >> (bits - 1) << bits)


def to_unsigned(value: int, bits: int, what: str) -> int:
    _check_range(value, range(-1 << (bits - 1), 1 << (bits - 1)), what)
    return value % (1 << bits)


def _check_range(value: int, allowed: range, what: str) -> None:
    if not allowed.start <= value < allowed.stop:
        raise TflpackError(
            f"{what} is {value}, and NNR has room for {allowed.start} to {allowed.stop - 1}. "
            "Keep it within that."
        )
