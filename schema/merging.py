"""Layers that `splitting` cut into pieces, made whole again."""

from dataclasses import replace

import numpy as np

from .graph import Model, Operator, Quantization, Subgraph, Tensor
from .splitting import constants_of, is_plain_layer


def merge_layers(model: Model) -> dict[Tensor, list[Tensor]]:
    """Merge in a plain model. Return the former parts of each merged weights and bias tensor."""
    parts: dict[Tensor, list[Tensor]] = {}
    pinned = model.pinned_tensors()
    for graph in model.subgraphs:
        finder = _PieceFinder(graph, pinned)
        operators: dict[Operator, Operator | None] = {}
        tensors: dict[Tensor, Tensor | None] = {}
        for join in reversed(graph.operators):
            if join in operators or not (members := finder.members(join)):
                continue
            pieces = [member for member in members if member.kind != "CONCATENATION"]
            wholes = {}
            for former in map(list, zip(*map(constants_of, pieces), strict=True)):
                wholes[former[0]] = _stacked(former)
                parts[wholes[former[0]]] = former
                tensors |= dict.fromkeys(former)
            inputs = [tensor and wholes.get(tensor, tensor) for tensor in pieces[0].inputs]
            operators |= dict.fromkeys(members)
            operators[join] = replace(pieces[0], inputs=inputs, outputs=join.outputs)
            tensors |= dict.fromkeys(member.outputs[0] for member in members) | wholes
        graph.operators = list(filter(None, (operators.get(op, op) for op in graph.operators)))
        graph.tensors = list(filter(None, (tensors.get(t, t) for t in graph.tensors)))
    return parts


class _PieceFinder:
    def __init__(self, graph: Subgraph, pinned: set[Tensor]) -> None:
        self._uses, self._indices = graph.consumers(), graph.tensor_indices()
        self._producers = {t: op for op in graph.operators for t in op.outputs}
        self._pinned = pinned

    def members(self, join: Operator) -> list[Operator]:
        """Return a split layer's pieces, in channel order, and its inner joins; else nothing."""
        direct = self._feeders(join)
        nested = all(each.kind == "CONCATENATION" for each in direct)
        groups = [self._feeders(each) for each in direct] if nested else [direct]
        pieces = [piece for group in groups for piece in group]
        if len(pieces) < 2 or not all(groups) or not self._are_pieces(pieces, join.outputs[0]):
            return []
        return [*pieces, *direct] if nested else pieces

    def _feeders(self, join: Operator) -> list[Operator]:
        if join.kind != "CONCATENATION" or len(join.outputs) != 1 or not join.options:
            return []
        output = join.outputs[0]
        settings = {name: value for name, value in join.options.fields.items() if value}
        if settings != ({"axis": len(output.shape) - 1} if len(output.shape) > 1 else {}):
            return []
        form = (output.type, output.shape[:-1], _scaling(output))
        parts = [
            part
            for part in join.inputs
            if part is not None and part in self._producers and self._is_private(part)
            if (part.type, part.shape[:-1], _scaling(part)) == form
        ]
        return [self._producers[part] for part in parts] if len(parts) == len(join.inputs) else []

    def _is_private(self, tensor: Tensor) -> bool:
        return len(self._uses[tensor]) == 1 and tensor not in self._pinned

    def _are_pieces(self, pieces: list[Operator], output: Tensor) -> bool:
        if not all(
            is_plain_layer(piece) and _traits(piece) == _traits(pieces[0]) for piece in pieces
        ):
            return False
        later_parts = zip(*map(constants_of, pieces[1:]), strict=True)
        added = [part for parts in later_parts for part in parts] + [p.outputs[0] for p in pieces]
        first = self._indices[added[0]]
        return (
            [self._indices[tensor] for tensor in added] == list(range(first, first + len(added)))
            and first > self._indices[output]
            and not any(tensor.name for tensor in added)
            and all(self._is_private(tensor) for piece in pieces for tensor in constants_of(piece))
            and (sum(piece.outputs[0].shape[-1] for piece in pieces),) == output.shape[-1:]
        )


def _traits(layer: Operator) -> object:
    constants = [(t.type, t.shape[1:], _scaling(t)) for t in constants_of(layer)]
    return layer.kind, layer.inputs[0], repr(layer.options), constants


def _scaling(tensor: Tensor) -> object:
    """What must be equal between pieces: the quantization, unless it goes by channel."""
    q = tensor.quantization
    if q is None or q.scale.size > 1:
        return q is None
    return q.scale.tobytes(), q.zero_point.tobytes()


def _stacked(parts: list[Tensor]) -> Tensor:
    first = parts[0]
    q = first.quantization
    if q is not None and q.scale.size > 1:
        each = [part.quantization for part in parts if part.quantization]
        zero_points = [
            np.resize(p.zero_point, p.scale.size * bool(p.zero_point.size)) for p in each
        ]
        q = Quantization(np.concatenate([p.scale for p in each]), np.concatenate(zero_points))
    shape = (sum(part.shape[0] for part in parts), *first.shape[1:])
    return replace(first, shape=shape, data=b"".join(p.data or b"" for p in parts), quantization=q)
