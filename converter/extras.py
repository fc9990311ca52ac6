"""Packages that only some commands need."""

from importlib import import_module
from typing import Any

from ..schema.errors import TflpackError


def missing_extra(extra: str) -> TflpackError:
    return TflpackError(
        f"this needs the {extra} package. Install it with: pip install 'tflpack[{extra}]'"
    )


def import_extra(name: str) -> Any:
    """Import a package that the extra of the same name installs."""
    try:
        return import_module(name)
    except ImportError:
        raise missing_extra(name) from None
