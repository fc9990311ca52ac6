"""A Keras file or a SavedModel to an int8 .tflite file.

TensorFlow runs in a child process. It prints on both outputs, takes seconds to import, and its
converter crashes outright on some graphs.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath
from ...schema.source import LoadedModel, ModelSource, load, path_of
from ..extras import missing_extra

CONVERTED_FIRST = "it was converted to int8 first. Every figure compares with that int8 model."
_SUFFIXES = (".keras", ".h5", ".hdf5")
_SAVED_MODEL = "saved_model.pb"


def needs_conversion(model: object) -> bool:
    if not isinstance(model, str | os.PathLike):
        return False
    return Path(model).suffix.lower() in _SUFFIXES or Path(model, _SAVED_MODEL).is_file()


def load_converted(model: ModelSource, data: FilePath | None) -> LoadedModel:
    """Load a model in any form, a Keras file and a SavedModel among them."""
    if (path := path_of(model)) is None or not needs_conversion(path):
        return load(model)
    return replace(load(convert_to_int8(path, data)), name=os.fspath(path))


def convert_to_int8(model: FilePath, data: FilePath | None) -> bytes:
    """Return a model with int8 inputs and outputs, whose ranges are those seen on `data`."""
    with about(os.fspath(model)):
        if not Path(model).exists():
            raise TflpackError("there is no such file. Check the path.")
        if data is None:
            raise TflpackError("converting it to int8 needs samples of its input. Add --data FILE.")
        if find_spec("tensorflow") is None:
            raise missing_extra("tensorflow")
        with tempfile.TemporaryDirectory(prefix="tflpack-") as folder:
            result, refusal = Path(folder, "model.tflite"), Path(folder, "refusal.txt")
            done = subprocess.run(
                [sys.executable, "-P", "-m", f"{__package__}.child", model, data, result, refusal],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(sys.path),
                    "KERAS_BACKEND": "tensorflow",
                    "CUDA_VISIBLE_DEVICES": "",
                },
            )
            if refusal.exists():
                raise TflpackError(refusal.read_text("utf-8"))
            if done.returncode == 0:
                return result.read_bytes()
        if done.returncode < 0:
            raise TflpackError(
                f"TensorFlow crashed on it, with signal {-done.returncode}. It does that on loops: "
                "give a recurrent model as a Keras file, or save it with unroll=True."
            )
        last = " ".join(done.stderr.strip().splitlines()[-1:])
        raise TflpackError(f"TensorFlow does not start ({last}). Install it again.")
