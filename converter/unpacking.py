"""A file's graph back to the model that it was made from, ready to be planned again."""

from dataclasses import dataclass

from ..runtime.expand import expand
from ..runtime.integrity import admit, record_problems
from ..schema.containers import container_of, is_decode
from ..schema.encoding import Encoded
from ..schema.flash_usage import stored_bytes
from ..schema.graph import Model, Tensor, describe
from ..schema.indexed_metadata import drop_offline_plan
from ..schema.merging import merge_layers


@dataclass(frozen=True)
class Storage:
    """How one of the model's own tensors lies in a file."""

    codec: str
    stored_bytes: int
    pieces: int


@dataclass(frozen=True)
class Unpacked:
    model: Model  # Plain, with whole layers.
    container: str | None
    storage: dict[Tensor, Storage]  # The tensors that were compressed.
    misread: bool  # TFLM decodes the file wrongly.
    warnings: tuple[str, ...]


def unpack(graph: Model, to_rewrite: bool = True) -> Unpacked:
    """A model that fails its checksum is refused if it is `to_rewrite`; else that is a warning."""
    expansion = expand(graph)
    model = expansion.model
    warnings = [
        f"{describe(subgraph, index, tensor)}: its value tables do not follow its quantization "
        "channels, so TFLM decodes the input wrongly. tflpack took the values that were meant."
        for subgraph, index, tensor in model.tensors()
        if tensor in expansion.misread_by_tflm
    ]
    warnings += admit(expansion) if to_rewrite else record_problems(expansion)
    parts = merge_layers(model)
    # Such a plan was made for the compressed graph, and could overlap live tensors in another.
    decodes = (op for each in graph.subgraphs for op in each.operators if is_decode(op))
    if parts or any(t.offline_offset is not None for op in decodes for t in op.outputs):
        drop_offline_plan(model)
    container = container_of(graph)
    storage = _storage(model, parts, expansion.encodings, container)
    return Unpacked(model, container, storage, bool(expansion.misread_by_tflm), tuple(warnings))


def _storage(
    model: Model,
    parts: dict[Tensor, list[Tensor]],
    encodings: dict[Tensor, Encoded],
    container: str | None,
) -> dict[Tensor, Storage]:
    stored = stored_bytes(encodings, container)
    storage = {}
    for _, _, tensor in model.tensors():
        pieces = parts.get(tensor, [tensor])
        if encoded := next((encodings[piece] for piece in pieces if piece in encodings), None):
            size = sum(stored.get(piece, piece.dense_bytes) for piece in pieces)
            storage[tensor] = Storage(encoded.codec, size, len(pieces))
    return storage
