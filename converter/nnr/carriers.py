"""Telling apart what the `nnr` commands are given, and writing what they make."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...schema.errors import TflpackError, about
from ...schema.files import (
    FilePath,
    read_bytes,
    refuse_overwrite,
    write_atomically,
    write_with_folders,
)
from ...schema.nnr.units import StorageFormat
from ...schema.reader import IDENTIFIER
from ...schema.source import LoadedModel, ModelSource, file_content
from . import nnef_model, onnx_model

Files = bytes | Mapping[str, bytes]  # One file, or a folder's files by their path inside it.

_ONNX_START = b"\x08"  # The tag of ir_version.


@dataclass(frozen=True)
class Source:
    name: str
    # For NNEF, `content` is the files; for ONNX, the message. None stands for any other bytes.
    format: StorageFormat | None
    content: Any = field(repr=False)
    size: int
    paths: tuple[FilePath, ...] = ()


def read_source(source: ModelSource, name: str) -> Source:
    """`name` serves in messages if the source is not a path."""
    if isinstance(source, LoadedModel):
        return Source(source.name, None, source.data, len(source.data))
    if isinstance(source, bytes | bytearray | memoryview):
        data = bytes(source)
        if _is_onnx(data):
            with about(name):
                return Source(name, StorageFormat.ONNX, onnx_model.read(data, None)[0], len(data))
        return Source(name, None, data, len(data))
    if not isinstance(source, str | os.PathLike):
        raise TflpackError(f"a {name} is given as a path or bytes, not {type(source).__name__}.")
    name, path = os.fspath(source), Path(source)
    if path.is_dir() or path.suffix.lower() == ".nnef":
        with about(name):
            files = nnef_model.read(path)
        folder = path if path.is_dir() else path.parent
        paths = path, *(folder / each for each in files)
        return Source(name, StorageFormat.NNEF, files, size_of(files), paths)
    data = read_bytes(path)
    if _is_onnx(data):
        with about(name):
            model, others = onnx_model.read(data, path.parent)
        size = len(data) + sum(other.stat().st_size for other in others)
        return Source(name, StorageFormat.ONNX, model, size, (path, *others))
    return Source(name, None, data, len(data), (path,))


def _is_onnx(data: bytes) -> bool:
    return data.startswith(_ONNX_START) and data[4:8] != IDENTIFIER


def size_of(files: Files) -> int:
    return len(files) if isinstance(files, bytes) else sum(map(len, files.values()))


def write_result(files: Files, output: FilePath | None, source: Source) -> None:
    if output is None:
        return
    outputs: dict[FilePath, bytes]
    if isinstance(files, bytes):
        outputs = {output: file_content(files, output) if files[4:8] == IDENTIFIER else files}
    else:
        outputs = {Path(output, name): data for name, data in files.items()}
    refuse_overwrite(list(source.paths), list(outputs))
    (write_atomically if isinstance(files, bytes) else write_with_folders)(outputs)
