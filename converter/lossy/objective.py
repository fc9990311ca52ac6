"""What an error in a layer's weights does to its outputs, learnt from calibration data.

The squared output error of a weight error e is e'He, with H the covariance of the layer's
inputs (as in GPTQ: Frantar et al. 2022). The inputs are those of the network as changed so far,
while the outputs to match are the original's. So the weights to aim for are not quite the
original ones: they are refitted to undo what they can of the earlier layers' errors.
"""

from dataclasses import dataclass

import numpy as np

from ...schema.tensor_types import Array
from .layers import Layer

_MAX_BLOCK_COLUMNS = 1024  # Correlations between blocks are ignored, to bound time and memory.
_ROWS_PER_COLUMN = 32
_MIN_ROWS = 8192
_MAX_VALUES = 1 << 24
_DAMPING = 0.01
_DAMPING_PER_SCARCITY = 1.0


@dataclass(frozen=True)
class Block:
    """Columns whose errors can make up for each other, for each group of rows."""

    columns: Array  # [groups, size], those with the least variance first.
    hessian: Array  # [groups, size, size], in that order.
    factor: Array  # Its lower Cholesky factor.


@dataclass(frozen=True)
class Objective:
    targets: Array  # [rows, columns], as real numbers.
    blocks: tuple[Block, ...] = ()  # With none, every weight's error counts alike.
    input_means: Array | None = None  # [groups, columns], if the bias can be corrected.
    output_means: Array | None = None  # [rows]: the original's, without its bias.

    def output_error(self, weights: Array) -> float:
        """Return the summed squared error that real `weights` cause in one output vector."""
        errors = (weights - self.targets).astype(np.float32)
        if not self.blocks:
            return float(np.square(errors).sum())
        total = 0.0
        for block in self.blocks:
            grouped = errors.reshape(len(block.columns), -1, errors.shape[1])
            ordered = np.take_along_axis(grouped, block.columns[:, None, :], axis=2)
            total += float(np.square(ordered @ block.factor).sum())
        return total

    def bias_shift(self, weights: Array) -> Array:
        """Return what to add to the bias so that each output keeps its mean."""
        if self.input_means is None or self.output_means is None:
            return np.zeros(len(weights))
        return np.asarray(self.output_means - _apply(weights, self.input_means))


def plain_objective(layer: Layer) -> Objective:
    return Objective(layer.matrix() * layer.row_scales()[:, None])


def observed_objective(layer: Layer, original: Array, changed: Array) -> Objective:
    """Build the objective from `layer.source` in the original and in the changed network."""
    weights = plain_objective(layer).targets
    width = weights.shape[1] * (original.shape[-1] if layer.is_depthwise else 1)
    limit = min(max(_MIN_ROWS, _ROWS_PER_COLUMN * weights.shape[1]), _MAX_VALUES // width + 1)
    inputs = np.ascontiguousarray(layer.input_rows(changed, limit))
    drift = None if changed is original else layer.input_rows(original, limit) - inputs
    if not np.isfinite(inputs).all() or (drift is not None and not np.isfinite(drift).all()):
        return Objective(weights)
    input_means = output_means = None
    if layer.bias is not None:
        input_means = inputs.mean(axis=1, dtype=np.float64)
        lost = 0 if drift is None else drift.mean(axis=1, dtype=np.float64)
        output_means = _apply(weights, input_means + lost)
        inputs -= input_means[:, None, :].astype(np.float32)
    groups, count, columns = inputs.shape
    targets = weights.reshape(groups, -1, columns).copy()
    blocks = []
    for part in np.array_split(np.arange(columns), -(-columns // _MAX_BLOCK_COLUMNS)):
        span = slice(part[0], part[-1] + 1)
        seen = inputs[:, :, span]
        hessian = _damped_covariance(seen)
        if drift is not None:
            missing = drift[:, :, span] @ targets[:, :, span].transpose(0, 2, 1)
            pull = seen.transpose(0, 2, 1) @ missing / count
            targets[:, :, span] += np.linalg.solve(hessian, pull).transpose(0, 2, 1)
        blocks.append(_block(hessian, part))
    return Objective(targets.reshape(weights.shape), tuple(blocks), input_means, output_means)


def _apply(weights: Array, vectors: Array) -> Array:
    """Multiply each group of rows by its own vector."""
    grouped = weights.reshape(len(vectors), -1, weights.shape[1])
    return np.asarray((grouped * vectors[:, None, :]).sum(axis=2).ravel())


def _damped_covariance(rows: Array) -> Array:
    """The fewer rows there are for each column, the less their covariance is trusted."""
    _, count, columns = rows.shape
    covariance = np.stack([each.T @ each for each in rows]).astype(np.float64) / count
    variance = np.trace(covariance, axis1=1, axis2=2) / columns
    variance += 1e-3 * variance.mean() or 1
    damping = variance * (_DAMPING + _DAMPING_PER_SCARCITY * columns / count)
    return np.asarray(covariance + damping[:, None, None] * np.eye(columns))


def _block(hessian: Array, columns: Array) -> Block:
    # Rounding runs from the last column, and the columns that matter most should come first.
    order = np.argsort(np.diagonal(hessian, axis1=1, axis2=2), axis=1, kind="stable")
    ordered = np.stack([each[np.ix_(at, at)] for each, at in zip(hessian, order, strict=True)])
    factor = np.linalg.cholesky(ordered)
    return Block(columns[order], ordered.astype(np.float32), factor.astype(np.float32))
