"""`nnr decode`: a bitstream back to the .tflite file that was encoded."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath, read_bytes, refuse_overwrite, write_atomically
from ...schema.nnr.bits import damaged
from ...schema.nnr.parts import flatten, join
from ...schema.nnr.reader import read_stream
from ...schema.nnr.units import (
    Data,
    Document,
    ModelParameters,
    QuantizationData,
    StorageFormat,
    Topology,
    Unit,
)
from ...schema.source import file_content, path_of
from ...schema.tensor_types import TensorType
from .checksum import check_seal
from .payloads import decode_unit
from .scales import unpack_scales
from .skeleton import SCALES, Hole, fill

_Document = TypeVar("_Document", bound=Document)
_DTYPES = {kind.value: kind.dtype for kind in TensorType}


@dataclass(frozen=True)
class DecodeResult:
    input_bytes: int
    output_bytes: int
    crc32: int  # Of the .tflite file.
    data: bytes = field(repr=False)


def decode(stream: FilePath | bytes, output: FilePath | None = None) -> DecodeResult:
    """Decode and check a bitstream, and write the model if `output` is given."""
    refuse_overwrite([path_of(stream)], [output])
    name, data = read_source(stream)
    with about(name):
        file = decode_stream(data)
    if output is not None:
        write_atomically({output: file_content(file, output)})
    return DecodeResult(len(data), len(file), zlib.crc32(file), file)


def read_source(stream: FilePath | bytes) -> tuple[str, bytes]:
    """Return a name for messages, and the bytes."""
    if isinstance(stream, bytes):
        return "bitstream", stream
    return os.fspath(stream), read_bytes(stream)


def carries_tflite(units: Sequence[Unit]) -> bool:
    return bool(_ours(list(flatten(units)), Topology))


def decode_stream(stream: bytes) -> bytes:
    stored = read_stream(stream)
    if not carries_tflite(stored):
        raise TflpackError(
            "it has no .tflite topology unit, so it is cut short, damaged, or made by another "
            "tool. `tflpack nnr dump` lists what it holds."
        )
    expected = check_seal(stream, stored)
    file = _assemble(join(stored))
    if zlib.crc32(file) != expected:
        raise damaged("the decoded model does not match its checksum")
    return file


def _ours(units: Sequence[Unit], kind: type[_Document]) -> list[_Document]:
    return [u for u in units if isinstance(u, kind) and u.storage_format == StorageFormat.TFLITE]


def _assemble(units: Sequence[Unit]) -> bytes:
    parameters = next((u for u in units if isinstance(u, ModelParameters)), ModelParameters())
    tensors = {unit.ref_ids: unit for unit in units if isinstance(unit, Data)}
    vectors = (v for unit in _ours(units, QuantizationData) for v in unpack_scales(unit.content()))

    def content_of(hole: Hole) -> bytes:
        if hole.type == SCALES:
            return next(vectors, b"")
        unit, dtype = tensors.get((hole.ref_id,)), _DTYPES.get(hole.type)
        if unit is None or dtype is None:
            raise damaged(f"no data unit gives tensor {hole.ref_id}")
        values = decode_unit(unit, parameters, (hole.size // dtype.itemsize,))
        if (values.dtype.kind == "f") != (dtype.kind == "f"):
            raise damaged(f"the data unit of tensor {hole.ref_id} has the wrong type")
        return (values + hole.centre if hole.centre else values).astype(dtype).tobytes()

    return fill(_ours(units, Topology)[0].content(), content_of)
