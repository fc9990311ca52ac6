"""A model as the user hands it over: a path or bytes, holding a .tflite file or a C array."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from . import limits
from .c_array import c_identifier, format_c_array, parse_c_array
from .errors import TflpackError, about
from .files import FilePath, read_bytes
from .graph import Model
from .reader import IDENTIFIER, read_model


@dataclass(frozen=True)
class LoadedModel:
    """A model that has been read and checked. Any function that takes a model takes this."""

    name: str
    data: bytes = field(repr=False)
    _graph: Model = field(repr=False, compare=False)


ModelSource = FilePath | bytes | bytearray | memoryview | LoadedModel


def load(model: ModelSource) -> LoadedModel:
    """Read and check a model from a path or bytes, as a .tflite file or a C array of one."""
    return model if isinstance(model, LoadedModel) else parse_model(*model_bytes(model))


def model_bytes(model: ModelSource) -> tuple[str, bytes]:
    """Return a model's name and its .tflite bytes, unchecked."""
    if isinstance(model, LoadedModel):
        return model.name, model.data
    if isinstance(model, bytes | bytearray | memoryview):
        name, data = "model", bytes(model)
    elif isinstance(model, str | os.PathLike):
        name, data = os.fspath(model), read_bytes(model)
    else:
        raise TflpackError(f"a model is given as a path or as bytes, not {type(model).__name__}.")
    with about(name):
        limits.MODEL_FILE.check(len(data))
        return name, data if data[4:8] == IDENTIFIER else parse_c_array(data, IDENTIFIER) or data


def parse_model(name: str, data: bytes) -> LoadedModel:
    with about(name):
        return LoadedModel(name, data, read_model(data))


def graph_of(loaded: LoadedModel) -> Model:
    """Return the model's graph, as a copy that the caller may edit."""
    return loaded._graph.copy()


def path_of(source: object) -> FilePath | None:
    """Return the file behind a model, spec or data set, if it was given as one."""
    return source if isinstance(source, str | os.PathLike) else None


def file_content(data: bytes, path: FilePath) -> bytes:
    """Return a model as `path` should hold it: a C array if it is named like C source."""
    if Path(path).suffix.lower() in (".c", ".cc", ".cpp", ".h", ".hpp"):
        return format_c_array(data, c_identifier(f"{Path(path).stem}_tflite")).encode()
    return data
