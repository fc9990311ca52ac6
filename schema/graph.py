"""The typed model graph.

Operators hold tensors, and tensors hold their bytes, so no index can go stale in an edit.
Everything in the file that counts tensors or buffers is worked out again on writing.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .layouts import Record, layout
from .tensor_types import Array, TensorType


@dataclass(frozen=True, eq=False)
class Quantization:
    scale: Array  # float32; one per channel, one in all, or none.
    zero_point: Array  # int64; TFLM repeats a single one for every channel.
    axis: int = 0
    min: Array | None = None
    max: Array | None = None
    details: Record | None = None
    # The fields of `details` that name tensors of the same subgraph.
    detail_tensors: Mapping[str, "Tensor"] = field(default_factory=dict)


@dataclass(frozen=True)
class ValueTable:
    """A tensor's entry in COMPRESSION_METADATA. The tensor's own bytes are then indices."""

    index_bits: int
    values: bytes


@dataclass(eq=False)
class Tensor:
    shape: tuple[int, ...]
    type: TensorType
    data: bytes | None = field(default=None, repr=False)  # None when computed at run time.
    name: str = ""
    quantization: Quantization | None = field(default=None, repr=False)
    is_variable: bool = False
    shape_signature: tuple[int, ...] | None = None
    has_rank: bool = False
    sparsity: Record | None = None
    variant_tensors: list[Record] | None = None
    external_buffer: int = 0
    offline_offset: int | None = None  # Its arena offset in OfflineMemoryAllocation.
    value_table: ValueTable | None = field(default=None, repr=False)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def dense_bytes(self) -> int:
        """The size of its plain values; 0 for types with no fixed size."""
        return (self.count * (self.type.bits or 0) + 7) // 8

    @property
    def is_constant(self) -> bool:
        return self.data is not None and not self.is_variable

    @property
    def is_quantized(self) -> bool:
        """Whether TFLM sees any quantization: it wants both a scale and a zero point."""
        q = self.quantization
        return q is not None and q.scale.size > 0 and q.zero_point.size > 0

    def values(self) -> Array:
        """Return a read-only array of a plain constant's values. INT4 comes back as int8."""
        assert self.data is not None and self.value_table is None and self.sparsity is None
        if self.type is TensorType.INT4:
            pairs = np.frombuffer(self.data, np.int8)
            nibbles = np.stack([(pairs << 4) >> 4, pairs >> 4], axis=-1)
            return nibbles.ravel()[: self.count].reshape(self.shape)
        assert self.type.dtype is not None
        return np.frombuffer(self.data, self.type.dtype, self.count).reshape(self.shape)


@dataclass(eq=False)
class Operator:
    kind: str  # The schema's name, such as "CONV_2D"; "CUSTOM" for any custom operator.
    inputs: list[Tensor | None]  # None stands for an omitted optional input.
    outputs: list[Tensor]
    options: Record | None = None
    version: int = 1
    custom_code: str | None = None
    custom_options: bytes | None = None
    custom_options_format: int = 0
    intermediates: list[Tensor] = field(default_factory=list)
    mutating_variable_inputs: tuple[bool, ...] = ()
    debug_metadata_index: int = -1

    @property
    def name(self) -> str:
        return self.custom_code if self.kind == "CUSTOM" and self.custom_code else self.kind

    def input(self, position: int) -> Tensor | None:
        return self.inputs[position] if position < len(self.inputs) else None

    def option(self, name: str) -> Any:
        """Return an option by its schema name. TFLM takes a missing or foreign table as zeros."""
        options = self.options
        return options[name] if options and name in layout(options.table) else 0


@dataclass(eq=False)
class Subgraph:
    tensors: list[Tensor]
    operators: list[Operator]
    inputs: list[Tensor]
    outputs: list[Tensor]
    name: str = ""
    debug_metadata_index: int = -1

    def tensor_indices(self) -> dict[Tensor, int]:
        return {tensor: index for index, tensor in enumerate(self.tensors)}

    def consumers(self) -> dict[Tensor, list[tuple[Operator, int]]]:
        """Map every tensor to the operators that read it, each with the input position."""
        uses: dict[Tensor, list[tuple[Operator, int]]] = {tensor: [] for tensor in self.tensors}
        for operator in self.operators:
            for position, tensor in enumerate(operator.inputs):
                if tensor is not None:
                    uses[tensor].append((operator, position))
        return uses


@dataclass(eq=False)
class Signature:
    key: str | None
    subgraph: int
    inputs: list[tuple[str | None, Tensor]]
    outputs: list[tuple[str | None, Tensor]]
    deprecated_tag: str | None = None


@dataclass(eq=False)
class Model:
    subgraphs: list[Subgraph]
    description: str | None = None
    # Without COMPRESSION_METADATA and OfflineMemoryAllocation, which live on the tensors.
    metadata: list[tuple[str, bytes]] = field(default_factory=list)
    signatures: list[Signature] = field(default_factory=list)
    version: int = 3
    offline_plan_header: tuple[int, int] | None = None  # Its version and subgraph words.
    unnamed_metadata: list[bytes] = field(default_factory=list)
    external_buffer_groups: list[Record] | None = None
    external_buffers: list[Record] | None = None
    attachments: bytes = b""  # A zip archive that follows the flatbuffer.

    def tensors(self) -> Iterator[tuple[int, int, Tensor]]:
        """Yield every tensor with its subgraph's index and its own."""
        for subgraph_index, subgraph in enumerate(self.subgraphs):
            for index, tensor in enumerate(subgraph.tensors):
                yield subgraph_index, index, tensor

    def pinned_tensors(self) -> set[Tensor]:
        """Return those that a rewrite must keep whole: more than readers and a writer name them."""
        pinned = {t for each in self.signatures for _, t in (*each.inputs, *each.outputs)}
        for graph in self.subgraphs:
            pinned.update(graph.inputs, graph.outputs)
            pinned.update(*(operator.intermediates for operator in graph.operators))
            writes = Counter(tensor for operator in graph.operators for tensor in operator.outputs)
            for tensor in graph.tensors:
                if writes[tensor] > (0 if tensor.is_constant else 1):
                    pinned.add(tensor)
                if tensor.quantization:
                    pinned.update(tensor.quantization.detail_tensors.values())
        return pinned

    def copy(self) -> "Model":
        """Return a graph that can be edited freely. Bytes and other frozen parts are shared."""
        twin = replace(
            self,
            subgraphs=[
                replace(graph, operators=[replace(operator) for operator in graph.operators])
                for graph in self.subgraphs
            ],
            metadata=list(self.metadata),
            signatures=[replace(signature) for signature in self.signatures],
        )
        twin.substitute({tensor: replace(tensor) for _, _, tensor in self.tensors()})
        return twin

    def twins(self, copy: "Model") -> dict[Tensor, Tensor]:
        """Map each tensor to the one at its place in an unedited copy."""
        return {
            old: new for (*_, old), (*_, new) in zip(self.tensors(), copy.tensors(), strict=True)
        }

    def substitute(self, replacements: Mapping[Tensor, Tensor]) -> None:
        """Swap tensors wherever they appear. One then listed twice keeps its first place."""

        def swapped(tensors: list[Tensor]) -> list[Tensor]:
            return [replacements.get(tensor, tensor) for tensor in tensors]

        for graph in self.subgraphs:
            graph.tensors = list(dict.fromkeys(swapped(graph.tensors)))
            graph.inputs, graph.outputs = swapped(graph.inputs), swapped(graph.outputs)
            for operator in graph.operators:
                operator.inputs = [t and replacements.get(t, t) for t in operator.inputs]
                operator.outputs = swapped(operator.outputs)
                operator.intermediates = swapped(operator.intermediates)
            for tensor in graph.tensors:
                if (q := tensor.quantization) and q.detail_tensors:
                    links = {key: replacements.get(t, t) for key, t in q.detail_tensors.items()}
                    tensor.quantization = replace(q, detail_tensors=links)
        for signature in self.signatures:
            signature.inputs = [(key, replacements.get(t, t)) for key, t in signature.inputs]
            signature.outputs = [(key, replacements.get(t, t)) for key, t in signature.outputs]


def describe(subgraph: int, index: int, tensor: Tensor) -> str:
    """Name a tensor in a message."""
    name = tensor.name if len(tensor.name) <= 60 else f"{tensor.name[:57]}..."
    label = f'tensor {index} "{name}"' if name else f"tensor {index}"
    return f"subgraph {subgraph} {label}" if subgraph else label


def describe_operator(subgraph: int, index: int, operator: Operator) -> str:
    """Name an operator in a message."""
    label = f"operator {index} ({operator.name})"
    return f"subgraph {subgraph} {label}" if subgraph else label


def label_tensors(model: Model) -> dict[Tensor, str]:
    return {t: describe(subgraph, index, t) for subgraph, index, t in model.tensors()}
