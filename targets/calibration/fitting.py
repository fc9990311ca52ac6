"""Fitting prices to measured cycles.

A few models cannot settle twenty prices, so the base profile is a prior. The fit finds the most
probable factor on each price, where factors are log-normal and move together: all of them with
the speed of the core, and those of one kernel with how well it was compiled. A price that the
times say nothing about thus follows its relatives.
"""

from collections.abc import Sequence

import numpy as np

from ...schema.tensor_types import Array
from ..figures import COSTS, FLASH_RATE, RAM_RATE

PRICES = (*COSTS, FLASH_RATE, RAM_RATE)

# Standard deviations of the logarithm of a factor.
_CORE, _KERNEL, _USUAL = 1.5, 0.3, 0.3
# Instruction counts of the reference kernels, ESP-NN and three versions of CMSIS-NN show how
# libraries differ. Their convolutions share one inner loop to within a tenth, while the work
# around that loop, and the depthwise loop, differ several times over.
_OWN = {
    "cycles.pointwise_step": 0.1,
    "cycles.spatial_step": 0.1,
    "cycles.spatial_tap": 1.0,
    "cycles.spatial_gather": 0.5,
    "cycles.depthwise_step": 0.7,
    "cycles.depthwise_generic_step": 0.7,
}
# These do not follow the kernels' speed.
_APART = {FLASH_RATE: 1.5, "cycles.call": 1.5, "cycles.decode_instruction": 1.0}
_KERNELS = (
    ("pointwise_step", "spatial_step", "spatial_tap", "spatial_gather", "dense_step"),
    ("depthwise_step", "depthwise_generic_step", "depthwise_output"),
    ("output", "depthwise_output", "arithmetic_element", "softmax_element"),
)
# How far a time may be from any fit: a share of itself, and a share of its whole inference.
_NOISE, _NOISE_OF_WHOLE = 0.03, 0.002
_ROUNDS = 200


def fit_prices(priors: Sequence[Array], units: Array, measured: Array, wholes: Array) -> Array:
    """Return the cycles for one unit of each of PRICES.

    `units[row, price]` holds the work, `measured[row]` its cycles, and `wholes[row]` those of the
    inference that the row is part of. Each prior counts by how well it explains them.
    """
    fits = [_fit_factors(units * prior, measured, wholes) for prior in priors]
    factors, badness = map(np.array, zip(*fits, strict=True))
    belief = np.exp((badness.min() - badness) / 2)
    return np.asarray(np.average(factors * np.array(priors), axis=0, weights=belief))


def _fit_factors(parts: Array, measured: Array, wholes: Array) -> tuple[Array, float]:
    weights = 1 / (_NOISE + _NOISE_OF_WHOLE * wholes / measured)
    precision = np.linalg.inv(_covariance())

    def errors(logs: Array) -> Array:
        return np.asarray(weights * np.log(parts @ np.exp(logs) / measured))

    def badness(logs: Array) -> float:
        return float(errors(logs) @ errors(logs) + logs @ precision @ logs)

    logs = np.zeros(len(PRICES))
    for _ in range(_ROUNDS):  # Gauss-Newton, halving a step until it helps.
        scaled = parts * np.exp(logs)
        slopes = weights[:, None] * scaled / scaled.sum(axis=1, keepdims=True)
        gradient = slopes.T @ errors(logs) + precision @ logs
        step = np.linalg.solve(slopes.T @ slopes + precision, -gradient)
        step /= max(1, np.abs(step).max())
        while badness(logs + step) > badness(logs):
            step /= 2
        logs += step
        if np.abs(step).max() < 1e-8:
            break
    return np.exp(logs), badness(logs)


def fit_energy(operations: Array, cycles: Array, measured: Array) -> tuple[float, float]:
    """Return a scale of at least 1 on the operations' energy, and what each cycle draws besides."""
    shares = np.stack([operations, cycles], axis=1) / measured[:, None]

    def best(columns: Array, wanted: Array) -> Array:
        return np.linalg.lstsq(columns, wanted, rcond=None)[0]

    ones = np.ones(len(measured))
    scale, per_cycle = best(shares, ones) if len(measured) > 2 else (0, 0)
    if scale < 1:
        scale, (per_cycle,) = 1, best(shares[:, 1:], ones - shares[:, 0])
    if per_cycle < 0:
        (scale,), per_cycle = best(shares[:, :1], ones), 0
    return float(scale), float(per_cycle)


def _covariance() -> Array:
    def together(keys: Sequence[str], spread: float) -> Array:
        member = np.array([key in keys for key in PRICES]) * spread
        return np.outer(member, member)

    covariance = np.diag([(_OWN | _APART).get(key, _USUAL) ** 2 for key in PRICES])
    covariance += together([key for key in PRICES if key not in _APART], _CORE)
    for names in _KERNELS:
        covariance += together([f"cycles.{name}" for name in names], _KERNEL)
    return covariance
