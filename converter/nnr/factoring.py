"""A tensor as two thin factors G and H, and back.

Reshaped to a matrix W, the tensor is G H (low rank), or the solution of Z_e W - W Z_f = G H (low
displacement rank). Z_f is square, with ones just below the diagonal and f in the top right corner.
"""

import math
import struct
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...schema import limits
from ...schema.errors import TflpackError
from ...schema.nnr.bits import BitReader, BitWriter, damaged
from ...schema.nnr.units import Opaque, UnitType
from ...schema.tensor_types import Array

# Each reshaping mode's axes along the rows, and along the columns: out, in, height, width.
MODES = {1: ("hw", "io"), 2: ("ih", "ow"), 3: ("iw", "oh"), 4: ("o", "ihw")}
MATRIX_MODE = 4  # The only one for a tensor that has not four axes.

_VERSION = 1
_FIELDS = struct.Struct("<BBBbbIB")  # Version, mode, channels last, e, f, rank, number of axes.


@dataclass(frozen=True)
class Factoring:
    shape: tuple[int, ...]
    channels_last: bool  # Four axes are out, height, width, in; otherwise out, in, height, width.
    mode: int
    rank: int
    displaced: bool

    @property
    def matrix_shape(self) -> tuple[int, int]:
        row_axes = self._axes[: len(MODES[self.mode][0])]
        rows = math.prod(self.shape[axis] for axis in row_axes)
        return rows, math.prod(self.shape) // rows

    @property
    def corners(self) -> tuple[int, int]:
        """e and f, chosen so that Z_e and Z_f share no eigenvalue. Both are 0 for low rank."""
        if not self.displaced:
            return 0, 0
        rows, columns = self.matrix_shape
        return (1, -1) if rows // math.gcd(rows, columns) % 2 else (-1, 1)

    @property
    def _axes(self) -> list[int]:
        if len(self.shape) != 4:
            return list(range(len(self.shape)))
        stored = "ohwi" if self.channels_last else "oihw"
        return [stored.index(axis) for axis in "".join(MODES[self.mode])]

    def matrix(self, values: Array) -> Array:
        return values.transpose(self._axes).reshape(self.matrix_shape)

    def tensor(self, g: Array, h: Array) -> Array:
        """Every host gives the same bits: sums are in a fixed order, so BLAS is not used."""
        matrix = np.zeros(self.matrix_shape)
        with np.errstate(all="ignore"):
            for column, row in zip(g.T.astype(np.float64), h.astype(np.float64), strict=True):
                matrix += column[:, None] * row
            if self.displaced:
                matrix = _undisplace(matrix, *self.corners)
            permuted = matrix.astype(np.float32).reshape([self.shape[a] for a in self._axes])
        return np.ascontiguousarray(permuted.transpose(np.argsort(self._axes)))

    def unit(self, ref_id: str) -> Opaque:
        bits, axes = BitWriter(), len(self.shape)
        fields = _VERSION, self.mode, self.channels_last, *self.corners, self.rank, axes
        bits.raw(_FIELDS.pack(*fields) + struct.pack(f"<{axes}I", *self.shape))
        bits.string(ref_id)
        return Opaque(UnitType.FACTORING, payload=bytes(bits.data))

    @classmethod
    def read(cls, unit: Opaque) -> tuple[str, Self]:
        """Return the tensor's ref_id as well."""
        bits = BitReader(unit.payload)
        version, mode, last, e, f, rank, axes = _FIELDS.unpack(bits.raw(_FIELDS.size))
        if version != _VERSION:
            raise TflpackError(f"its factoring unit has version {version}. Upgrade tflpack.")
        shape = struct.unpack(f"<{axes}I", bits.raw(4 * axes))
        found = cls(shape, bool(last), mode, rank, displaced=e != 0)
        sound = 2 <= axes <= limits.AXES.most and all(shape) and mode in modes_for(shape)
        if not sound or (e, f) != found.corners or not 0 < rank <= min(found.matrix_shape):
            raise damaged(f"the factoring unit at byte {unit.offset} does not add up")
        return bits.string(), found


def modes_for(shape: tuple[int, ...]) -> list[int]:
    return list(MODES) if len(shape) == 4 else [MATRIX_MODE]


def factor_ids(ref_id: str) -> tuple[str, str]:
    return f"{ref_id}#G", f"{ref_id}#H"


def _undisplace(displacement: Array, e: int, f: int) -> Array:
    """Solve Z_e w[j] = d[j] + w[j + 1] for the columns w, where the one past the last is f w[0]."""
    rows, columns = displacement.shape

    def unshifted(column: Array, times: int) -> Array:
        """Multiply by the inverse of Z_e, some number of times."""
        turns, places = np.divmod(np.arange(rows) + times, rows)
        return np.asarray(column[places] * e**turns)

    def sweep(column: Array) -> Array:
        solution = np.empty((columns, rows))
        for at in reversed(range(columns)):
            solution[at] = column = unshifted(displacement[:, at] + column, 1)
        return solution

    # w[0] = s + P w[0], where s comes from a sweep from zero. The choice of e and f makes
    # P ** period = -I, so that w[0] is half the sum of s, P s, ... P ** (period - 1) s.
    term, first = sweep(np.zeros(rows))[0], np.zeros(rows)
    for _ in range(rows // math.gcd(rows, columns)):
        first, term = first + term, f * unshifted(term, columns)
    return sweep(f * first / 2).T
