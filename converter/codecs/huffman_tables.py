"""The smallest set of multi-level lookup tables for a canonical prefix code.

A table of width w has 2**w entries. A code that ends early repeats its entry, and one that
goes on costs a link to another table. An entry is, from the top bit down: a leaf flag, a 4-bit
count and a value. A leaf holds the bits it uses and the symbol; a link holds the next table's
width minus 1 and its distance from the link.
"""

from bisect import bisect_left, bisect_right

import numpy as np

from ...schema.tensor_types import Array

_MAX_WIDTH = 15  # A leaf's count field holds no more.
_MAX_WIDE_WIDTH = 10  # Links in 16-bit entries must reach past the first table.


class TableShape:
    """The width of every table, chosen by dynamic programming over the code tree.

    Codes are treated as intervals of the numbers below 2**longest. A tree node is the interval
    of `2**height` numbers from `start`. Canonical codes are sorted by length, so all but a few
    nodes hold codes of one length, and are best served by one table with no waste.
    """

    def __init__(self, lengths: Array, entries_per_look_up: float = 0) -> None:
        """`lengths` is sorted, and fills the code space exactly.

        The first table is widened while each look-up that this saves on the average code costs
        fewer than `entries_per_look_up` entries.
        """
        self._longest = int(lengths[-1])
        self._heights = self._longest - lengths
        spans = 1 << self._heights
        self._starts = np.cumsum(spans) - spans
        firsts = np.flatnonzero(np.diff(lengths, prepend=0))
        # Runs of codes of equal length: where each begins, and the height of its leaves.
        self._run_starts: list[int] = [*self._starts[firsts].tolist(), 1 << self._longest]
        self._run_heights: list[int] = self._heights[firsts].tolist()
        self._best: dict[tuple[int, int], tuple[int, int]] = {}
        self.entries, self.first_width = self._solve(0, self._longest)
        if entries_per_look_up:
            self._widen(entries_per_look_up)

    @property
    def codes(self) -> Array:
        return np.asarray(self._starts >> self._heights)

    def build(self, symbols: Array, entry_bytes: int) -> Array:
        """Return all the tables, the first one first. `symbols` is in the order of the lengths."""
        count_at = 8 * entry_bytes - 5
        leaf = 1 << count_at + 4
        entries = np.zeros(self.entries, np.int64)
        nodes = [(0, self._longest, 0)]
        free = 1 << self.first_width
        for start, height, at in nodes:
            width = self._solve(start, height)[1]
            below = height - width
            starts = start + (np.arange(1 << width) << below)
            owner = np.searchsorted(self._starts, starts, side="right") - 1
            used = height - self._heights[owner]
            entries[at : at + owner.size] = leaf | used << count_at | symbols[owner]
            for index in np.flatnonzero(used > width).tolist():
                next_width = self._solve(int(starts[index]), below)[1]
                entries[at + index] = (next_width - 1) << count_at | free - (at + index)
                nodes.append((int(starts[index]), below, free))
                free += 1 << next_width
        return entries.astype(f"<u{entry_bytes}")

    def _widen(self, entries_per_look_up: float) -> None:
        def price(option: tuple[int, int]) -> float:
            # A code of n bits has a probability of about 2**-n, and most need one more look-up.
            longer = self._heights[self._heights < self._longest - option[1]]
            return float(option[0] + entries_per_look_up * (1 << longer).sum() / end)

        end, runs = 1 << self._longest, range(len(self._run_heights))
        options = [
            ((1 << width) + self._entries_below(0, end, runs, self._longest - width), width)
            for width in range(self.first_width, min(self._longest, _MAX_WIDE_WIDTH) + 1)
        ]
        self._best[0, self._longest] = min(options, key=price, default=self._best[0, self._longest])
        self.entries, self.first_width = self._best[0, self._longest]

    def _solve(self, start: int, height: int) -> tuple[int, int]:
        """Return the fewest entries that serve a node, and the width of its own table."""
        if (start, height) not in self._best:
            end = start + (1 << height)
            runs = range(
                bisect_right(self._run_starts, start) - 1, bisect_left(self._run_starts, end)
            )
            deepest = height - self._run_heights[runs[-1]]
            best = (1 << 62, 0)
            for width in range(1, min(deepest, _MAX_WIDTH) + 1):
                if 1 << width > best[0]:
                    break
                entries = (1 << width) + self._entries_below(start, end, runs, height - width)
                # On a tie the wider table wins, as it takes fewer look-ups.
                if entries <= best[0]:
                    best = (entries, width)
            self._best[start, height] = best
        return self._best[start, height]

    def _entries_below(self, start: int, end: int, runs: range, height: int) -> int:
        """Return the entries that all the nodes of `height` between `start` and `end` need."""
        entries, mixed = 0, set()
        for run in runs:
            if self._run_heights[run] < height:
                first = max(start, self._run_starts[run])
                last = min(end, self._run_starts[run + 1])
                whole = (last >> height) - (first + (1 << height) - 1 >> height)
                entries += max(0, whole) << height - self._run_heights[run]
                if first % (1 << height):
                    mixed.add(first >> height << height)
        return entries + sum(self._solve(node, height)[0] for node in mixed)
