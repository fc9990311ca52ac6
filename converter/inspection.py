"""`inspect`: where a model's bytes go, and what can be done about each constant."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..schema.errors import TflpackError, about
from ..schema.flash_usage import FlashUsage, flash_usage, stored_bytes
from ..schema.graph import Tensor
from ..schema.nnr.record import ModelRecord, read_record, with_record
from ..schema.source import ModelSource, graph_of, load
from ..schema.spec import UNCOMPRESSED
from ..schema.tensor_types import TensorType
from .budgets import Figures
from .codecs.weights import Weights, entropy_bits
from .lossless import solve
from .options import Options
from .unpacking import unpack


@dataclass(frozen=True)
class InspectedTensor:
    subgraph: int
    tensor: int
    name: str
    type: str
    shape: tuple[int, ...]
    original_bytes: int
    stored_bytes: int
    distinct_values: int | None  # None where the values are not a plain array of numbers.
    entropy_bits: float | None  # Zero-order, per value.
    codec: str  # In this file.
    best_codec: str  # What `compress --smallest` chooses.
    best_bytes: int
    reason: str | None  # Why it leaves the tensor alone.


@dataclass(frozen=True)
class Inspection:
    file_bytes: int
    container: str | None
    bytes_by_category: FlashUsage
    operators: dict[str, int]
    tensors: tuple[InspectedTensor, ...]
    record: ModelRecord | None  # Its NNR metadata.
    warnings: tuple[str, ...]


def inspect(model: ModelSource) -> Inspection:
    """Describe a plain or compressed model. Tensors are numbered as specs number them."""
    loaded = load(model)
    graph = graph_of(loaded)
    with about(loaded.name):
        source = unpack(graph, to_rewrite=False)
        options = Options(source.container or "decode", smallest=True)
        before = Figures(len(loaded.data), None, None)
        solution = solve(with_record(source.model, None), options, before)
    stored, layout = source.storage, solution.packed.layout
    encodings = {tensor: whole for tensor, (whole,) in solution.packed.encodings.items()}
    best = stored_bytes(encodings, options.container)
    tensors = tuple(
        InspectedTensor(
            subgraph,
            index,
            solution.names[tensor],
            tensor.type.name,
            tensor.shape,
            len(tensor.data),
            stored[tensor].stored_bytes if tensor in stored else len(tensor.data),
            *_statistics(tensor),
            codec=stored[tensor].codec if tensor in stored else UNCOMPRESSED,
            best_codec=layout.plan[tensor].codec if tensor in best else UNCOMPRESSED,
            best_bytes=best.get(tensor, len(tensor.data)),
            reason=layout.left_alone.get(tensor),
        )
        for subgraph, index, tensor in solution.model.tensors()
        if tensor.data is not None and tensor.is_constant
    )
    operators = Counter(each.name for part in graph.subgraphs for each in part.operators)
    usage = flash_usage(loaded.data, graph)
    record = None
    with suppress(TflpackError):  # It is among the warnings.
        record = read_record(graph)
    return Inspection(
        len(loaded.data), source.container, usage, dict(operators), tensors, record, source.warnings
    )


def _statistics(tensor: Tensor) -> tuple[int | None, float | None]:
    dtype = tensor.type.dtype
    readable = tensor.type is TensorType.INT4 or (dtype is not None and dtype.itemsize <= 8)
    if not readable or tensor.sparsity is not None or tensor.count == 0:
        return None, None
    weights = Weights(tensor.values())
    if weights.values.itemsize <= 2:
        counts = weights.histogram
    else:
        counts = np.unique(weights.patterns, return_counts=True)[1]
    entropy = max(0.0, float(entropy_bits(counts)) / tensor.count)
    return int(np.count_nonzero(counts)), round(entropy, 4)
