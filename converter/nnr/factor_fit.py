"""Finding the factors that come nearest to a tensor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schema.tensor_types import Array
from .factoring import Factoring

_MAX_SWEEPS = 30
_SETTLED = 0.998  # A sweep must take the squared error below this share of what it was.
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Factors:
    factoring: Factoring
    g: Array
    h: Array

    def tensor(self) -> Array:
        return self.factoring.tensor(self.g, self.h)

    def noise_gain(self) -> float:
        """Return the RMS error in the tensor for each unit of RMS error in the factors."""
        signs = np.random.RandomState(0).choice([-1.0, 1.0], self.g.size + self.h.size)
        by_g = self.factoring.tensor(signs[: self.g.size].reshape(self.g.shape), self.h)
        by_h = self.factoring.tensor(self.g, signs[self.g.size :].reshape(self.h.shape))
        return float(np.sqrt(np.mean(np.square([by_g, by_h], dtype=np.float64).sum(0))))


def best_factors(
    values: Array, channels_last: bool, share: float, modes: Sequence[int], displaced: bool
) -> Factors | None:
    """Return the mode with the least error, if any has factors within `share` of the values."""
    candidates = []
    for mode in modes:
        factoring = Factoring(values.shape, channels_last, mode, 1, displaced)
        if rank := int(share * values.size / sum(factoring.matrix_shape)):
            candidates.append(_fit(values, replace(factoring, rank=rank)))
    return min(candidates, key=lambda c: np.linalg.norm(c.tensor() - values), default=None)


def _fit(values: Array, factoring: Factoring) -> Factors:
    matrix = factoring.matrix(values).astype(np.float64)
    if factoring.displaced:
        matrix = _best_displacement(matrix, factoring.rank, *factoring.corners)
    g, h = _truncated(matrix, factoring.rank)
    return Factors(factoring, g.astype(np.float32), h.astype(np.float32))


def _truncated(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Return the leading singular vectors, scaled so that one step size suits both factors."""
    u, singular, vt = np.linalg.svd(matrix, full_matrices=False)
    roots = np.sqrt(singular[:rank])
    return u[:, :rank] * roots, roots[:, None] * vt[:rank]


def _best_displacement(matrix: Array, rank: int, e: int, f: int) -> Array:
    """Return a displacement of this rank, by alternating least squares on the matrix's error.

    Truncating the true displacement is only a start, since undoing it amplifies some errors far
    more than others. In the eigenvectors of Z_e and Z_f that is just a weight on each entry.
    """
    row_twist, row_roots = _spectrum(matrix.shape[0], e)
    column_twist, column_roots = _spectrum(matrix.shape[1], f)
    twist, gaps = row_twist[:, None] / column_twist, row_roots[:, None] - column_roots
    target = np.fft.ifft(np.fft.fft(matrix * twist, axis=0), axis=1) * gaps
    weights = np.abs(gaps) ** -2

    def real(spectrum: Array) -> Array:
        return np.asarray((np.fft.ifft(np.fft.fft(spectrum, axis=1), axis=0) / twist).real)

    _, start = _truncated(real(target), rank)
    h, error = np.fft.ifft(start / column_twist, axis=1), np.inf
    for _ in range(_MAX_SWEEPS):
        g = _weighted_rows(target, weights, h)
        h = _weighted_rows(target.T, weights.T, g.T).T
        before, error = error, (weights * np.abs(target - g @ h) ** 2).sum()
        if error >= _SETTLED * before:
            break
    return real(g @ h)


def _spectrum(size: int, corner: int) -> tuple[Array, Array]:
    """Return what to multiply by so that the DFT makes Z_corner diagonal, and that diagonal."""
    angle, places = np.pi * (corner < 0) / size, np.arange(size)
    return np.exp(1j * angle * places), np.exp(1j * (angle - 2 * np.pi * places / size))


def _weighted_rows(target: Array, weights: Array, basis: Array) -> Array:
    """Return the combinations of `basis`'s rows that come nearest to each row of `target`."""
    conjugate, identity = basis.conj(), np.eye(len(basis))
    rows = np.empty((len(target), len(basis)), complex)
    for at, (row, weight) in enumerate(zip(target, weights, strict=True)):
        weighted = conjugate * weight
        gram = weighted @ basis.T
        ridge = _RIDGE * gram.trace().real or 1
        rows[at] = np.linalg.solve(gram + ridge * identity, weighted @ row)
    return rows
