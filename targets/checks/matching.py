"""Pairs the layers of two plain graphs by their role, whatever their indices and names.

The walk goes back from the outputs. A layer may be matched by several that are concatenated,
or by its two factors. Past a layer that was rebuilt in another way, it resumes at a tensor like
that layer's input.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from ...runtime.arena.build import scale_count
from ...schema.graph import Model, Operator, Subgraph, Tensor
from ...schema.splitting import is_plain_layer

_SEARCH_LIMIT = 256  # Tensors to look through before giving up on resuming.

_Producers = dict[Tensor, Operator]


@dataclass
class Matching:
    """From the original's operators and computed tensors to the model's."""

    layers: dict[Operator, list[Operator]] = field(default_factory=dict)
    tensors: dict[Tensor, Tensor] = field(default_factory=dict)
    # For a layer that was factored, the first factor's. `layers` then holds the second's.
    narrowings: dict[Operator, list[Operator]] = field(default_factory=dict)


def match(original: Model, model: Model) -> Matching:
    matching = Matching()
    for theirs, ours in zip(original.subgraphs, model.subgraphs, strict=False):
        _match_subgraph(theirs, ours, matching)
    return matching


def same_form(a: Tensor, b: Tensor) -> bool:
    return (a.shape, a.type) == (b.shape, b.type)


def encoding_of(tensor: Tensor) -> tuple[float, int]:
    """Return a computed tensor's scale and zero point."""
    q = tensor.quantization
    return (float(q.scale[0]), int(q.zero_point[0])) if q and scale_count(tensor) else (1.0, 0)


def _match_subgraph(theirs: Subgraph, ours: Subgraph, matching: Matching) -> None:
    their_producers, producers = _producers(theirs), _producers(ours)
    pending = deque(zip(_sinks(theirs), _sinks(ours), strict=False))
    seen: set[Operator] = set()

    def pair(original: Tensor, tensor: Tensor | None) -> None:
        if tensor and same_form(original, tensor) and original not in matching.tensors:
            matching.tensors[original] = tensor
            if original in their_producers and tensor in producers:
                pending.append((their_producers[original], producers[tensor]))

    for ends in (theirs.inputs, ours.inputs), (theirs.outputs, ours.outputs):
        for original, tensor in zip(*ends, strict=False):
            pair(original, tensor)
    while pending:
        layer, candidate = pending.popleft()
        if layer in seen:
            continue
        seen.add(layer)
        parts = [candidate] if layer.kind == "CONCATENATION" else _parts(candidate, producers)
        matched = bool(parts) and all(part.name == layer.name for part in parts)
        if matched:
            matching.layers[layer] = parts
        if matched and len(parts) == 1:
            for original, tensor in zip(layer.outputs, candidate.outputs, strict=False):
                pair(original, tensor)
        if matched and (narrowing := _narrowing(layer, parts[0], producers)):
            matching.narrowings[layer] = parts = narrowing
        for position, source in enumerate(layer.inputs):
            if source and not source.is_constant:
                starts = [parts[0].input(position)] if matched else candidate.inputs
                direct = starts[0] if matched else None
                if direct and same_form(source, direct):
                    pair(source, direct)
                else:
                    pair(source, _nearest_like(source, starts, producers))


def _producers(graph: Subgraph) -> _Producers:
    return {tensor: operator for operator in graph.operators for tensor in operator.outputs}


def _sinks(graph: Subgraph) -> list[Operator]:
    """Return the operators that no walk from the outputs reaches, such as ASSIGN_VARIABLE."""
    read = {*graph.outputs, *(t for operator in graph.operators for t in operator.inputs)}
    return [operator for operator in graph.operators if read.isdisjoint(operator.outputs)]


def _parts(operator: Operator, producers: _Producers) -> list[Operator]:
    """Return the operators whose outputs `operator` concatenates, or else just itself."""
    parts, stack, seen = [], [operator], set()
    while stack:
        if (part := stack.pop()) in seen:
            return []
        seen.add(part)
        if part.kind != "CONCATENATION":
            parts.append(part)
        elif all(tensor in producers for tensor in part.inputs):
            stack += (producers[tensor] for tensor in reversed(part.inputs) if tensor)
        else:
            return []
    return parts


def _narrowing(layer: Operator, last: Operator, producers: _Producers) -> list[Operator]:
    """If `last` only widens the result of a narrower `layer`, return the pieces of that one."""
    weights, inner, widening = layer.input(1), last.input(0), last.input(1)
    if not (is_plain_layer(layer) and weights and widening and inner and inner in producers):
        return []
    if widening.shape[1:] == weights.shape[1:] or set(widening.shape[1:-1]) - {1}:
        return []
    parts = _parts(producers[inner], producers)
    kernels = {(part.kind, w.shape[1:] if (w := part.input(1)) else ()) for part in parts}
    return parts if kernels == {(layer.kind, weights.shape[1:])} else []


def _nearest_like(
    wanted: Tensor, starts: Iterable[Tensor | None], producers: _Producers
) -> Tensor | None:
    queue = deque(starts)
    for _ in range(_SEARCH_LIMIT):
        if not queue:
            break
        if (tensor := queue.popleft()) and not tensor.is_constant:
            if same_form(wanted, tensor) and encoding_of(wanted) == encoding_of(tensor):
                return tensor
            queue += producers[tensor].inputs if tensor in producers else ()
    return None
