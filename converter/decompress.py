"""`decompress`: back to a plain model that any TFLite runtime loads."""

from dataclasses import dataclass, field

from ..runtime.expand import Expansion, expand
from ..runtime.integrity import admit
from ..schema.errors import about
from ..schema.files import FilePath, refuse_overwrite, write_atomically
from ..schema.graph import describe
from ..schema.nnr.record import renewed_record, with_record
from ..schema.source import ModelSource, file_content, graph_of, load, path_of
from ..schema.writer import write_model
from .passes.slim import restore


@dataclass(frozen=True)
class DecompressResult:
    input_bytes: int
    output_bytes: int
    decoded_tensors: int
    warnings: tuple[str, ...]
    data: bytes = field(repr=False)  # The .tflite file.


def decompress(model: ModelSource, output: FilePath | None = None) -> DecompressResult:
    """Decode every compressed tensor, and write the model if `output` is given."""
    refuse_overwrite([path_of(model)], [output])
    loaded = load(model)
    with about(loaded.name):
        expansion = expand(graph_of(loaded))
        warnings = (*misread_warnings(expansion), *admit(expansion))
    restore(expansion.model)
    # Only a record of changed values is still worth its bytes.
    record = renewed_record(expansion.model)
    data = write_model(with_record(expansion.model, record if record.changes else None))
    if output is not None:
        write_atomically({output: file_content(data, output)})
    return DecompressResult(len(loaded.data), len(data), len(expansion.encodings), warnings, data)


def misread_warnings(expansion: Expansion) -> list[str]:
    return [
        f"{describe(subgraph, index, tensor)}: its value tables do not follow its quantization "
        "channels, so TFLM decodes the input wrongly. tflpack took the values that were meant."
        for subgraph, index, tensor in expansion.model.tensors()
        if tensor in expansion.misread_by_tflm
    ]
