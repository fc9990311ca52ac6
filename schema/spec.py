"""Spec files: which tensors to compress, and how. Both of upstream's dialects are a subset."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import yaml

from .containers import CONTAINERS
from .encoding import DECODE_TYPES, LUT_MAX_BITS
from .errors import TflpackError, about
from .files import FilePath, decode_text, read_bytes
from .limits import TEXT_FILE
from .nnr.quantizer import DEFAULT_DENSITY, DENSITIES, Quantizer, qp_range
from .splitting import MAX_PIECES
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
    "huffman": {"shared_table": _ANY_INDEX, "wide_tables": None},
    "rans": {"one_model": None},
    "rans-fragments": {"fragment_length": range(1, 2049)},
    "cabac": {"unary_length": range(1, 256)},
    "apc": {
        "filters": range(1021),
        "inputs": range(16),
        "first_layer": range(1, 33),
        "second_layer": range(1, 33),
        "learning_rate": range(8),
        "pretrained": range(1, 17),
        "counts": None,
    },
}
_ALIASES = {"pruning": "prune"}
_FOR_BITS = ("bits", "per_channel")
_FOR_STEPS = ("step", "single_scale", "fractional_bits")
_FOR_QP = ("qp", "qp_density", "dependent", "relative")
_SELECTORS = ("tensor", "name", "pattern")
_SWITCHES = ("offline_plan", "needs_data", "performance_map")


@dataclass(frozen=True)
class Method:
    codec: str  # Or AUTOMATIC, or UNCOMPRESSED.
    settings: Mapping[str, int | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Binning:
    """A change of values: k-means with 2**bits levels, uniform steps, or an NNR quantizer.

    The layer may first be factored. Its weights may be pruned, with `bits` or with none of these.
    """

    bits: int | None = None
    per_channel: bool = False  # Each channel gets its own levels.
    step: float | None = None  # In the units in which the weights are stored.
    single_scale: bool = False  # One scale replaces those of the channels.
    fractional_bits: bool = False  # Levels are priced for rans or cabac, not for Huffman.
    quantizer: Quantizer | None = None
    sparsity: float | None = None  # The share of the weights that become zero.
    rank: int | None = None  # The channels between the two layers that take its place.

    @property
    def rounds(self) -> bool:
        """Whether it does more than factor."""
        return self != Binning(rank=self.rank)


@dataclass(frozen=True)
class Entry:
    """What to do with the tensors that exactly one of `tensor`, `name` and `pattern` selects."""

    method: Method
    subgraph: int | None = None
    tensor: int | None = None
    name: str | None = None
    pattern: str | None = None
    binning: Binning | None = None
    split: int = 1  # The pieces that its layer is cut into.
    line: int = 0


@dataclass(frozen=True)
class Spec:
    entries: tuple[Entry, ...]
    container: str | None = None
    offline_plan: bool = False
    needs_data: bool = False  # Its binning was fitted on data, and would be worse without.
    performance_map: bool = False
    source: str = "spec"


def read_spec(source: FilePath | bytes) -> Spec:
    name = "spec" if isinstance(source, bytes) else os.fspath(source)
    data = source if isinstance(source, bytes) else read_bytes(source, TEXT_FILE)
    with about(name):
        TEXT_FILE.check(len(data))
        root = parse_yaml(decode_text(data))
        keys = root.mapping(("version", "container", *_SWITCHES, "tensors"), required=("tensors",))
        if "version" in keys and (version := keys["version"].integer(range(1, 2**31))) > VERSION:
            raise keys["version"].error(f"spec version {version} is too new. Upgrade tflpack.")
        return Spec(
            tuple(map(_entry, keys["tensors"].sequence())),
            keys["container"].choice("container", CONTAINERS) if "container" in keys else None,
            source=name,
            **{key: keys[key].boolean() for key in _SWITCHES if key in keys},
        )


def format_spec(spec: Spec) -> str:
    """Return the text of a spec whose entries select tensors by index."""
    tensors = []
    for entry in spec.entries:
        fields: dict[str, Any] = {"subgraph": entry.subgraph, "tensor": entry.tensor}
        if entry.binning:
            fields["binning"] = _binning_fields(entry.binning)
        if entry.split > 1:
            fields["split"] = entry.split
        tensors.append({**fields, "compression": [_plain(entry.method)]})
    switches = {key: True for key in _SWITCHES if getattr(spec, key)}
    document = {"version": VERSION, "container": spec.container, **switches, "tensors": tensors}
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(document, Dumper=dumper, sort_keys=False).replace(": null\n", ":\n")


def _binning_fields(binning: Binning) -> dict[str, Any]:
    fields = {key: value for key, value in asdict(binning).items() if value and key != "quantizer"}
    if q := binning.quantizer:
        fields |= {"qp": q.qp, "qp_density": q.density}
        fields |= {"dependent": q.dependent, "relative": q.relative}
    return fields


def _plain(method: Method) -> dict[str, Any]:
    settings = {
        key: {"axis": value} if key == "per_channel" else value
        for key, value in method.settings.items()
    }
    return {method.codec: settings or None}


def _entry(node: YamlNode) -> Entry:
    valid = ("subgraph", *_SELECTORS, "binning", "split", "compression")
    keys = node.mapping(valid, required=("compression",))
    if sum(selector in keys for selector in _SELECTORS) != 1:
        raise node.error(f"give exactly one of {', '.join(_SELECTORS)}.")
    return Entry(
        _method(keys["compression"]),
        subgraph=keys["subgraph"].integer(_ANY_INDEX) if "subgraph" in keys else None,
        tensor=keys["tensor"].integer(_ANY_INDEX) if "tensor" in keys else None,
        name=keys["name"].text() if "name" in keys else None,
        pattern=keys["pattern"].text() if "pattern" in keys else None,
        binning=_binning(keys["binning"]) if "binning" in keys else None,
        split=keys["split"].integer(range(1, MAX_PIECES + 1)) if "split" in keys else 1,
        line=node.line,
    )


def _binning(node: YamlNode) -> Binning:
    keys = node.mapping(
        (*_FOR_BITS, *_FOR_STEPS, *_FOR_QP, "sparsity", "rank"), what="binning setting"
    )
    rank = keys.pop("rank").integer(range(1, 2**31)) if "rank" in keys else None
    sparsity = keys.pop("sparsity").share() if "sparsity" in keys else None
    levels = _levels(node, keys) if keys or not (rank or sparsity) else Binning()
    if sparsity and (levels.step or levels.quantizer):
        raise node.error("sparsity goes with bits, or alone. Remove step or qp.")
    return replace(levels, sparsity=sparsity, rank=rank)


def _levels(node: YamlNode, keys: Mapping[str, YamlNode]) -> Binning:
    allowed = _FOR_BITS if "bits" in keys else _FOR_QP if "qp" in keys else _FOR_STEPS
    if allowed[0] not in keys or not keys.keys() <= set(allowed):
        raise node.error(
            "give either bits (with per_channel if wanted), or step (with single_scale and "
            "fractional_bits if wanted), or qp (with qp_density, dependent and relative if wanted)."
            " Sparsity and rank may also stand alone."
        )
    if "qp" in keys:
        density = keys["qp_density"].integer(DENSITIES) if "qp_density" in keys else DEFAULT_DENSITY
        switches = {key: keys[key].boolean() for key in _FOR_QP[2:] if key in keys}
        qp = keys["qp"].integer(qp_range(density))
        return Binning(quantizer=Quantizer(qp, density, **switches))
    return Binning(
        bits=keys["bits"].integer(range(1, LUT_MAX_BITS + 1)) if "bits" in keys else None,
        step=keys["step"].positive() if "step" in keys else None,
        quantizer=None,
        **{key: keys[key].boolean() for key in allowed[1:] if key in keys},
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
