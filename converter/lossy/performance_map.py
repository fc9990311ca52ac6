"""NNR's sparsification performance map: the accuracy that is left as small weights are zeroed.

Whoever receives the model can then prune it further without any data. As NNR defines it, one
threshold applies to the real values of all weights, and nothing makes up for those that go.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...runtime.batch import Evaluator
from ...runtime.datasets import Dataset
from ...runtime.samples import count_correct, predictions
from ...schema.errors import TflpackError
from ...schema.files import FilePath
from ...schema.graph import Model
from ...schema.nnr.record import renewed_record, with_record
from ...schema.nnr.units import SparsityPoint
from ...schema.tensor_types import Array
from .layers import Layer, find_layers
from .measures import find_heads

# Of the weights that are not zero yet. Each point takes 13 bytes of flash, and 4 for each class.
_SHARES_TO_ZERO = (0.1, 0.2, 0.35, 0.5, 0.7)


def can_map(model: Model, data: FilePath | None) -> bool:
    graph = model.subgraphs[0]
    if data is None or not Dataset(data, graph.inputs).labelled:
        return False
    return any(head.classifies for head in find_heads(graph, labelled=True)[:1])


def add_performance_map(model: Model, data: FilePath) -> None:
    """Measure on every sample, and store the map in the model's NNR metadata."""
    trial = model.copy()
    layers = find_layers(trial, {tensor for _, _, tensor in trial.tensors() if tensor.is_constant})
    if not layers:
        raise TflpackError("it has no weights to zero. Leave out --performance-map.")
    dataset = Dataset(data, trial.subgraphs[0].inputs)
    magnitudes = [np.abs(layer.matrix() * layer.row_scales()[:, None]) for layer in layers]
    points = []
    for threshold in _thresholds(np.concatenate([each[each > 0] for each in magnitudes])):
        for layer, magnitude in zip(layers, magnitudes, strict=True):
            layer.weights.data = layer.tensor_bytes(layer.matrix() * (magnitude >= threshold))
        accuracies = _accuracies(trial, dataset)
        points.append(SparsityPoint(float(threshold), _non_zero_ratio(layers), *accuracies))
    record = replace(renewed_record(model), performance_map=tuple(points))
    model.metadata = with_record(model, record).metadata


def _thresholds(magnitudes: Array) -> Array:
    """Return 0, then rising thresholds. Each lies between two magnitudes, clear of rounding."""
    distinct = np.unique(magnitudes)
    if distinct.size < 2:
        return np.zeros(1, np.float32)
    below = np.searchsorted(distinct, np.quantile(magnitudes, _SHARES_TO_ZERO, method="lower"))
    below = np.unique(np.minimum(below, distinct.size - 2))
    return np.append(np.float32(0), (distinct[below] + distinct[below + 1]) / 2)


def _non_zero_ratio(layers: Sequence[Layer]) -> float:
    kept = sum(np.count_nonzero(layer.weights.values()) for layer in layers)
    return float(kept / sum(layer.weights.count for layer in layers))


def _accuracies(model: Model, dataset: Dataset) -> tuple[float, tuple[float | None, ...]]:
    graph = model.subgraphs[0]
    output, run = graph.outputs[0], Evaluator(model, graph.inputs, graph.outputs[:1])
    labels, correct = [], []
    for batch in dataset.batches():
        assert batch.labels is not None
        (scores,) = run(batch.inputs)
        count_correct(scores, batch.labels, output)  # Checks the labels' range.
        labels.append(batch.labels)
        correct.append(predictions(scores, output) == batch.labels)
    truth, hits = np.concatenate(labels), np.concatenate(correct)
    classes = max(2, find_heads(graph, labelled=True)[0].tensor.count)
    by_class = (hits[truth == label] for label in range(classes))
    return float(hits.mean()), tuple(float(each.mean()) if each.size else None for each in by_class)
