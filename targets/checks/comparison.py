"""A model beside its original: constants, every layer's output, logits and outputs."""

from dataclasses import dataclass

import numpy as np

from ...runtime.batch import evaluate
from ...runtime.samples import predictions
from ...schema.graph import Model, Operator, Subgraph, Tensor
from ...schema.operators import last_computations
from ...schema.tensor_types import Array
from .findings import Findings, operator_places
from .layer_changes import layer_changes
from .matching import encoding_of, match, same_form
from .measures import agree, differences

_ROUNDING = 1e-5  # Splitting a float layer can change the order of its sums.
_SQUASHING = ("SOFTMAX", "LOG_SOFTMAX", "LOGISTIC")


@dataclass(frozen=True)
class Comparison:
    identical: bool  # In all that was compared.
    first_difference: str | None
    constants_compared: int
    constants_changed: int
    weight_error: float  # The worst constant's RMS error, relative to its RMS.
    # None where it could not be measured. Errors are the largest, in real units.
    logit_error: float | None
    output_error: float | None
    agreement: float | None  # The share of samples that both put in the same class.
    original_accuracy: float | None


def interface_fault(original: Model, model: Model) -> str | None:
    theirs, ours = original.subgraphs[0], model.subgraphs[0]
    for what, a, b in ("in", theirs.inputs, ours.inputs), ("out", theirs.outputs, ours.outputs):
        if len(a) != len(b) or not all(map(same_form, a, b)):
            before, after = (", ".join(f"{t.type.name} {list(t.shape)}" for t in x) for x in (a, b))
            return (
                f"its {what}puts are {after or 'none'}, but the original's are {before or 'none'}. "
                "Check that the two files belong together."
            )
    return None


class Comparer:
    """Gathers differences between two plain graphs with the same inputs and outputs."""

    def __init__(self, original: Model, model: Model) -> None:
        self._original, self._model = original, model
        self._matching = match(original, model)
        self._changes = layer_changes(original, self._matching)
        theirs, ours = original.subgraphs[0], model.subgraphs[0]
        self._producers = {tensor: op for op in theirs.operators for tensor in op.outputs}
        self._output_count = len(theirs.outputs)
        logits = [t for t in _logits(theirs) if t in self._matching.tensors]
        # What to compute for `add`: the outputs, then the logits.
        self.their_tensors = [*theirs.outputs, *logits]
        self.our_tensors = [*ours.outputs, *(self._matching.tensors[t] for t in logits)]
        self._differing: set[Tensor] = set()
        self._errors: dict[str, float] = {}
        self._samples = self._agreeing = 0

    def compare_layers(self, inputs: list[Array]) -> None:
        """Emulate both models, and note every layer whose output differs."""
        pairs = {
            tensor: twin
            for tensor in self._producers
            if (twin := self._matching.tensors.get(tensor)) and tensor.type.dtype is not None
        }
        theirs, ours = (
            evaluate(model, dict(zip(model.subgraphs[0].inputs, inputs, strict=True)), [*wanted])
            for model, wanted in ((self._original, pairs), (self._model, pairs.values()))
        )
        for tensor, a, b in zip(pairs, theirs, ours, strict=True):
            if not agree(a, b, _ROUNDING):
                self._differing.add(tensor)

    def add(self, theirs: list[Array], ours: list[Array]) -> None:
        """Take a batch of both models' results. The logits may be left off."""
        for at, (a, b) in enumerate(zip(theirs, ours, strict=False)):
            tensor, twin = self.their_tensors[at], self.our_tensors[at]
            if not agree(a, b, _ROUNDING):
                self._differing.add(tensor)
            error = float(differences(_real(a, tensor), _real(b, twin)).max(initial=0))
            what = "output" if at < self._output_count else "logit"
            self._errors[what] = max(self._errors.get(what, 0.0), error)
        if theirs and self.their_tensors[0].count:
            before = predictions(theirs[0], self.their_tensors[0])
            self._agreeing += int((before == predictions(ours[0], self.our_tensors[0])).sum())
            self._samples += len(before)

    def result(self, accuracy: float | None, lossy: bool, findings: Findings) -> Comparison:
        changes = self._changes
        places = operator_places(self._original)
        reasons: dict[Operator | None, str] = {
            self._producers.get(tensor): "its output differs" for tensor in self._differing
        }
        reasons.update(changes.changed.items())
        if changes.rebuilt and not self._errors:
            reasons.update(dict.fromkeys(changes.rebuilt, "it has no counterpart"))
        elif changes.rebuilt:
            findings.warnings.append(
                f"{len(changes.rebuilt)} of the original's operators, from "
                f"{places[changes.rebuilt[0]]} on, have no counterpart. Only results were compared."
            )
        named = (f"{where}: {reasons[op]}" for op, where in places.items() if op in reasons)
        first = next(named, "an output that no operator computes" if reasons else None)
        if first and not lossy:
            findings.problems.append(
                f"it differs from the original, first at {first}. "
                "If it was changed on purpose, pass --lossy."
            )
        return Comparison(
            identical=first is None,
            first_difference=first,
            constants_compared=changes.constants_compared,
            constants_changed=changes.constants_changed,
            weight_error=changes.weight_error,
            logit_error=self._errors.get("logit"),
            output_error=self._errors.get("output"),
            agreement=self._agreeing / self._samples if self._samples else None,
            original_accuracy=accuracy,
        )


def _real(values: Array, tensor: Tensor) -> Array:
    scale, zero_point = encoding_of(tensor)
    with np.errstate(all="ignore"):  # A malformed scale gives NaN, which `differences` can take.
        return np.asarray((values.astype(float) - zero_point) * scale)


def _logits(graph: Subgraph) -> list[Tensor]:
    ends = filter(None, last_computations(graph))
    return [source for operator, source in ends if operator.kind in _SQUASHING]
