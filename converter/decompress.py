"""`decompress`: back to a plain model that any TFLite runtime loads."""

from dataclasses import dataclass, field

from ..schema.errors import about
from ..schema.files import FilePath, refuse_overwrite, write_atomically
from ..schema.nnr.record import renewed_record, with_record
from ..schema.source import ModelSource, file_content, graph_of, load, path_of
from ..schema.writer import write_model
from .passes.slim import restore
from .unpacking import unpack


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
        source = unpack(graph_of(loaded))
    restore(source.model)
    # Only a record of changed values is still worth its bytes.
    record = renewed_record(source.model)
    data = write_model(with_record(source.model, record if record.changes else None))
    if output is not None:
        write_atomically({output: file_content(data, output)})
    return DecompressResult(len(loaded.data), len(data), len(source.storage), source.warnings, data)
