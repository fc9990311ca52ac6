"""A model with some layers changed, and stored as well as it can be."""

from dataclasses import dataclass

from ...schema.graph import Model
from ..budgets import Figures
from ..lossless import Solution, solve
from ..options import Options
from ..selection import select
from .fitting import Binnings, Fitted, Fitter
from .layers import Layer, find_layers
from .performance_map import add_performance_map

MIN_LAYER_BYTES = 256  # A smaller tensor saves less than decoding it costs.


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
