"""Where the bytes of a .tflite file go."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from . import containers
from .encoding import HEADER_BYTES, Encoded
from .flat_reader import vector_bytes_by_field
from .graph import Model, Tensor


@dataclass(frozen=True)
class FlashUsage:
    """Bytes by category. They add up to the size of the file."""

    weights: int  # Constant tensors, plain or as encoded streams.
    tables: int  # The decoders' headers and tables.
    quantization: int
    names: int
    metadata: int
    structure: int  # Operators, shapes, offsets and padding.


def flash_usage(data: bytes, model: Model) -> FlashUsage:
    """`model` is the graph read from `data`."""
    vectors = vector_bytes_by_field(data, "Model")
    tables = {t.value_table.values for _, _, t in model.tensors() if t.value_table}
    for graph in model.subgraphs:
        for operator in filter(containers.is_decode, graph.operators):
            tables.update(encoded.ancillary for _, encoded in containers.decode_outputs(operator))
    # By identity: the reader gives one object for each place in the file.
    constants = {id(t.data): t.data for _, _, t in model.tensors() if t.data is not None}
    weights = sum(len(content) for content in constants.values() if content not in tables)
    table_bytes = sum(map(len, tables))
    metadata = {content for _, content in model.metadata} - tables - set(constants.values())
    parts = (
        weights,
        table_bytes,
        sum(vectors[name] for name in ("scale", "zero_point", "min", "max")),
        vectors["name"] + vectors["description"] + vectors["signature_key"],
        sum(map(len, metadata)) + len(model.attachments),
    )
    return FlashUsage(*parts, structure=len(data) - sum(parts))


def stored_bytes(encodings: Mapping[Tensor, Encoded], container: str | None) -> dict[Tensor, int]:
    """Return each tensor's stream plus its tables.

    A table that several streams use is divided among them, in proportion to what they save.
    """
    unstored = HEADER_BYTES if container == "metadata" else 0
    savings: dict[bytes, dict[bytes, int]] = defaultdict(dict)
    for tensor, encoded in encodings.items():
        savings[encoded.ancillary][encoded.stream] = max(
            1, tensor.dense_bytes - len(encoded.stream)
        )
    shares = {}
    for ancillary, streams in savings.items():
        bytes_left, saving_left = len(ancillary) - unstored, sum(streams.values())
        for stream, saving in streams.items():
            shares[ancillary, stream] = bytes_left * saving // saving_left
            bytes_left -= shares[ancillary, stream]
            saving_left -= saving
    return {t: len(e.stream) + shares[e.ancillary, e.stream] for t, e in encodings.items()}
