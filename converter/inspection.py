"""`inspect`: where a model's bytes go, and what can be done about each constant."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..runtime.expand import expand
from ..runtime.integrity import record_problems
from ..schema.containers import container_of
from ..schema.errors import TflpackError, about
from ..schema.flash_usage import FlashUsage, flash_usage, stored_bytes
from ..schema.graph import Tensor
from ..schema.nnr.record import ModelRecord, read_record
from ..schema.source import ModelSource, graph_of, load
from ..schema.spec import UNCOMPRESSED
from ..schema.tensor_types import TensorType
from .codecs.weights import Weights, entropy_bits
from .decompress import misread_warnings
from .options import Options
from .packing import plan_packing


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
    container = container_of(graph)
    with about(loaded.name):
        expansion = expand(graph)
        warnings = (*misread_warnings(expansion), *record_problems(expansion))
        packing = plan_packing(expansion.model, Options(container or "decode"))
    stored = stored_bytes(expansion.encodings, container)
    best = stored_bytes(packing.encodings, packing.container)
    tensors = tuple(
        InspectedTensor(
            subgraph,
            index,
            packing.names[tensor],
            tensor.type.name,
            tensor.shape,
            len(tensor.data),
            stored.get(tensor, len(tensor.data)),
            *_statistics(tensor),
            codec=expansion.encodings[tensor].codec if tensor in stored else UNCOMPRESSED,
            best_codec=packing.plan[tensor].codec if tensor in best else UNCOMPRESSED,
            best_bytes=best.get(tensor, len(tensor.data)),
            reason=packing.left_alone.get(tensor),
        )
        for subgraph, index, tensor in packing.model.tensors()
        if tensor.data is not None and tensor.is_constant
    )
    operators = Counter(each.name for part in graph.subgraphs for each in part.operators)
    usage = flash_usage(loaded.data, graph)
    record = None
    with suppress(TflpackError):  # It is among the warnings.
        record = read_record(graph)
    return Inspection(
        len(loaded.data), container, usage, dict(operators), tensors, record, warnings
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
