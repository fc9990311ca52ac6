"""Which tensors a spec or a name pattern speaks of."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from ..runtime.decoders import ELEMENT_TYPES
from ..schema.errors import TflpackError, about
from ..schema.graph import Model, Tensor, describe
from ..schema.spec import AUTOMATIC, UNCOMPRESSED, Entry, Method, Spec, spec_error
from .eligibility import Obstacle
from .options import Options

_SEE_NAMES = "`tflpack inspect` lists the constants."
_Places = dict[str | None, list[tuple[int, int]]]  # Subgraph and index.


@dataclass
class Selection:
    """Every tensor is in exactly one of the first three."""

    free: list[Tensor] = field(default_factory=list)  # For the planner to decide.
    demanded: dict[Tensor, Method] = field(default_factory=dict)
    left_alone: dict[Tensor, str] = field(default_factory=dict)  # With the reason.
    entries: dict[Tensor, Entry] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def select(
    model: Model, options: Options, heirs: Mapping[Tensor, Tensor] | None = None
) -> Selection:
    """Apply the spec, the patterns and the rules on what may be compressed. Needs the names.

    `heirs` maps new tensors to those whose choices they follow, unless the spec names them.
    """
    selection = Selection()
    obstacles = options.obstacles(model)
    wanted = _select_by_patterns(model, options.only, options.exclude)
    entries = {}
    if options.spec is not None:
        entries = _select_by_spec(model, options.spec, obstacles, selection.warnings)
    for heir, parent in (heirs or {}).items():
        wanted.add(heir)  # A layer that is left out is never changed.
        if parent in entries and (heir not in entries or entries[heir].pattern is not None):
            entries[heir] = replace(entries[parent], split=1)
    selection.entries = {tensor: entry for tensor, entry in entries.items() if tensor in wanted}
    unlisted = Method(AUTOMATIC if options.spec is None else UNCOMPRESSED)
    for subgraph, index, tensor in model.tensors():
        method = selection.entries[tensor].method if tensor in selection.entries else unlisted
        if tensor not in wanted or method.codec == UNCOMPRESSED:
            selection.left_alone[tensor] = "it was not selected"
        elif method.codec != AUTOMATIC:
            with about(describe(subgraph, index, tensor)):
                options.check_allows(method.codec)
            selection.demanded[tensor] = method
        elif tensor in obstacles:
            selection.left_alone[tensor] = obstacles[tensor].reason
        else:
            selection.free.append(tensor)
    return selection


def _select_by_patterns(model: Model, only: Sequence[str], exclude: Sequence[str]) -> set[Tensor]:
    constants = [tensor for _, _, tensor in model.tensors() if tensor.is_constant]

    def matching(patterns: Sequence[str]) -> set[Tensor]:
        found: set[Tensor] = set()
        for pattern in patterns:
            if not (matches := [tensor for tensor in constants if _matches(tensor, pattern)]):
                raise TflpackError(f"no constant tensor's name matches {pattern!r}. {_SEE_NAMES}")
            found.update(matches)
        return found

    return (matching(only) if only else set(constants)) - matching(exclude)


def _select_by_spec(
    model: Model, spec: Spec, obstacles: Mapping[Tensor, Obstacle], warnings: list[str]
) -> dict[Tensor, Entry]:
    """Return each tensor's entry. One that names it beats the first pattern that matches it."""
    selected: dict[Tensor, Entry] = {}
    by_name: _Places = defaultdict(list)
    for subgraph, index, tensor in model.tensors():
        by_name[tensor.name].append((subgraph, index))
    for entry in (each for each in spec.entries if each.pattern is None):
        subgraph, index = _locate(model, spec, entry, by_name)
        tensor = model.subgraphs[subgraph].tensors[index]
        label = describe(subgraph, index, tensor)
        if tensor in selected:
            raise spec_error(
                spec, entry, f"{label} is already given on line {selected[tensor].line}. Keep one."
            )
        obstacle = obstacles.get(tensor)
        if obstacle and (entry.binning or entry.method.codec not in (AUTOMATIC, UNCOMPRESSED)):
            if obstacle.certain:
                problem = (
                    f"{label} cannot be compressed: {obstacle.reason}. Remove it from the spec."
                )
                raise spec_error(spec, entry, problem)
            warnings.append(f"{label}: {obstacle.reason}. Check that kernel before flashing.")
        selected[tensor] = entry
    for entry in spec.entries:
        if entry.pattern is None:
            continue
        matches = [
            tensor
            for subgraph, _, tensor in model.tensors()
            if entry.subgraph in (None, subgraph)
            and _matches(tensor, entry.pattern)
            and _suits(tensor, entry.method, obstacles)
        ]
        if not matches:
            problem = f"{entry.pattern!r} matches no tensor that this method can take. {_SEE_NAMES}"
            raise spec_error(spec, entry, problem)
        for tensor in matches:
            selected.setdefault(tensor, entry)
    return selected


def _matches(tensor: Tensor, pattern: str) -> bool:
    return tensor.name == pattern or fnmatchcase(tensor.name, pattern)


def _suits(tensor: Tensor, method: Method, obstacles: Mapping[Tensor, Obstacle]) -> bool:
    if method.codec in (AUTOMATIC, UNCOMPRESSED):
        return tensor.is_constant
    return tensor not in obstacles and tensor.type in ELEMENT_TYPES[method.codec]


def _locate(model: Model, spec: Spec, entry: Entry, by_name: _Places) -> tuple[int, int]:
    subgraph = entry.subgraph or 0
    if subgraph >= len(model.subgraphs):
        last = len(model.subgraphs) - 1
        raise spec_error(spec, entry, f"there is no subgraph {subgraph}. Use 0 to {last}.")
    if entry.tensor is not None:
        if entry.tensor >= (count := len(model.subgraphs[subgraph].tensors)):
            problem = f"there is no tensor {entry.tensor} among the subgraph's {count}."
            raise spec_error(spec, entry, f"{problem} {_SEE_NAMES}")
        return subgraph, entry.tensor
    found = [place for place in by_name[entry.name] if entry.subgraph in (None, place[0])]
    if len(found) != 1:
        problem = (
            f"{len(found) or 'no'} tensors are named {entry.name!r}. Use `tensor` or `pattern`;"
        )
        raise spec_error(spec, entry, f"{problem} {_SEE_NAMES}")
    return found[0]
