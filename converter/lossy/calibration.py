"""The user's samples: those to fit on, with the original's activations, and those held out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.batch import evaluate
from ...runtime.datasets import Batch, Dataset
from ...runtime.execution import CONTROL, missing_kernels
from ...runtime.samples import count_correct, predictions
from ...schema.errors import TflpackError
from ...schema.files import FilePath
from ...schema.graph import Model, Operator, Subgraph, Tensor
from ...schema.tensor_types import Array
from ...targets.macs import inference_macs
from .layers import real_values
from .measures import change_interval, find_heads, share_interval, total_divergence

_HOLD_OUT_EVERY = 4
_MIN_SAMPLES_TO_HOLD_OUT = 8
_FIT_SAMPLES = range(24, 769)
_HELD_OUT_PER_FIT_SAMPLE = 4
# The search runs the network about a hundred times. These bound one run, and what it keeps.
_MAX_MACS = 6e9
_MAX_ACTIVATION_BYTES = 300e6
_MAX_STEPPED_OPERATORS = 12_000  # Models with control flow run one sample at a time.


@dataclass(frozen=True)
class Accuracy:
    """Measured on samples that neither the fitting nor the search saw. Shares are 0 to 1."""

    samples: int
    relative_error: float  # The first output's RMS error over its standard deviation.
    agreement: float | None  # With the original's classes; None if it does not classify.
    agreement_interval: tuple[float, float] | None  # 95%.
    original: float | None  # These three need labels.
    compressed: float | None
    change_interval: tuple[float, float] | None  # 95%, for compressed - original.


class Cut:
    """The activations that are live before one operator. Later ones are computed from these."""

    def __init__(self, model: Model, inputs: Sequence[Array], ends: Sequence[Tensor]) -> None:
        graph = model.subgraphs[0]
        self._model = model
        self._values = dict(zip(graph.inputs, inputs, strict=True))
        self._places = {operator: at for at, operator in enumerate(graph.operators)}
        # State that passes between operators cannot be cut, so such models run from the start.
        self._movable = not _is_stepped(graph)
        self._born = dict.fromkeys(graph.inputs, -1)
        self._last_use: dict[Tensor | None, int] = {}
        for at, operator in enumerate(graph.operators):
            self._last_use |= dict.fromkeys(operator.inputs, at)
            if any(tensor in self._born for tensor in operator.inputs):
                self._born |= dict.fromkeys(operator.outputs, at)
        self._last_use |= dict.fromkeys(ends, len(graph.operators))

    def move_to(self, operator: Operator) -> None:
        if self._movable:
            at = self._places[operator]
            live = [t for t, born in self._born.items() if born < at <= self._last_use.get(t, -1)]
            self._values = dict(zip(live, self.compute(live), strict=True)) or self._values

    def compute(self, wanted: Sequence[Tensor]) -> list[Array]:
        missing = [tensor for tensor in dict.fromkeys(wanted) if tensor not in self._values]
        computed = evaluate(self._model, self._values, missing) if missing else []
        known = self._values | dict(zip(missing, computed, strict=True))
        return [known[tensor] for tensor in wanted]


class Calibration:
    """Made from `model` while it is still the original. Its methods judge it as it then is."""

    def __init__(self, model: Model, data: FilePath, observed: Sequence[Tensor]) -> None:
        graph = model.subgraphs[0]
        if lacking := missing_kernels(model):
            raise TflpackError(
                f"the emulator lacks {', '.join(lacking)}, so it cannot run the data. "
                "Leave out --data to bin the weights without it."
            )
        self._model = model
        self._fit, self._held_out = _divide(Dataset(data, graph.inputs), model)
        self.heads = find_heads(graph, labelled=self._fit.labels is not None)
        self.ends = [*(head.tensor for head in self.heads), graph.outputs[0]]
        values = self.start().compute([*self.ends, *observed])
        self._original = values[: len(self.ends)]
        self.observed = dict(zip(observed, values[len(self.ends) :], strict=True))
        self._held_out_original = self._first_output(self._held_out) if self._held_out else None
        if self._fit.labels is not None:
            count_correct(self._original[-1], self._fit.labels, self.ends[-1])  # Checks the range.

    @property
    def classifies(self) -> bool:
        return self.heads[0].classifies

    def start(self) -> Cut:
        return Cut(self._model, self._fit.inputs, self.ends)

    def divergence(self, ends: Sequence[Array]) -> float:
        return total_divergence(self.heads, self._original, ends)

    def accuracy_drop(self, ends: Sequence[Array]) -> float:
        """Return the larger of the expected drop and, given labels, the measured one."""
        drop = self.heads[0].expected_drop(self._original[0], ends[0])
        if (labels := self._fit.labels) is not None:
            before, after = (
                count_correct(each[-1], labels, self.ends[-1]) for each in (self._original, ends)
            )
            drop = max(drop, (before - after) / len(labels))
        return drop

    def held_out_accuracy(self) -> Accuracy | None:
        if self._held_out is None or self._held_out_original is None:
            return None
        outputs = self._held_out_original, self._first_output(self._held_out)
        count, labels = len(outputs[0]), self._held_out.labels
        before, after = (real_values(each, self.ends[-1]) for each in outputs)
        error = float(
            np.nan_to_num(np.sqrt(np.square(after - before).mean()) / (before.std() or 1))
        )
        if not self.classifies and labels is None:
            return Accuracy(count, error, None, None, None, None, None)
        old, new = (predictions(each, self.ends[-1]) for each in outputs)
        same = int((old == new).sum())
        agreement = count, error, same / count, share_interval(same, count)
        if labels is None:
            return Accuracy(*agreement, None, None, None)
        was, now = old == labels, new == labels
        interval = change_interval(int((now & ~was).sum()), int((was & ~now).sum()), count)
        return Accuracy(*agreement, float(was.mean()), float(now.mean()), interval)

    def _first_output(self, samples: Batch) -> Array:
        return Cut(self._model, samples.inputs, ()).compute(self.ends[-1:])[0]


def _is_stepped(graph: Subgraph) -> bool:
    return any(operator.kind in CONTROL for operator in graph.operators)


def _divide(dataset: Dataset, model: Model) -> tuple[Batch, Batch | None]:
    graph = model.subgraphs[0]
    activations = sum(tensor.dense_bytes for tensor in graph.tensors if tensor.data is None)
    affordable = min(
        _MAX_MACS / max(1, inference_macs(model)),
        _MAX_ACTIVATION_BYTES / max(1, activations),
        _MAX_STEPPED_OPERATORS / len(graph.operators) if _is_stepped(graph) else np.inf,
    )
    most = int(np.clip(affordable, _FIT_SAMPLES[0], _FIT_SAMPLES[-1]))
    stream = _is_stepped(graph) or any(tensor.is_variable for tensor in graph.tensors)
    count = min(dataset.count, most * (1 + _HELD_OUT_PER_FIT_SAMPLE))
    if count < _MIN_SAMPLES_TO_HOLD_OUT:
        return dataset.head(count), None
    fitted = min(most, count - count // _HOLD_OUT_EVERY)
    # Files are often sorted by class, so samples are drawn from all over. A stream stays in order.
    drawn = np.arange(count) if stream else np.random.default_rng(0).permutation(dataset.count)
    return _gather(dataset, drawn[:fitted]), _gather(dataset, drawn[fitted:count])


def _gather(dataset: Dataset, rows: Array) -> Batch:
    parts, start = [], 0
    for batch in dataset.batches():
        end = start + len(batch.inputs[0])
        wanted = np.sort(rows[(start <= rows) & (rows < end)]) - start
        labels = [] if batch.labels is None else [batch.labels]
        parts.append([each[wanted] for each in (*batch.inputs, *labels)])
        if (start := end) > rows.max():
            break
    arrays = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Batch(arrays[:-1], arrays[-1]) if dataset.labelled else Batch(arrays, None)
