"""A tensor's symbols as apc scans them: a matrix with one filter in each row."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ...runtime.decoders.apc import MAX_COLUMNS, Opening
from ...runtime.decoders.rans import Form
from ...schema.tensor_types import Array
from .rans_values import Symbols
from .weights import Weights

_SAMPLE_SYMBOLS = 1 << 15
_SAMPLE_WIDTH = 192
_PEAKED_SHARE = 0.75
_DOMINANT_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Matrix:
    symbols: Array  # int8 on two axes, in the tensor's order, less the centre.
    form: Form
    centre: int
    transposed: bool  # Filters lie along the second axis.
    tap: int = 0
    line: int = 0

    def opening(self, learning_rate: int, fit: int) -> Opening:
        rows = self.symbols.T if self.transposed else self.symbols
        peaks = np.maximum(rows.max(axis=1), -rows.min(axis=1).astype(int))
        peak = max(1, int(peaks.max()))
        rows_peak = bool((peaks == peak).sum() >= _PEAKED_SHARE * np.count_nonzero(peaks) > 1)
        sizes = peak, rows.shape[1], self.tap, self.line
        return Opening(
            self.form, self.transposed, rows_peak, learning_rate, fit, *sizes, self.centre
        )

    def corner(self) -> "Matrix":
        """A block that is quick to try settings on. It keeps kernels whole."""
        height, width = self.symbols.shape
        if self.transposed or not self.tap:
            width = min(width, max(_SAMPLE_WIDTH, _SAMPLE_SYMBOLS // height))
        block = self.symbols[: max(1, _SAMPLE_SYMBOLS // width), :width]
        return replace(self, symbols=np.ascontiguousarray(block))


def matrices(symbols: Symbols) -> list[Matrix]:
    """Return the ways to scan that are worth trying."""
    return [matrix for centre in _centres(symbols) for matrix in _scans(symbols, centre)]


def _scans(symbols: Symbols, centre: int) -> list[Matrix]:
    shape = symbols.symbols.shape
    flat = (symbols.symbols.reshape(-1).view(np.uint8) - np.uint8(centre)).view(np.int8)

    def scan(width: int, transposed: bool, tap: int = 0, line: int = 0) -> Matrix:
        return Matrix(flat.reshape(-1, width), symbols.form, centre, transposed, tap, line)

    long_axes = [size for size in shape if size > 1]
    if len(long_axes) < 2:
        found = [scan(flat.size, False)]
    elif len(shape) == 4 and shape[0] == 1 and shape[3] > 1:  # Depthwise.
        found = [scan(shape[3], True, 1, shape[2] if min(shape[1:3]) > 1 else 0)]
    else:
        width = flat.size // long_axes[0]
        tap, line = (step if step < width else 0 for step in (shape[-1], prod(shape[-2:])))
        found = [scan(width, False, tap, line if line > tap else 0)]
        if not tap:
            found.append(scan(width, True))
    if found := [each for each in found if each.symbols.shape[not each.transposed] <= MAX_COLUMNS]:
        return found
    return [scan(next(w for w in range(MAX_COLUMNS, 0, -1) if flat.size % w == 0), False)]


def _centres(symbols: Symbols) -> list[int]:
    """Zero has a bin of its own, so a symbol that stands out may do better in its place."""
    counts = Weights(symbols.symbols).histogram
    commonest = int(counts.argmax())
    if symbols.form is Form.PALETTE:
        return [commonest]
    stands_out = counts[commonest] > max(2 * counts[0], _DOMINANT_SHARE * counts.sum())
    return [0, commonest] if stands_out else [0]
