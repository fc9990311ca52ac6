"""The model as firmware holds it: its bytes, and where each of its weights comes from."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from ...runtime.arena.build import align_up
from ...runtime.expand import Expansion
from ...schema.containers import DECODE_OPERATOR, OWN_DECODE_OPERATOR, direct_pairs, is_decode
from ...schema.encoding import Encoded
from ...schema.graph import Model, Operator, Tensor
from ...schema.indexed_metadata import drop_offline_plan
from ...schema.writer import write_model

# Only in an export that decodes at boot. sources/tflpack_bind_op.cc says what it does.
BIND_OPERATOR = "TFLPACK_BIND"


@dataclass(frozen=True)
class Image:
    data: bytes
    graph: Model  # What the arena planner and the op resolver see.
    expansion: Expansion
    ram_offsets: dict[Tensor, int]  # Of the expansion's tensors that are decoded at boot.
    ram_bytes: int

    @property
    def encodings(self) -> dict[Tensor, Encoded]:
        return _with_values(self.expansion)

    @property
    def scratch_bytes(self) -> int:
        """What decoding any one tensor outside TFLM takes, beyond the weight RAM."""
        needs = (
            encoded.workspace_bytes + (0 if self.ram_bytes else align_up(tensor.dense_bytes))
            for tensor, encoded in self.encodings.items()
        )
        return max(needs, default=0)


def inference_image(data: bytes, graph: Model, expansion: Expansion) -> Image:
    """The file as it is. To the self-test, a direct layer's stream is a plain constant."""
    direct = {layer.inputs[1] for _, layer in direct_pairs(graph, expansion.model)}
    read, encodings = expansion.model.copy(), {}
    for (*_, tensor), (*_, twin) in zip(expansion.model.tensors(), read.tensors(), strict=True):
        if tensor in direct:
            twin.data = expansion.encodings[tensor].stream
        elif tensor in expansion.encodings:
            encodings[twin] = expansion.encodings[tensor]
    return Image(data, graph, Expansion(read, encodings), {}, 0)


def boot_image(expansion: Expansion, keep_offline_plan: bool = True) -> Image:
    """The plain graph, whose compressed tensors hold their streams until they are bound to RAM."""
    encodings = _with_values(expansion)
    places: dict[bytes | None, int] = {}  # Tensors with equal values share a place.
    end = 0
    for tensor in encodings:
        if tensor.data not in places:
            places[tensor.data] = end
            end += align_up(tensor.dense_bytes)
    offsets = {tensor: places[tensor.data] for tensor in encodings}

    model = expansion.model.copy()
    if not keep_offline_plan:
        drop_offline_plan(model)
    for plain, graph in zip(expansion.model.subgraphs, model.subgraphs, strict=True):
        pairs = zip(plain.tensors, graph.tensors, strict=True)
        bound = {twin: tensor for tensor, twin in pairs if tensor in encodings}
        for twin, tensor in bound.items():
            twin.data = encodings[tensor].stream
        if bound:
            options = struct.pack(f"<{len(bound)}I", *(offsets[t] for t in bound.values()))
            bind = Operator("CUSTOM", [*bound], [], None, 1, BIND_OPERATOR, options)
            graph.operators.insert(0, bind)
    return Image(write_model(model), model, expansion, offsets, end)


def boot_images(graph: Model, expansion: Expansion) -> Iterator[Image]:
    """Yield the forms to choose among; none if nothing is compressed."""
    if _with_values(expansion):
        yield boot_image(expansion)
        # An offline plan made for decoding in the arena leaves gaps, which may waste more than
        # the plan saves.
        decodes = (op for each in graph.subgraphs for op in each.operators if is_decode(op))
        if any(tensor.offline_offset is not None for op in decodes for tensor in op.outputs):
            yield boot_image(expansion, keep_offline_plan=False)


def as_run_by_own_decoder(model: Model) -> Model:
    """Return the graph that takes the arena which `model` does once our kernel has both names."""
    renamed = model.copy()
    for graph in renamed.subgraphs:
        for operator in graph.operators:
            if operator.name == DECODE_OPERATOR:
                operator.custom_code = OWN_DECODE_OPERATOR
    return renamed


def _with_values(expansion: Expansion) -> dict[Tensor, Encoded]:
    return {tensor: encoded for tensor, encoded in expansion.encodings.items() if tensor.data}
