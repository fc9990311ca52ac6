"""Things from outside the repository. A test that lacks one skips, except in CI, where it fails."""

import importlib
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("TFLPACK_SHARED", ROOT.parent / "shared"))


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(f"CI must have this: {reason}")
    pytest.skip(reason)


def shared(relative):
    """Return the path of a file in the shared material."""
    path = SHARED / relative
    if not path.exists():
        missing(f"needs shared/{relative} beside the checkout, or in $TFLPACK_SHARED")
    return path


def shared_models():
    """Return the shared models' names to parametrize over; a placeholder if there are none."""
    return sorted(path.stem for path in SHARED.glob("models/*.tflite")) or ["any_model"]


def shared_model(name):
    return shared(f"models/{name}.tflite").read_bytes()


def module(name, package):
    try:
        return importlib.import_module(name)
    except ImportError:
        missing(f"needs `pip install {package}`")


def program(name, package):
    return shutil.which(name) or missing(f"needs {name}, from the Debian package {package}")
