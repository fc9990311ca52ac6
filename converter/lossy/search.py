"""The most accurate model within the budgets, or the smallest within an accuracy drop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ...schema.files import FilePath
from ...schema.graph import Model
from .. import ram
from ..budgets import Figures
from ..lossless import Solution, solve
from ..options import Options
from ..selection import select
from .fitting import Binnings, Fitted, Fitter
from .frontier import Prediction, predict
from .ladder import build_ladders
from .layers import Layer, find_layers

# Called with a stage's name, its steps done and its steps in all.
Progress = Callable[[str, int, int], None]

MIN_LAYER_BYTES = 256  # A smaller tensor saves less than decoding it costs.
_MAX_LAYERS = 128  # The largest ones. GLCH's work grows with the cube of their number.
_TRIALS = 5
_CLOSE_ENOUGH = 0.003  # Of the flash budget left unused.


@dataclass(frozen=True)
class Candidate:
    fitted: Fitted
    solution: Solution

    @property
    def figures(self) -> Figures:
        return self.solution.packed.figures


def realise(fitter: Fitter, binnings: Binnings, options: Options, before: Figures) -> Candidate:
    fitted = fitter.fit(binnings)
    return Candidate(fitted, solve(fitted.model, options, before, bool(binnings)))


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
        self._options, self._before = replace(options, smallest=True), before
        self._progress = progress
        layers = binnable_layers(model, options)
        largest = set(sorted(layers, key=lambda layer: -layer.weights.dense_bytes)[:_MAX_LAYERS])
        self._layers = [layer for layer in layers if layer in largest]
        self.fitter = Fitter(model, self._layers, data)
        self._built: dict[Prediction, Candidate] = {}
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
        timed = self._options.budgets.latency_ms is not None
        self._predictions = predict(ladders, timed)
        if self._options.budgets.arena_bytes is not None:
            # Binning a layer that there is no RAM to decode would lose accuracy for nothing.
            coarsest = self.build(self._predictions[0]).solution
            reasons = coarsest.packed.layout.left_alone
            twins = self.fitter.model.twins(coarsest.model)
            stuck = [reasons.get(twins[layer.weights]) == ram.REASON for layer in self._layers]
            if any(stuck):
                ladders = [
                    rungs[:1] if no else rungs for rungs, no in zip(ladders, stuck, strict=True)
                ]
                self._predictions = predict(ladders, timed)
        return self._predictions

    def build(self, prediction: Prediction) -> Candidate:
        if prediction not in self._built:
            pairs = zip(self._layers, prediction.rungs, strict=True)
            binnings = {layer.weights: rung.binning for layer, rung in pairs if rung.binning}
            self._built[prediction] = realise(self.fitter, binnings, self._options, self._before)
        return self._built[prediction]

    def most_accurate(self, lossless: Candidate, plain_ms: float) -> Candidate:
        """Return the best that fits; if nothing does, the smallest. `plain_ms` has no decoding."""
        budgets = self._options.budgets
        assert budgets.flash_bytes is not None
        pool = self.predictions()
        if pool and budgets.latency_ms is not None:
            spare = budgets.latency_ms - plain_ms
            pool = [each for each in pool if each.decode_ms <= spare] or pool
        if not pool:
            return lossless
        smallest = min(pool, key=lambda each: each.size)
        # The bytes that are in no ladder. Each real file corrects this.
        rest = lossless.figures.flash_bytes - min(pool, key=lambda each: each.divergence).size
        tried: dict[Prediction, Candidate] = {}
        too_large = float("inf")
        for trial in range(_TRIALS):
            self._progress("Fitting", trial, _TRIALS)
            within = [
                p for p in pool if p.size <= budgets.flash_bytes - rest and p.size < too_large
            ]
            choice = min(within, key=lambda each: each.divergence, default=smallest)
            if choice in tried:
                break
            tried[choice] = self.build(choice)
            spare_bytes = budgets.flash_bytes - tried[choice].figures.flash_bytes
            rest = tried[choice].figures.flash_bytes - choice.size
            if spare_bytes < 0:
                too_large = choice.size
                rest -= spare_bytes * trial  # Aim lower each time, so as not to end just over.
            elif spare_bytes <= _CLOSE_ENOUGH * budgets.flash_bytes:
                break
        self._progress("Fitting", _TRIALS, _TRIALS)
        fitting = [(p, each) for p, each in tried.items() if not budgets.missed(each.figures)]
        if not fitting:
            return self.build(smallest)
        return min(fitting, key=lambda pair: pair[1].fitted.divergence or pair[0].divergence)[1]

    def smallest_within(self, accuracy_drop: float, lossless: Candidate) -> Candidate:
        """Bisect the frontier. The drop only roughly falls along it, so every point is measured."""
        pool: Sequence[Prediction] = self.predictions()
        best, steps = lossless, max(1, len(pool).bit_length())
        for step in range(steps):
            self._progress("Fitting", step, steps)
            if not pool:
                break
            candidate = self.build(pool[middle := len(pool) // 2])
            if (candidate.fitted.accuracy_drop or 0) <= accuracy_drop:
                pool = pool[:middle]
                if not self._options.budgets.missed(candidate.figures):
                    best = min(best, candidate, key=lambda each: each.figures.flash_bytes)
            else:
                pool = pool[middle + 1 :]
        self._progress("Fitting", steps, steps)
        return best
