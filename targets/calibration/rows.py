"""Timings as arrays to fit, and how well each model is predicted when it is left out."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...schema.errors import TflpackError, about
from ...schema.tensor_types import Array
from ..costs.energy import operations_pj
from ..costs.latency import added, milliseconds, model_cost, price
from ..profiles import DEFAULT_TARGET, Target, find_target
from .fitting import PRICES, fit_prices
from .timings import Timing

_TELLING_SHARE = 0.1  # A time tells of a price that makes up this much of it.
_MOST_HELD_OUT = 20
_OPTIMIZED_TARGET = "cortex-m4"


@dataclass(frozen=True)
class FittedModel:
    model: str
    measured_ms: float
    fitted_ms: float
    held_out_ms: float | None  # What a fit to the other models alone predicts.
    # The factor by which that is off, or by which the fit is if the other models are unlike it.
    miss: float = field(repr=False)


def miss(predicted: float, measured: float) -> float:
    return float(max(predicted / measured, measured / predicted))


def _priors(base: Target) -> list[Array]:
    """Return the base's prices, and other proportions that a board's kernels may have instead."""
    own = np.array([price(key, base[key]) for key in PRICES])
    # The default base says nothing about a board's kernels, and most boards have optimized ones.
    unknown_kernels = base.name == DEFAULT_TARGET and base.basis == "calibrated"
    return [own, _flat(own), *([_optimized(base, own)] if unknown_kernels else [])]


def _flat(own: Array) -> Array:
    """The simplest account: a kernel's time goes with its MACs, whatever the layer's shape."""
    prices = dict(zip(PRICES, own, strict=True))
    prices["cycles.spatial_step"] = prices["cycles.pointwise_step"]
    prices["cycles.depthwise_generic_step"] = prices["cycles.depthwise_step"]
    return np.array([0 if k.endswith(("_tap", "_gather", "output")) else prices[k] for k in PRICES])


def _optimized(base: Target, own: Array) -> Array:
    other = find_target(_OPTIMIZED_TARGET)
    per_step = base["macs_per_cycle.int8"] / other["macs_per_cycle.int8"]
    optimized = own.copy()
    for at, key in enumerate(PRICES):
        if key.endswith(("_step", "_tap", "_gather", "output")) and key != "cycles.float_step":
            optimized[at] = other[key] * (per_step if key.endswith("_step") else 1)
    # Only the proportions are borrowed: the 1x1 convolutions keep their speed.
    anchor = PRICES.index("cycles.pointwise_step")
    borrowed = optimized != own
    optimized[borrowed] *= own[anchor] / optimized[anchor]
    return optimized


class Rows:
    """One row for each timing, with its units of work for each price."""

    def __init__(self, timings: Sequence[Timing], base: Target) -> None:
        self.timings, self.base = timings, base
        costs = {}
        for model in dict.fromkeys(timing.model for timing in timings):
            with about(str(model.path)):
                costs[model] = model_cost(model.graph, base)
        self.priors = _priors(base)
        counts, operations, shares = [], [], []
        for timing in timings:
            cost = costs[timing.model]
            calls = [(op, cost.calls[op]) for op in timing.operators or cost.operators]
            units = added((cost.operators[op].units, count) for op, count in calls)
            counts.append([units.get(key, 0) for key in PRICES])
            if not (cycles := self.priors[0] @ counts[-1]):
                raise TflpackError(
                    f"{timing.label} of {timing.model.path} is no part of an inference's cost. "
                    "Leave its time out."
                )
            operations.append(sum(operations_pj(op, cost.operators[op]) * n for op, n in calls))
            shares.append(cycles / cost.cycles)
        self.units, self.operations = np.array(counts), np.array(operations)
        self.measured = np.array([timing.cycles for timing in timings])
        paths = [os.path.realpath(timing.model.path) for timing in timings]
        self.owners = np.unique(paths, return_inverse=True)[1]
        self.model_count = len(set(paths))
        # A model's rows may cover a part of one inference, or several.
        inferences = np.bincount(self.owners, shares)
        self.wholes = (np.bincount(self.owners, self.measured) / inferences)[self.owners]

    def ms(self, cycles: float) -> float:
        return milliseconds(float(cycles), self.base)

    def fit(self, without: int = -1) -> Array:
        """Return the prices, leaving out one model's rows if asked."""
        chosen = self.owners != without
        return fit_prices(
            self.priors, self.units[chosen], self.measured[chosen], self.wholes[chosen]
        )

    def told(self, prices: Array, without: int = -1) -> Array:
        """Return for each price whether some time tells of it."""
        scaled = self.units[self.owners != without] * prices
        return np.asarray((scaled >= _TELLING_SHARE * scaled.sum(axis=1, keepdims=True)).any(0))

    def by_model(self, prices: Array) -> tuple[FittedModel, ...]:
        """Sum up each model's operator times. Each whole-model time stands alone."""
        groups: dict[tuple[int, int], list[int]] = defaultdict(list)
        for at, timing in enumerate(self.timings):
            groups[self.owners[at], at if timing.operators is None else -1].append(at)
        held_out = range(min(self.model_count, _MOST_HELD_OUT) if self.model_count > 1 else 0)
        others = {owner: self.fit(without=owner) for owner in held_out}
        models = []
        for (owner, _), rows in groups.items():
            repeats = len(rows) / len({self.timings[at].label for at in rows})
            units = self.units[rows].sum(axis=0) / repeats
            measured, fitted = self.measured[rows].sum() / repeats, units @ prices
            predicted = units @ others[owner] if owner in others else None
            known = units @ (prices * self.told(prices, without=owner))
            judged = predicted if predicted and known > fitted / 2 else fitted
            times = self.ms(measured), self.ms(fitted), predicted and self.ms(predicted)
            models.append(
                FittedModel(self.timings[rows[0]].model.name, *times, miss(judged, measured))
            )
        return tuple(models)
