"""`nnr decode`: a bitstream, or a model with bitstreams in it, back to a plain model."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath
from ...schema.nnr.units import StorageFormat, Topology, Unit
from . import nnef_model, onnx_model, tflite_model
from .carriers import Files, Source, read_source, size_of, write_result
from .checksum import Sealed
from .tensors import joined_values

_UNPACKERS: dict[int, Callable[[bytes, Sequence[Unit]], tuple[Files, bytes]]] = {
    StorageFormat.TFLITE: tflite_model.unpack,
    StorageFormat.ONNX: onnx_model.unpack,
    StorageFormat.NNEF: nnef_model.unpack,
}
_UNCHECKED = "it has no checksum, so damage may have gone unnoticed."


@dataclass(frozen=True)
class NnrDecodeResult:
    input_bytes: int
    output_bytes: int
    crc32: int  # Of the file; for NNEF, of the files in the order of their names.
    format: str  # "tflite", "onnx" or "nnef".
    warnings: tuple[str, ...]
    data: Files = field(repr=False)  # For NNEF, the files by their path in the folder.


def decode_nnr(stream: FilePath | bytes, output: FilePath | None = None) -> NnrDecodeResult:
    """Decode and check what `encode_nnr` made, and write the model if `output` is given."""
    source = read_source(stream, "bitstream")
    with about(source.name):
        storage_format, files, checked = decode_source(source)
    write_result(files, output, source)
    crc32 = zlib.crc32(files if isinstance(files, bytes) else joined_values(files))
    warnings = () if checked else (_UNCHECKED,)
    name = storage_format.name.lower()
    return NnrDecodeResult(source.size, size_of(files), crc32, name, warnings, files)


def decode_source(source: Source) -> tuple[StorageFormat, Files, bool]:
    """Return the model's format, its files, and whether a checksum vouches for them."""
    if source.format == StorageFormat.ONNX:
        return source.format, *onnx_model.extract(source.content)
    if source.format == StorageFormat.NNEF:
        return source.format, *nnef_model.extract(source.content)
    sealed = Sealed.read(source.content)
    for unit in sealed.units:
        if isinstance(unit, Topology) and unit.storage_format in _UNPACKERS:
            files, checked = _UNPACKERS[unit.storage_format](unit.content(), sealed.units)
            sealed.check(checked)
            return StorageFormat(unit.storage_format), files, sealed.crc32 is not None
    raise TflpackError(
        "it has no .tflite, ONNX or NNEF topology unit, so it is cut short, damaged, or made by "
        "another tool. `tflpack nnr dump` lists what it holds."
    )
