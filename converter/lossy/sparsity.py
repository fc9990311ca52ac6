"""Magnitude pruning with error feedback: the weights that stay make up for those that go.

A weight's magnitude counts times the spread of the input that it meets. The share of zeros
rises in small steps, and after each the other weights move to restore the layer's outputs (the
alternating direction method of multipliers). With no data, the smallest weights simply go.
"""

import math
from collections.abc import Callable

import numpy as np

from ...schema.spec import Binning
from ...schema.tensor_types import Array
from . import kmeans
from .layers import Layer
from .objective import Block, Objective

_RISING_STEPS = 16
_SETTLING_STEPS = 8
_STIFFNESS = 1.5  # How hard a step pulls towards the pruned weights, against the outputs' pull.

# Takes [rows, any] real values to the nearest that can be stored.
_Snap = Callable[[Array], Array]


def prune(layer: Layer, objective: Objective, binning: Binning, sweeps: int) -> Array:
    """Return the values to store. At least the share `binning.sparsity` of them are zero."""
    assert binning.sparsity is not None
    scales = layer.row_scales()[:, None]
    weights, kept = _sparse_fit(objective, binning.sparsity)
    snap = _snapper(layer, weights / scales, kept, binning)
    for block in objective.blocks:
        _round_block(objective.targets, weights, kept, block, snap, sweeps)
    stored = np.where(kept, snap(weights) / scales, 0)
    return np.rint(stored) if _limit(layer) else stored


def _sparse_fit(objective: Objective, sparsity: float) -> tuple[Array, Array]:
    """Return real weights, and which of them are kept."""
    targets = objective.targets
    if not objective.blocks:
        kept = _largest(targets, sparsity)
        return targets * kept, kept
    spread, solvers = np.empty_like(targets), []
    for block in objective.blocks:
        deviation = np.sqrt(np.diagonal(block.hessian, axis1=1, axis2=2))
        _put(spread, block, deviation[:, None, :])
        correlation = block.hessian / deviation[:, :, None] / deviation[:, None, :]
        stiffened = correlation + _STIFFNESS * np.eye(correlation.shape[1], dtype=np.float32)
        solvers.append(_STIFFNESS * np.linalg.inv(stiffened))
    goal = targets * spread
    free, owed = goal.copy(), np.zeros_like(goal)
    for step in range(1, _RISING_STEPS + _SETTLING_STEPS + 1):
        progress = min(1, step / _RISING_STEPS)
        kept = _largest(free + owed, sparsity * (1 - (1 - progress) ** 3))
        pruned = (free + owed) * kept
        owed += free - pruned
        for block, solver in zip(objective.blocks, solvers, strict=True):
            _put(free, block, _take(pruned - owed - goal, block) @ solver)
        free += goal
    return pruned / spread, kept


def _largest(values: Array, sparsity: float) -> Array:
    dropped = math.ceil(sparsity * values.size)
    kept = np.ones(values.size, bool)
    kept[np.argpartition(np.abs(values).ravel(), dropped - 1)[:dropped]] = False
    return kept.reshape(values.shape)


def _limit(layer: Layer) -> int | None:
    dtype = layer.weights.type.dtype
    assert dtype is not None
    return None if dtype.kind == "f" else int(np.iinfo(dtype).max)


def _snapper(layer: Layer, stored: Array, kept: Array, binning: Binning) -> _Snap:
    scales, limit = layer.row_scales()[:, None], _limit(layer)

    def on_grid(values: Array) -> Array:
        return values if limit is None else np.clip(np.rint(values), -limit, limit)

    if binning.bits is None:
        return lambda values: on_grid(values / scales) * scales
    count = 1 << binning.bits

    def levels_of(values: Array) -> Array:
        if not values.size:
            return np.zeros(count)
        return np.append(0, kmeans.centres(on_grid(values), count - 1, bool(limit)))

    rows = map(np.compress, kept, stored) if binning.per_channel else [stored[kept]]
    levels = np.sort([levels_of(each) for each in rows]) * scales
    borders = (levels[:, 1:] + levels[:, :-1])[:, None, :] / 2
    return lambda values: np.take_along_axis(levels, (values[..., None] > borders).sum(2), 1)


def _round_block(
    targets: Array, weights: Array, kept: Array, block: Block, snap: _Snap, sweeps: int
) -> None:
    """Round `weights` in place as rounding.c does, but with those not kept held at zero."""
    values, allowed = _take(weights, block), _take(kept, block)

    def settle(column: int, goal: Array, errors: Array, couplings: Array) -> None:
        errors[:, :, column] = 0
        owed = (errors @ couplings[:, :, None])[:, :, 0] / couplings[:, column, None]
        nearest = snap((goal[:, :, column] + owed).reshape(-1, 1)).reshape(owed.shape)
        values[:, :, column] = nearest * allowed[:, :, column]
        errors[:, :, column] = goal[:, :, column] - values[:, :, column]

    columns = range(values.shape[2])
    fitted, errors = values.copy(), np.zeros_like(values)
    for column in reversed(columns):
        settle(column, fitted, errors, block.factor[:, :, column])
    original = _take(targets, block)
    errors = original - values
    for column in [*columns] * sweeps:
        settle(column, original, errors, block.hessian[:, column])
    _put(weights, block, values)


def _take(matrix: Array, block: Block) -> Array:
    """Return the block's columns as [groups, rows, size]."""
    grouped = matrix.reshape(len(block.columns), -1, matrix.shape[1])
    return np.take_along_axis(grouped, block.columns[:, None, :], axis=2)


def _put(matrix: Array, block: Block, values: Array) -> None:
    rows = np.arange(len(matrix)).reshape(len(block.columns), -1, 1)
    matrix[rows, block.columns[:, None, :]] = values
