"""Runs a model, and its original beside it, on the emulator and on the real interpreter."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ...runtime.batch import Evaluator
from ...runtime.datasets import Batch
from ...runtime.execution import missing_kernels, refusals
from ...runtime.samples import count_correct
from ...schema.errors import TflpackError
from ...schema.graph import Model, Subgraph, Tensor
from ...schema.tensor_types import Array, TensorType
from ...schema.writer import write_model
from .comparison import Comparer
from .findings import Findings
from .inputs import Samples
from .measures import agree, differences
from .wheel import WheelUnavailableError, run_on_wheel, uses_own_decoders

_FLOAT_ROUNDING = 1e-3  # The emulator sums floats in another order than TFLM.


@dataclass(frozen=True, eq=False)
class Subject:
    label: str  # For messages.
    data: bytes
    graph: Model  # As in `data`.
    plain: Model

    @property
    def main(self) -> Subgraph:
        return self.plain.subgraphs[0]


class _ModelFailedError(Exception):
    """Sets a fault of a model apart from one of the data, which is bad input."""


class _NoiseRefusedError(Exception):
    """Seeded inputs need not suit a model: it may divide by them, or take their root."""


@contextmanager
def _running(subject: Subject, on_noise: bool = False) -> Iterator[None]:
    try:
        yield
    except TflpackError as error:
        if on_noise:
            raise _NoiseRefusedError(error) from None
        raise _ModelFailedError(f"{subject.label} fails when run: {error}") from None


class Trial:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._correct: Counter[Subject] = Counter()
        self.count = self.wheel_count = 0

    def accuracy(self, subject: Subject) -> float | None:
        return self._correct[subject] / self.count if subject in self._correct else None

    def run(
        self, samples: Samples, model: Subject, original: Subject | None, comparer: Comparer | None
    ) -> None:
        wanted = {model: model.main.outputs}
        if original and comparer and not refusals(original.plain):
            wanted = {model: comparer.our_tensors, original: comparer.their_tensors}
        elif comparer:
            self._findings.warnings.append("TFLM refuses the original, so it was not run.")
            comparer = None
        try:
            if lacking := sorted({name for each in wanted for name in missing_kernels(each.plain)}):
                self._findings.warnings.append(
                    f"the emulator has no kernel for {', '.join(lacking)}, so no logits or layer "
                    "outputs were checked, and only the real interpreter can run the model."
                )
                results = {each: self._on_wheel(samples, each) for each in wanted}
                self._tally(samples.head, results, comparer)
            else:
                self._emulate(samples, wanted, comparer)
                if comparer:
                    with _running(model, samples.seeded):
                        comparer.compare_layers(samples.head.inputs)
                self._hold_against_wheel(samples, model)
        except WheelUnavailableError as reason:
            self._findings.warnings.append(f"the real TFLM interpreter was not run: {reason}.")
        except _NoiseRefusedError as error:
            self._findings.warnings.append(f"it needs --data, as seeded inputs stop it: {error}")
        except _ModelFailedError as error:
            self._findings.problems.append(str(error))

    def _emulate(
        self, samples: Samples, wanted: dict[Subject, list[Tensor]], comparer: Comparer | None
    ) -> None:
        evaluators, results = {}, {}
        for subject, tensors in wanted.items():
            with _running(subject):
                evaluators[subject] = Evaluator(subject.plain, subject.main.inputs, tensors)
        for batch in samples.batches():
            for subject, evaluator in evaluators.items():
                with _running(subject, samples.seeded):
                    results[subject] = evaluator(batch.inputs)
            self._tally(batch, results, comparer)

    def _tally(
        self, batch: Batch, results: dict[Subject, list[Array]], comparer: Comparer | None
    ) -> None:
        self.count += len(batch.inputs[0]) if batch.inputs else 1
        for subject, arrays in results.items():
            outputs = subject.main.outputs
            if batch.labels is not None and outputs and outputs[0].count:
                self._correct[subject] += count_correct(arrays[0], batch.labels, outputs[0])
        if comparer:
            ours, theirs = results.values()
            comparer.add(theirs, ours)

    def _on_wheel(self, samples: Samples, subject: Subject) -> list[Array]:
        data, graph = subject.data, subject.graph
        if uses_own_decoders(graph):
            data, graph = write_model(subject.plain), subject.plain
            self._findings.warnings.append(
                "the real interpreter lacks tflpack's decoders, so it is given the decoded model."
            )
        with _running(subject):
            outputs = run_on_wheel(data, graph, samples)
        self.wheel_count = samples.head_count
        return outputs

    def _hold_against_wheel(self, samples: Samples, model: Subject) -> None:
        real = self._on_wheel(samples, model)
        emulated = Evaluator(model.plain, model.main.inputs, model.main.outputs)(
            samples.head.inputs
        )
        in_floats = _computes_in_floats(model.plain)
        for index, (ours, theirs) in enumerate(zip(emulated, real, strict=True)):
            if ours.size == theirs.size:
                theirs = theirs.reshape(ours.shape)
                off_by_one = ours.dtype.kind != "f" and (differences(ours, theirs) <= 1).all()
                if agree(ours, theirs, _FLOAT_ROUNDING) or (in_floats and off_by_one):
                    continue
            self._findings.problems.append(
                f"the real TFLM interpreter and the emulator disagree on output {index}. "
                "Do not flash this model before you know why."
            )


def _computes_in_floats(plain: Model) -> bool:
    return any(
        tensor.type is TensorType.FLOAT32 and operator.kind != "DEQUANTIZE"
        for graph in plain.subgraphs
        for operator in graph.operators
        for tensor in operator.outputs
    )
