"""The most accurate model within the budgets, or the smallest within an accuracy drop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...schema.files import FilePath
from ...schema.graph import Model
from ...schema.spec import Binning
from .. import ram
from ..budgets import Budgets, Figures
from ..lossless import Solution, solve
from ..options import Options
from ..selection import select
from .fitting import Binnings, Fitted, Fitter
from .frontier import Prediction, predict
from .ladder import Rung, build_ladders
from .layers import Layer, find_layers
from .performance_map import add_performance_map

# Called with a stage's name, its steps done and its steps in all.
Progress = Callable[[str, int, int], None]

MIN_LAYER_BYTES = 256  # A smaller tensor saves less than decoding it costs.
_MAX_LAYERS = 128  # The largest ones. GLCH's work grows with the cube of their number.
_TRIALS = 5
# A ladder is measured with the other layers unchanged, but in a real fit later layers make up for
# some of the earlier ones' errors. These discounts are tried for as long as they help.
_TILTS = (3, 9, 27)
_CLOSE_ENOUGH = 0.003  # Of the flash budget left unused.


@dataclass(frozen=True)
class Candidate:
    fitted: Fitted
    solution: Solution

    @property
    def figures(self) -> Figures:
        return self.solution.packed.figures


def realise(fitter: Fitter, binnings: Binnings, options: Options, before: Figures) -> Candidate:
    return stored(fitter.fit(binnings), options, before)


def stored(fitted: Fitted, options: Options, before: Figures) -> Candidate:
    if options.map_data is not None:
        add_performance_map(fitted.model, options.map_data)
    binned = any(binning.rounds for binning in fitted.binnings.values())
    return Candidate(fitted, solve(fitted.model, options, before, binned, fitted.heirs))


def binnable_layers(model: Model, options: Options) -> list[Layer]:
    selection = select(model, options)
    allowed = {
        t for t in (*selection.free, *selection.demanded) if t.dense_bytes >= MIN_LAYER_BYTES
    }
    return find_layers(model, allowed)


class Search:
    """Measures the layers once. Then real models can be built anywhere along the frontier."""

    def __init__(
        self,
        model: Model,
        data: FilePath | None,
        options: Options,
        before: Figures,
        progress: Progress,
    ) -> None:
        # Each byte saved is accuracy gained, so only a budget holds the arena back.
        self._options = options if options.budgets.only_time else replace(options, smallest=True)
        self._before = before
        self._progress = progress
        layers = binnable_layers(model, options)
        largest = set(sorted(layers, key=lambda layer: -layer.weights.dense_bytes)[:_MAX_LAYERS])
        self._layers = [layer for layer in layers if layer in largest]
        self.fitter = Fitter(model, self._layers, data)
        self._built: dict[tuple[Binning | None, ...], Candidate] = {}
        self._ladders: list[list[Rung]] = []
        self._rest = 0
        self._predictions: list[Prediction] = []

    def predictions(self) -> list[Prediction]:
        """Return the points that are worth building, the smallest first."""
        if self._predictions or not self._layers:
            return self._predictions
        stage, total, done = "Measuring layers", len(self._layers), iter(range(len(self._layers)))
        self._progress(stage, 0, total)
        ladders = build_ladders(
            self.fitter,
            self._layers,
            self._options,
            lambda: self._progress(stage, next(done) + 1, total),
        )
        budgets = self._options.budgets
        if budgets.arena_bytes is not None and not budgets.only_time:
            ladders = self._decodable(ladders)
        self._use(ladders)
        return self._predictions

    def _use(self, ladders: list[list[Rung]]) -> None:
        self._ladders = ladders
        self._predictions = self._predict(ladders)

    def _predict(self, ladders: list[list[Rung]]) -> list[Prediction]:
        return predict(ladders, timed=self._options.budgets.latency_ms is not None)

    def _decodable(self, ladders: list[list[Rung]]) -> list[list[Rung]]:
        """Binning a layer that there is no RAM to decode would lose accuracy for nothing."""
        coarsest = self.build(predict([*map(_whole, ladders)], timed=False)[0]).solution
        reasons, twins = coarsest.packed.layout.left_alone, self.fitter.model.twins(coarsest.model)
        return [
            _plain(rungs) if reasons.get(twins[layer.weights]) == ram.REASON else rungs
            for layer, rungs in zip(self._layers, ladders, strict=True)
        ]

    def build(self, prediction: Prediction) -> Candidate:
        chosen = tuple(rung.binning for rung in prediction.rungs)
        if chosen not in self._built:
            pairs = zip(self._layers, chosen, strict=True)
            binnings = {layer.weights: binning for layer, binning in pairs if binning}
            self._built[chosen] = realise(self.fitter, binnings, self._options, self._before)
        return self._built[chosen]

    def _in_time(self, pool: list[Prediction]) -> list[Prediction]:
        """Return the predictions within the latency budget; if there are none, the quickest."""
        limit = self._options.budgets.latency_ms
        if limit is None or not pool:
            return pool
        spare = limit - (self._options.device.figures(self.fitter.model, 0).latency_ms or 0)
        spare = max(spare, min(each.extra_ms for each in pool))
        return [each for each in pool if each.extra_ms <= spare]

    def most_accurate(self, lossless: Candidate) -> Candidate:
        """Return the best that fits; if nothing does, the nearest."""
        budgets, pool = self._options.budgets, self._in_time(self.predictions())
        if not pool:
            return lossless
        if budgets.flash_bytes is None:
            return self.build(min(pool, key=lambda each: each.divergence))
        # The bytes that are in no ladder. Each real file corrects this.
        self._rest = lossless.figures.flash_bytes - min(pool, key=lambda p: p.divergence).size
        tilts = _TILTS if self.fitter.calibration and len(self._layers) > 1 else ()
        self._progress("Fitting", 0, 1 + len(tilts))
        best = self._within_flash(pool, budgets.flash_bytes)
        if best is None:
            return self._nearest(min(pool, key=lambda each: each.size), lossless)
        for done, tilt in enumerate(tilts, 1):
            self._progress("Fitting", done, 1 + len(tilts))
            pool = self._in_time(self._predict(_tilted(self._ladders, tilt)))
            rival = self._within_flash(pool, budgets.flash_bytes)
            if rival is None or (rival.fitted.divergence or 0) > (best.fitted.divergence or 0):
                break
            best = rival
        self._progress("Fitting", 1 + len(tilts), 1 + len(tilts))
        return best

    def _within_flash(self, pool: list[Prediction], limit: int) -> Candidate | None:
        """Build a few of the predictions around the limit, and return the best that fits."""
        smallest = min(pool, key=lambda each: each.size)
        tried: dict[Prediction, Candidate] = {}
        too_large, margin = float("inf"), 0
        for trial in range(_TRIALS):
            room = limit - self._rest - margin
            within = [each for each in pool if each.size <= room and each.size < too_large]
            choice = min(within, key=lambda each: each.divergence, default=smallest)
            if choice in tried:
                break
            tried[choice] = self.build(choice)
            spare_bytes = limit - tried[choice].figures.flash_bytes
            self._rest = tried[choice].figures.flash_bytes - choice.size
            margin = (
                max(0, -spare_bytes) * trial
            )  # Aim lower each time, so as not to end just over.
            if spare_bytes < 0:
                too_large = choice.size
            elif spare_bytes <= _CLOSE_ENOUGH * limit:
                break
        fitting = [p for p, each in tried.items() if not self._options.budgets.missed(each.figures)]
        best = min(fitting, key=lambda p: tried[p].fitted.divergence or p.divergence, default=None)
        return None if best is None else tried[best]

    def _nearest(self, smallest: Prediction, lossless: Candidate) -> Candidate:
        candidate = self.build(smallest)
        arena = Budgets(arena_bytes=self._options.budgets.arena_bytes)
        if not (candidate.fitted.heirs and arena.missed(candidate.figures)):
            return candidate
        # Each new operator takes some of the arena, which no ladder counts. The smaller half of
        # the factored layers gain least, so try again with those left whole.
        factored = [at for at, rung in enumerate(smallest.rungs) if rung.factors]
        factored.sort(key=lambda at: self._layers[at].weights.dense_bytes)
        barred = factored[: (len(factored) + 1) // 2]
        self._use([_whole(each) if at in barred else each for at, each in enumerate(self._ladders)])
        return self.most_accurate(lossless)

    def smallest_within(self, accuracy_drop: float, lossless: Candidate) -> Candidate:
        """Bisect the frontier. The drop only roughly falls along it, so every point is measured."""
        budgets, pool = self._options.budgets, list[Prediction]()
        for each in sorted(
            self._in_time(self.predictions()), key=lambda each: (each.size, each.divergence)
        ):
            if not pool or each.divergence < pool[-1].divergence:
                pool.append(each)
        # Where lossless is too slow, start from the least change that is quick enough.
        best = self.build(pool[-1]) if pool and budgets.missed(lossless.figures) else lossless
        steps = max(1, len(pool).bit_length())
        for step in range(steps):
            self._progress("Fitting", step, steps)
            if not pool:
                break
            candidate = self.build(pool[middle := len(pool) // 2])
            if (candidate.fitted.accuracy_drop or 0) <= accuracy_drop:
                pool = pool[:middle]
                if not budgets.missed(candidate.figures):
                    best = min(best, candidate, key=lambda each: each.figures.flash_bytes)
            else:
                pool = pool[middle + 1 :]
        self._progress("Fitting", steps, steps)
        return best


def _plain(rungs: list[Rung]) -> list[Rung]:
    """Keep the rungs that need no codec, each with the first of its stores, which has none."""
    unrounded = (rung for rung in rungs if not (rung.binning and rung.binning.rounds))
    return [replace(rung, stores=rung.stores[:1]) for rung in unrounded]


def _whole(rungs: list[Rung]) -> list[Rung]:
    return [rung for rung in rungs if not rung.factors]


def _tilted(ladders: list[list[Rung]], tilt: float) -> list[list[Rung]]:
    """Count the first layer's errors `tilt` times less than the last one's."""
    weights = np.geomspace(1 / tilt, 1, len(ladders))
    return [
        [replace(rung, divergence=rung.divergence * weight) for rung in rungs]
        for rungs, weight in zip(ladders, weights, strict=True)
    ]
