"""Choosing a level for each weight, with error feedback and a price on each level."""

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib
from .objective import Objective


def choose_levels(objective: Objective, levels: Array, prices: Array, sweeps: int) -> Array:
    """Return each weight's index into its row of `levels`, which are real and ascending.

    `prices` is [rows, levels] too, in units of squared output error.
    """
    targets = objective.targets
    if not objective.blocks:
        return _round_rows(targets, levels, prices, None, None, 0)
    choices = np.empty(targets.shape, np.uint8)
    for block in objective.blocks:
        size = len(targets) // len(block.columns)
        for group, columns in enumerate(block.columns):
            rows = slice(group * size, (group + 1) * size)
            choices[rows, columns] = _round_rows(
                targets[rows, columns],
                levels[rows],
                prices[rows],
                block.hessian[group],
                block.factor[group],
                sweeps,
            )
    return choices


def typical_curvature(objective: Objective) -> Array:
    """Return, for each row, how much output error a unit of one weight's error is left to cause."""
    if not objective.blocks:
        return np.ones(len(objective.targets))
    pivots = np.hstack([np.diagonal(block.factor, axis1=1, axis2=2) for block in objective.blocks])
    by_group = np.exp(2 * np.log(pivots, dtype=np.float64).mean(axis=1))
    return np.asarray(by_group.repeat(len(objective.targets) // len(by_group)))


def _round_rows(
    targets: Array,
    levels: Array,
    prices: Array,
    hessian: Array | None,
    factor: Array | None,
    sweeps: int,
) -> Array:
    def floats(array: Array | None) -> object:
        if array is None:
            return ffi.NULL
        return ffi.from_buffer("float[]", np.ascontiguousarray(array, np.float32))

    rows, columns = targets.shape
    choices = np.empty((rows, columns), np.uint8)
    lib.tflpack_round_rows(
        *map(floats, (targets, levels, prices, hessian, factor)),
        rows,
        columns,
        levels.shape[1],
        sweeps,
        ffi.new("float[]", columns),
        ffi.from_buffer("uint8_t[]", choices),
    )
    return choices
