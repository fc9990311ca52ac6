"""Binning a whole network, layer after layer, each on the network as changed so far."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...schema.errors import about
from ...schema.files import FilePath
from ...schema.graph import Model, Operator, Subgraph, Tensor, label_tensors
from ...schema.nnr.record import Change, note_change
from ...schema.spec import Binning
from .binning import Binned, bin_layer
from .calibration import Accuracy, Calibration, Cut
from .layers import Layer
from .low_rank import Factored, Factoring
from .objective import Objective, observed_objective, plain_objective

Binnings = Mapping[Tensor, Binning]


@dataclass(frozen=True)
class Fitted:
    model: Model  # A copy of the original, with the same tensor indices.
    binnings: dict[Tensor, Binning]  # By the copy's tensors.
    divergence: float | None = None  # These need data.
    accuracy_drop: float | None = None
    accuracy: Accuracy | None = None
    # Each factored layer's second factor, which is a new tensor, with its first.
    heirs: dict[Tensor, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Changer:
    """Changes one layer in any way, for as long as `cut` stands before it."""

    layer: Layer
    objective: Objective
    cut: Cut | None

    def change(self, binning: Binning, quick: bool = False) -> Binned:
        if binning.rank:
            return self.factoring.factor(binning, quick)
        return bin_layer(self.layer, self.objective, binning, quick)

    @cached_property
    def factoring(self) -> Factoring:
        source = self.layer.source
        activations = self.cut.compute([source])[0] if self.cut and source else None
        return Factoring(self.layer, self.objective, activations)


class Fitter:
    """Bins `model`'s layers in any way that is asked. `model` itself always ends as it began."""

    def __init__(self, model: Model, layers: Sequence[Layer], data: FilePath | None) -> None:
        self.model, self.layers = model, layers
        sources = list(dict.fromkeys(layer.source for layer in layers if layer.source))
        self.calibration = None if data is None else Calibration(model, data, sources)
        self._main_operators = set(model.subgraphs[0].operators)
        self._labels = label_tensors(model)

    def fit(self, binnings: Binnings) -> Fitted:
        calibration = self.calibration
        cut = calibration.start() if calibration else None
        factors: dict[Tensor, list[Tensor]] = {}
        with ExitStack() as changes:
            # Layers of other subgraphs come first: they may run before the cut has passed them.
            for layer in sorted(self.layers, key=self.is_in_main_graph):
                if binning := binnings.get(layer.weights):
                    with about(self._labels[layer.weights]):
                        binned = self.changer(layer, cut).change(binning)
                    changes.enter_context(self.applied(layer, binned))
                    if isinstance(binned, Factored):
                        factors[layer.weights] = binned.factors
            model = self.model.copy()
            twins = self.model.twins(model)
            own = {twins[factors.get(t, [t])[0]]: binning for t, binning in binnings.items()}
            heirs = {twins[second]: twins[first] for first, second in factors.values()}
            for change in _changes(list(own.values())):
                note_change(model, change)
            if calibration is None or cut is None:
                return Fitted(model, own, heirs=heirs)
            ends = cut.compute(calibration.ends)
            drop = calibration.accuracy_drop(ends) if calibration.classifies else None
            accuracy = calibration.held_out_accuracy()
            return Fitted(model, own, calibration.divergence(ends), drop, accuracy, heirs)

    def is_in_main_graph(self, layer: Layer) -> bool:
        return layer.operator in self._main_operators

    def changer(self, layer: Layer, cut: Cut | None) -> Changer:
        return Changer(layer, self.objective(layer, cut), cut)

    def applied(self, layer: Layer, binned: Binned) -> AbstractContextManager[None]:
        """Make the change in `model` for a while."""
        if isinstance(binned, Factored):
            return _spliced(self.model.subgraphs[0], layer.operator, binned)
        return replaced(binned.replacements)

    def objective(self, layer: Layer, cut: Cut | None) -> Objective:
        """Move `cut` up to the layer, and learn from what reaches it there."""
        if cut is None or self.calibration is None or not self.is_in_main_graph(layer):
            return plain_objective(layer)
        cut.move_to(layer.operator)
        if layer.source is None:
            return plain_objective(layer)
        original = self.calibration.observed[layer.source]
        (changed,) = cut.compute([layer.source])
        return observed_objective(
            layer, original, original if np.array_equal(changed, original) else changed
        )


@contextmanager
def replaced(replacements: Mapping[Tensor, Tensor]) -> Iterator[None]:
    """Give tensors new values and scales for a while. The graph keeps the same objects."""
    saved = [(tensor, tensor.data, tensor.quantization) for tensor in replacements]
    for tensor, new in replacements.items():
        tensor.data, tensor.quantization = new.data, new.quantization
    try:
        yield
    finally:
        for tensor, data, quantization in saved:
            tensor.data, tensor.quantization = data, quantization


@contextmanager
def _spliced(graph: Subgraph, operator: Operator, factored: Factored) -> Iterator[None]:
    tensors, operators = graph.tensors, graph.operators
    at = operators.index(operator)
    graph.operators = [*operators[:at], *factored.operators, *operators[at + 1 :]]
    graph.tensors = [factored.replacements.get(t, t) for t in tensors] + factored.new_tensors
    try:
        yield
    finally:
        graph.tensors, graph.operators = tensors, operators


def _changes(binnings: Sequence[Binning]) -> Iterator[Change]:
    if any(binning.rank for binning in binnings):
        yield Change("low rank")
    if shares := {binning.sparsity for binning in binnings if binning.sparsity}:
        yield Change("sparsify", f"{min(shares):.0%}" if len(shares) == 1 else "")
    if widths := {binning.bits for binning in binnings if binning.bits}:
        yield Change("codebook", f"{min(widths)} bits" if len(widths) == 1 else "")
    if any(binning.step or binning.quantizer for binning in binnings):
        yield Change("uniform")
