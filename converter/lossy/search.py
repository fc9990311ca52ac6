"""The most accurate model within the budgets, or the smallest within an accuracy drop."""

import sys
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ...schema.files import FilePath
from ...schema.graph import Model, Tensor
from ...schema.spec import Binning
from .. import ram
from ..budgets import Figures
from ..options import Options
from .candidate import Candidate, binnable_layers, realise
from .fitting import Fitter
from .frontier import Prediction, filled, predict
from .ladder import Rung, build_ladders, tilted, undecoded, unfactored

# Called with a stage's name, its steps done and its steps in all.
Progress = Callable[[str, int, int], None]

_MAX_LAYERS = 128  # The largest ones. GLCH's work grows with the cube of their number.
_TRIALS = 5
_FACTOR_GROUPS = 4
# A ladder is measured with the other layers unchanged, but in a real fit later layers make up for
# some of the earlier ones' errors. These discounts are tried for as long as they help.
_TILTS = (3, 9, 27)
_CLOSE_ENOUGH = 0.003  # Of the flash budget left unused.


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
        self._use(ladders)
        budgets = self._options.budgets
        if budgets.arena_bytes is not None and not budgets.only_time:
            self._drop_undecodable(self.build(predict([*map(unfactored, ladders)], timed=False)[0]))
        return self._predictions

    def _use(self, ladders: list[list[Rung]]) -> None:
        self._ladders = ladders
        self._predictions = self._predict(ladders)

    def _predict(self, ladders: list[list[Rung]]) -> list[Prediction]:
        return predict(ladders, timed=self._options.budgets.latency_ms is not None)

    def _choices(self, candidate: Candidate) -> dict[int, tuple[Tensor, Binning]]:
        """Return the candidate's changed weights, by the number of their ladder."""
        chosen = next((key for key, each in self._built.items() if each is candidate), ())
        changed = (at for at, binning in enumerate(chosen) if binning)
        return dict(zip(changed, candidate.fitted.binnings.items(), strict=True))

    def _narrow(self, numbers: Collection[int], keep: Callable[[list[Rung]], list[Rung]]) -> bool:
        if numbers:
            self._use([keep(r) if at in numbers else r for at, r in enumerate(self._ladders)])
        return bool(numbers)

    def _drop_undecodable(self, candidate: Candidate) -> bool:
        """Binning a layer that there is no RAM to decode would lose accuracy for nothing."""
        reasons = candidate.solution.packed.layout.left_alone
        stranded = [
            at
            for at, (weights, binning) in self._choices(candidate).items()
            if binning.rounds and reasons.get(weights) == ram.REASON
            if any(len(rung.stores) > 1 for rung in self._ladders[at])
        ]
        return self._narrow(stranded, undecoded)

    def _lacks_arena(self, candidate: Candidate) -> bool:
        limit = self._options.budgets.arena_bytes
        return limit is not None and (candidate.figures.arena_bytes or 0) > limit

    def _drop_factors(self, candidate: Candidate) -> bool:
        """A factored layer takes more arena, which no ladder counts. Find some to leave whole."""
        limit, arena = self._options.budgets.arena_bytes or 0, candidate.figures.arena_bytes or 0
        binnings = {at: binning for at, (_, binning) in self._choices(candidate).items()}
        factored = [at for at, binning in binnings.items() if binning.rank]
        if not factored or not self._lacks_arena(candidate):
            return False

        def flash_per_arena(group: list[int]) -> float:
            kept = (None if at in group else binnings.get(at) for at in range(len(self._layers)))
            figures = self._realised(tuple(kept)).figures
            regained = arena - max(figures.arena_bytes or 0, limit)
            lost = figures.flash_bytes - candidate.figures.flash_bytes
            return lost / regained if regained > 0 else np.inf

        factored.sort(key=lambda at: self._layers[at].weights.dense_bytes)
        groups = np.array_split(factored, min(len(factored), _FACTOR_GROUPS))
        cheapest = min((each.tolist() for each in groups), key=flash_per_arena)
        return self._narrow(cheapest, unfactored)

    def build(self, prediction: Prediction) -> Candidate:
        return self._realised(tuple(rung.binning for rung in prediction.rungs))

    def _realised(self, chosen: tuple[Binning | None, ...]) -> Candidate:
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
        budgets, found = self._options.budgets, [self._best_on_ladders(lossless)]
        while self._drop_undecodable(found[-1]) or self._drop_factors(found[-1]):
            found.append(self._best_on_ladders(lossless))

        def shortfall(each: Candidate) -> tuple[bool, int, float]:
            others = replace(budgets, flash_bytes=None).missed(each.figures)
            flash = max(each.figures.flash_bytes, budgets.flash_bytes or sys.maxsize)
            return bool(others), flash, each.fitted.divergence or 0

        return min(reversed(found), key=shortfall)

    def _best_on_ladders(self, lossless: Candidate) -> Candidate:
        budgets, pool = self._options.budgets, self._in_time(self.predictions())
        if not pool:
            return lossless
        if budgets.flash_bytes is None:
            return self.build(min(pool, key=lambda each: each.divergence))
        # The bytes that are in no ladder. Each real file corrects this.
        self._rest = lossless.figures.flash_bytes - min(pool, key=lambda p: p.divergence).size
        tilts = _TILTS if self.fitter.calibration and len(self._layers) > 1 else ()
        self._progress("Fitting", 0, 1 + len(tilts))
        best = self._within_flash(pool, self._ladders, budgets.flash_bytes)
        if best is None:
            return self.build(min(pool, key=lambda each: each.size))
        for done, tilt in enumerate(tilts, 1):
            self._progress("Fitting", done, 1 + len(tilts))
            ladders = tilted(self._ladders, tilt)
            pool = self._in_time(self._predict(ladders))
            rival = self._within_flash(pool, ladders, budgets.flash_bytes)
            if rival is None or (rival.fitted.divergence or 0) > (best.fitted.divergence or 0):
                break
            best = rival
        self._progress("Fitting", 1 + len(tilts), 1 + len(tilts))
        return best

    def _within_flash(
        self, pool: list[Prediction], ladders: list[list[Rung]], limit: int
    ) -> Candidate | None:
        """Build a few of the predictions around the limit, and return the best that fits."""
        smallest = min(pool, key=lambda each: each.size)
        tried: dict[Prediction, Candidate] = {}
        too_large, margin = float("inf"), 0
        # A lower rank needs less arena, so bisect between the sizes that had room and had none.
        roomy, cramped = smallest.size, float("inf")
        for trial in range(_TRIALS):
            room = min(limit - self._rest - margin, too_large - 1, (roomy + cramped) / 2)
            within = [each for each in pool if each.size <= room]
            choice = min(within, key=lambda each: each.divergence, default=smallest)
            if self._options.budgets.latency_ms is None:
                choice = filled(choice, ladders, room)
            if choice in tried:
                break
            tried[choice] = self.build(choice)
            spare_bytes = limit - tried[choice].figures.flash_bytes
            self._rest = tried[choice].figures.flash_bytes - choice.size
            # Aim lower each time, so as not to end just over.
            margin = max(0, -spare_bytes) * trial
            if spare_bytes < 0:
                too_large = choice.size
            if tried[choice].fitted.heirs and self._lacks_arena(tried[choice]):
                cramped = choice.size
            elif 0 <= spare_bytes <= _CLOSE_ENOUGH * limit:
                break
            else:
                roomy = choice.size
        fitting = [p for p, each in tried.items() if not self._options.budgets.missed(each.figures)]
        best = min(fitting, key=lambda p: tried[p].fitted.divergence or p.divergence, default=None)
        return None if best is None else tried[best]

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
