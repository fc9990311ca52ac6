"""The predicted trade between bytes, divergence and time, found by GLCH.

A prediction adds up the layers' rungs, so it costs next to nothing. The search builds real
models only at the few points that the predictions single out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from . import glch
from .ladder import Rung

_MAX_KNOBS_UNCONSTRAINED = 16  # Its list of open nodes grows with the square of the knobs.
_PRICES_OF_TIME = 6
_PRICES_OF_DIVERGENCE = 48
_TIME_ALONE = 1e12  # Bytes for a millisecond, where bytes only break ties.


@dataclass(frozen=True)
class Prediction:
    rungs: tuple[Rung, ...]
    size: int
    divergence: float
    extra_ms: float  # Over the plain model: decoding, less what factored layers save.


def predict(ladders: Sequence[Sequence[Rung]], timed: bool) -> list[Prediction]:
    """Return candidates from the smallest to the lossless one, and if `timed`, quicker ones."""
    found = _hull(_Knobs(ladders, 0))
    quickest = sum(min(ms for rung in each for _, ms in rung.stores) for each in ladders)
    if timed and (span := max(0, *(each.extra_ms for each in found)) - quickest) > 0:
        natural_price = (found[-1].size - found[0].size + 1) / span
        for price in natural_price * np.geomspace(0.03, 10, _PRICES_OF_TIME):
            found += _slice(_Knobs(ladders, price))
        if quickest < 0:
            found += _hull(_Knobs(ladders, _TIME_ALONE))
    return found


def filled(prediction: Prediction, ladders: Sequence[Sequence[Rung]], size: float) -> Prediction:
    """Spend the bytes up to `size`, which the hull's next point overshoots. Time is not counted."""
    while True:
        swaps = [
            (old.divergence - new.divergence, at, new, growth)
            for at, old in enumerate(prediction.rungs)
            for new in ladders[at]
            if (growth := new.store(0)[0] - old.store(0)[0]) <= size - prediction.size
        ]
        gain, at, new, growth = max(swaps, key=lambda swap: swap[0], default=(0, 0, None, 0))
        if new is None or gain <= 0:
            return prediction
        rungs = (*prediction.rungs[:at], new, *prediction.rungs[at + 1 :])
        prediction = Prediction(rungs, prediction.size + growth, prediction.divergence - gain, 0)


def _hull(knobs: "_Knobs") -> list[Prediction]:
    constrained = len(knobs.levels) > _MAX_KNOBS_UNCONSTRAINED
    visited = glch.trace_hull(knobs.levels, knobs.point, constrained)
    return [knobs.prediction(node) for node in _undominated(visited)]


def _undominated(points: dict[glch.Node, glch.Point]) -> list[glch.Node]:
    kept: list[glch.Node] = []
    for node in sorted(points, key=points.__getitem__):
        if not kept or points[node].loss < points[kept[-1]].loss:
            kept.append(node)
    return kept


def _slice(knobs: "_Knobs") -> list[Prediction]:
    """Minimise rate + price x distortion + price x complexity, for rising prices of distortion."""
    slopes = knobs.bytes_per_divergence()
    node = (0,) * len(knobs.levels)
    found = {node: knobs.prediction(node)}
    for price in np.quantile(slopes, np.linspace(0, 1, _PRICES_OF_DIVERGENCE)) if slopes else ():
        node = glch.descend(knobs.levels, partial(knobs.score, price * 1.001), node)
        found[node] = knobs.prediction(node)
    return list(found.values())


class _Knobs:
    """The ladders cut down to their convex hulls, with time counted as `bytes_per_ms`."""

    def __init__(self, ladders: Sequence[Sequence[Rung]], bytes_per_ms: float) -> None:
        self._bytes_per_ms = bytes_per_ms
        self._rungs: list[list[Rung]] = []
        self._points: list[list[glch.Point]] = []
        for ladder in ladders:
            points = {}
            for rung in ladder:
                size, time = rung.store(bytes_per_ms)
                points[rung] = glch.Point(size + bytes_per_ms * time, rung.divergence)
            self._rungs.append(glch.lower_hull(points))
            self._points.append([points[rung] for rung in self._rungs[-1]])
        self.levels = [len(rungs) for rungs in self._rungs]

    def point(self, node: glch.Node) -> glch.Point:
        costs, losses = zip(*map(list.__getitem__, self._points, node), strict=True)
        return glch.Point(sum(costs), sum(losses))

    def score(self, price_of_divergence: float, node: glch.Node) -> float:
        cost, loss = self.point(node)
        return cost + price_of_divergence * loss

    def bytes_per_divergence(self) -> list[float]:
        return [
            (finer.cost - coarser.cost) / (coarser.loss - finer.loss)
            for points in self._points
            for coarser, finer in pairwise(points)
        ]

    def prediction(self, node: glch.Node) -> Prediction:
        rungs = tuple(map(list.__getitem__, self._rungs, node))
        sizes, times = zip(*(rung.store(self._bytes_per_ms) for rung in rungs), strict=True)
        return Prediction(rungs, sum(sizes), sum(rung.divergence for rung in rungs), sum(times))
