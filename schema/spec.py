"""Spec files: which tensors to compress, and how. Both of upstream's dialects are a subset."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import yaml

from .containers import CONTAINERS
from .encoding import DECODE_TYPES, LUT_MAX_BITS
from .errors import TflpackError, about
from .files import FilePath, decode_text, read_bytes
from .yaml_nodes import YamlNode, parse_yaml

VERSION = 1
AUTOMATIC = "auto"
UNCOMPRESSED = "none"

_ANY_INDEX = range(2**31)
# Each method's settings: a range of whole numbers, or None for a key that takes no value.
_SETTINGS: dict[str, dict[str, range | None]] = {
    "lut": {
        "index_bitwidth": range(1, LUT_MAX_BITS + 1),
        "per_tensor": None,
        "per_channel": range(15),  # Written as `per_channel: {axis: N}`.
    },
    "huffman": {"shared_table": _ANY_INDEX},
    "rans": {"one_model": None},
    "rans-fragments": {"fragment_length": range(1, 2049)},
    "cabac": {"unary_length": range(1, 256)},
}
_ALIASES = {"pruning": "prune"}
_SELECTORS = ("tensor", "name", "pattern")


@dataclass(frozen=True)
class Method:
    codec: str  # Or AUTOMATIC, or UNCOMPRESSED.
    settings: Mapping[str, int | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Entry:
    """A method for the tensors that exactly one of `tensor`, `name` and `pattern` selects."""

    method: Method
    subgraph: int | None = None
    tensor: int | None = None
    name: str | None = None
    pattern: str | None = None
    line: int = 0


@dataclass(frozen=True)
class Spec:
    entries: tuple[Entry, ...]
    container: str | None = None
    source: str = "spec"


def read_spec(source: FilePath | bytes) -> Spec:
    name = "spec" if isinstance(source, bytes) else os.fspath(source)
    data = source if isinstance(source, bytes) else read_bytes(source)
    with about(name):
        root = parse_yaml(decode_text(data))
        keys = root.mapping(("version", "container", "tensors"), required=("tensors",))
        if "version" in keys and (version := keys["version"].integer(range(1, 2**31))) > VERSION:
            raise keys["version"].error(f"spec version {version} is too new. Upgrade tflpack.")
        container = (
            keys["container"].choice("container", CONTAINERS) if "container" in keys else None
        )
        return Spec(tuple(map(_entry, keys["tensors"].sequence())), container, name)


def format_spec(entries: Iterable[Entry], container: str) -> str:
    """Return a spec that selects tensors by index."""
    tensors = [
        {"subgraph": each.subgraph, "tensor": each.tensor, "compression": [_plain(each.method)]}
        for each in entries
    ]
    document = {"version": VERSION, "container": container, "tensors": tensors}
    return yaml.safe_dump(document, sort_keys=False).replace(": null\n", ":\n")


def _plain(method: Method) -> dict[str, Any]:
    settings = {
        key: {"axis": value} if key == "per_channel" else value
        for key, value in method.settings.items()
    }
    return {method.codec: settings or None}


def _entry(node: YamlNode) -> Entry:
    keys = node.mapping(("subgraph", *_SELECTORS, "compression"), required=("compression",))
    if sum(selector in keys for selector in _SELECTORS) != 1:
        raise node.error(f"give exactly one of {', '.join(_SELECTORS)}.")
    return Entry(
        _method(keys["compression"]),
        subgraph=keys["subgraph"].integer(_ANY_INDEX) if "subgraph" in keys else None,
        tensor=keys["tensor"].integer(_ANY_INDEX) if "tensor" in keys else None,
        name=keys["name"].text() if "name" in keys else None,
        pattern=keys["pattern"].text() if "pattern" in keys else None,
        line=node.line,
    )


def _method(node: YamlNode) -> Method:
    names = (*DECODE_TYPES, *_ALIASES, AUTOMATIC, UNCOMPRESSED)
    items = node.sequence() if node.is_sequence else [node]
    if len(items) == 1 and items[0].is_scalar:
        name = items[0].choice("method", names)
        return Method(_ALIASES.get(name, name))
    methods = [pair for item in items for pair in item.mapping(names, what="method").items()]
    if len(methods) != 1:
        raise node.error(f"give exactly one method, not {len(methods)}. Check the indentation.")
    name, body = methods[0]
    codec = _ALIASES.get(name, name)
    allowed = _SETTINGS.get(codec, {})
    given = body.mapping(allowed, what=f"{codec} setting")
    if "per_tensor" in given and "per_channel" in given:
        raise body.error("per_tensor and per_channel contradict each other. Keep one.")
    return Method(codec, {key: _setting(key, given[key], allowed[key]) for key in given})


def _setting(key: str, node: YamlNode, allowed: range | None) -> int | None:
    if allowed is None:
        if not node.is_empty:
            raise node.error(f"{key} takes no value. Write `{key}:` alone.")
        return None
    if key == "per_channel":
        node = node.mapping(("axis",), required=("axis",))["axis"]
    return node.integer(allowed)


def spec_error(spec: Spec, entry: Entry, message: str) -> TflpackError:
    return TflpackError(f"{spec.source}: line {entry.line}: {message}")
