"""The fragment mode's built-in models, and its two-phase hardware decoder, step by step.

Phase 0 takes the last symbol out of the state. Phase 1 merges at most one byte into the state
and, if that leaves enough there, finds the next symbol. Each phase is one clock cycle, and the
input and output buffers are taken never to stall.
"""

from bisect import bisect_right
from dataclasses import dataclass
from enum import Enum, auto
from itertools import accumulate

from ...schema.errors import TflpackError
from .rans import Form

PRECISION = 16
MAX_WIDTH = 8
MODELS = 16
ADJUSTMENTS = 4
MAX_FRAGMENT = 1 << 11

_TOTAL = 1 << PRECISION
_LOW = 1 << 24
_EXTRA_LENGTH, _FLUSH = 0x40, 0x80
_RATIOS = (
    *(65536, 64700, 64200, 63500, 62500, 61000, 58800, 55700),
    *(51500, 45500, 38000, 28500, 18000, 8500, 2500, 300),
)


def band_frequencies(width: int, model: int) -> list[int]:
    """Return the frequency of the symbol 0, then that of each symbol of 1 to `width` bits."""
    tails = [_RATIOS[model]]
    for _ in range(width):
        tails.append(tails[-1] ** 2 >> PRECISION)
    rest = [max(1, (tails[b] - tails[b + 1] >> b) + (tails[-1] >> width)) for b in range(width)]
    return [_TOTAL - sum(frequency << b for b, frequency in enumerate(rest)), *rest]


class Control(Enum):
    MODE = auto()  # Waiting for a fragment's first header byte.
    LENGTH = auto()
    EXTRA_LENGTH = auto()
    PROCESSING = auto()
    DRAINING = auto()  # The fragment's bytes are used up, but the state still holds symbols.
    DONE = auto()


@dataclass(frozen=True)
class HardwareRun:
    symbols: bytes  # For int8 tensors without palettes, these are the weights.
    cycles: int
    fragments: int
    flushes: int


def run_hardware_decoder(stream: bytes, count: int) -> HardwareRun:
    """Clock the decoder until it has made `count` symbols from a rans-fragments stream."""
    decoder = TwoPhaseDecoder(stream, count)
    while decoder.control is not Control.DONE:
        decoder.tick()
    return HardwareRun(bytes(decoder.output), decoder.cycles, decoder.fragments, decoder.flushes)


class TwoPhaseDecoder:
    def __init__(self, stream: bytes, count: int) -> None:
        self._input = iter(stream)
        self._count = count
        # The host writes the stream's first two bytes into configuration registers.
        configuration = self._take() | self._take() << 8
        self._default_width = (configuration >> 2 & 7) + 1
        self._folded = configuration & 3 != Form.PALETTE
        self._fragment_length = (configuration >> 5) + 1
        self.control = Control.MODE if count else Control.DONE
        self.state = self.cycles = self.fragments = self.flushes = 0
        self.output = bytearray()
        self._mode = self._bytes_left = self._symbols_left = 0
        self._frequencies: list[int] = []
        self._starts: list[int] = []
        self._pending: tuple[int, int] | None = None  # The last symbol's frequency and turn.

    def tick(self) -> None:
        """Advance by one clock cycle."""
        if self.cycles % 2 == 0:
            self._update_state()
        elif self.control in (Control.PROCESSING, Control.DRAINING):
            self._merge_and_generate()
        elif self.control is not Control.DONE:
            self._read_header_byte()
        self.cycles += 1

    def _update_state(self) -> None:
        if self._pending:
            frequency, turn = self._pending
            self.state, self._pending = frequency * (self.state >> PRECISION) + turn, None

    def _merge_and_generate(self) -> None:
        if self.state < _LOW and self._bytes_left:
            self.state = self.state << 8 | self._take()
            self._bytes_left -= 1
        elif self._bytes_left and not self._symbols_left:
            raise _damaged("has bytes left over in a fragment")
        if not self._bytes_left:
            self.control = Control.DRAINING
        if self._symbols_left and (self.state >= _LOW or self.control is Control.DRAINING):
            self._generate()
        if not self._symbols_left and self.control is Control.DRAINING:
            self.control = Control.MODE if len(self.output) < self._count else Control.DONE

    def _generate(self) -> None:
        slot = self.state % _TOTAL
        band = bisect_right(self._starts, slot) - 1
        turn, low = divmod(slot - self._starts[band], 1 << max(0, band - 1))
        symbol = (1 << band >> 1) + low
        self.output.append((symbol >> self._folded ^ -(symbol & self._folded)) & 255)
        self._pending = self._frequencies[band], turn
        self._symbols_left -= 1

    def _read_header_byte(self) -> None:
        byte = self._take()
        if self.control is Control.MODE:
            self._start_fragment(byte)
            self.control = Control.LENGTH
        elif self.control is Control.LENGTH:
            self._bytes_left = byte
            extra = self._mode & _EXTRA_LENGTH
            self.control = Control.EXTRA_LENGTH if extra else Control.PROCESSING
        else:
            self._bytes_left |= byte << 8
            self.control = Control.PROCESSING

    def _start_fragment(self, mode: int) -> None:
        width = self._default_width - (mode >> 4 & 3)
        if width < 0:
            raise _damaged("narrows its symbols to less than nothing")
        self._mode = mode
        self._frequencies = band_frequencies(width, mode & 15)
        spans = (each << max(0, band - 1) for band, each in enumerate(self._frequencies))
        self._starts = list(accumulate(spans, initial=0))
        self._symbols_left = min(self._fragment_length, self._count - len(self.output))
        self.fragments += 1
        if mode & _FLUSH:
            self.state = 0
            self.flushes += 1

    def _take(self) -> int:
        if (byte := next(self._input, None)) is None:
            raise _damaged("ends early")
        return byte


def _damaged(fault: str) -> TflpackError:
    return TflpackError(f"its rans-fragments stream {fault}. Compress the original model again.")
