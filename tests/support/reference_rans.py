"""rANS decoded the slow and obvious way from docs/formats/rans.md, sharing no product code."""

from bisect import bisect_right
from itertools import accumulate

import numpy as np


class Bits:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, count):
        window = int.from_bytes(self.data[self.at // 8 :][:9], "little") >> self.at % 8
        self.at += count
        return window % 2**count

    def number(self, order):
        base = 0
        while order < 24 and self.take(1):
            base, order = base + 2**order, order + 1
        return base + self.take(order)

    def change(self, order):
        half, odd = divmod(self.number(order), 2)
        return -half - 1 if odd else half

    def align(self):
        self.at += -self.at % 8


def read_model(bits):
    frequencies, root = [0] * 256, 0
    centre = bits.take(8) if bits.take(1) else 0
    if curves := bits.number(1):
        order, exponent = bits.take(3), bits.take(4)
        scale = bits.take(13) << exponent
    for _ in range(curves):
        sides = bits.take(2)
        first = bits.take(7) + 1 if bits.take(1) else 0
        segments = bits.number(1)
        gap, period = (2 ** bits.take(3), bits.take(3)) if segments else (1, 0)
        root += bits.change(order)
        heights = [root**2 * scale]
        for segment in range(1, segments + 1):
            before = root**2 * scale // gap
            root += bits.change(order)
            after = root**2 * scale // gap
            heights += [before * (gap - step) + after * step for step in range(1, gap + 1)]
            gap *= 2 if period and segment % period == 0 else 1
        for distance, height in enumerate(heights[: 129 - first], first):
            for side, sign in [(1, 1), (2, -1)]:
                if sides & side:
                    frequencies[(centre + sign * distance) % 256] = -(-height // 256)
    frequencies[centre] += 2**20 - sum(frequencies)
    return frequencies


def read_map(bits, classes, lines):
    width = next(width for width in (0, 1, 2, 4) if classes <= 2**width)
    found = np.array([bits.take(width) for _ in range(lines)])
    bits.align()
    return found


def widen(bits, form, symbols, size):
    if form == 0:
        return bytes(symbols)
    if form == 2:
        entries, palettes = bits.take(8) + 1, bits.number(0) + 1
        run = bits.number(4) + 1 if palettes > 1 else 1
        bits.align()
        table = [bits.take(8 * size) for _ in range(palettes * entries)]
        values = [table[at // run % palettes * entries + s] for at, s in enumerate(symbols)]
    elif form == 3:
        bias = bits.take(8)
        values = [bits.take(1) << 31 | (s + bias) % 256 << 23 | bits.take(23) for s in symbols]
    else:
        digits, values = bits.take(8), []
        for symbol in symbols:
            head = min(symbol, 256 - symbol)
            dropped = max(0, head // 2**digits - 1)
            value = head - dropped * 2**digits
            for left in range(dropped, 0, -24):
                value = value << min(left, 24) | bits.take(min(left, 24))
            values.append(value if symbol < 128 else -value)
    return b"".join((value % 256**size).to_bytes(size, "little") for value in values)


def rans(stream, count, size):
    """Return the elements' bytes, and how many of the stream's bytes describe it."""
    bits, coded = Bits(stream), list(stream[:-8])
    states = [int.from_bytes(part, "little") for part in (stream[-4:], stream[-8:-4])]
    form, row_classes, column_classes = bits.take(2), bits.take(3) + 1, bits.take(3) + 1
    width = bits.take(16) if row_classes * column_classes > 1 else count
    rows, columns = (
        read_map(bits, row_classes, count // width),
        read_map(bits, column_classes, width),
    )
    symbols = [None] * count
    for column_class, row_class in np.ndindex(column_classes, row_classes):
        frequencies = read_model(bits)
        starts = list(accumulate(frequencies, initial=0))
        for at in np.flatnonzero(np.outer(rows == row_class, columns == column_class)):
            quotient, slot = divmod(states.pop(0), 2**20)
            symbols[at] = symbol = bisect_right(starts, slot) - 1
            state = frequencies[symbol] * quotient + slot - starts[symbol]
            while state < 2**24:
                state = state * 256 + coded.pop()
            states.append(state)
    described = -(-bits.at // 8)
    elements = widen(bits, form, symbols, size)
    assert states == [2**24] * 2 and -(-bits.at // 8) == len(coded)
    return elements, described
