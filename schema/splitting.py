"""Layers cut into pieces by output channel, so that only one piece is decoded at a time.

Each piece computes some of the channels from the whole input, and CONCATENATION joins them,
bit for bit as before. The first piece's weights and bias stay at their indices. All other new
tensors go at the end, without names, which is how `merge_layers` knows them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .graph import Model, Operator, Quantization, Subgraph, Tensor
from .layouts import Record
from .tensor_types import TensorType

_MAX_JOINED = 10  # TFLM's CONCATENATION takes no more inputs.
MAX_PIECES = _MAX_JOINED**2
# A piece with one scale would take FULLY_CONNECTED's per-tensor path, which rounds differently.
_MIN_CHANNELS = 2
_KINDS = ("CONV_2D", "FULLY_CONNECTED")
_OUTPUT_TYPES = (TensorType.INT8, TensorType.INT16, TensorType.FLOAT32)

Uses = Mapping[Tensor, Sequence[tuple[Operator, int]]]


def most_pieces(weights: Tensor, uses: Uses) -> int:
    """Return how many pieces the layer with these weights can be cut into; 1 if it cannot."""
    if len(uses[weights]) != 1:
        return 1
    layer, position = uses[weights][0]
    if position != 1 or not _is_plain_layer(layer):
        return 1
    source, output = layer.inputs[0], layer.outputs[0]
    assert source is not None
    grouped = layer.kind == "CONV_2D" and source.shape[-1:] != weights.shape[-1:]
    planned = source.offline_offset is not None or output.offline_offset is not None
    shared = any(len(uses[constant]) != 1 for constant in _constants(layer))
    if grouped or planned or shared or not 1 <= len(output.shape) <= 4:
        return 1
    return max(1, min(MAX_PIECES, weights.shape[0] // _MIN_CHANNELS))


def piece_bounds(channels: int, pieces: int) -> list[tuple[int, int]]:
    """Return each piece's first and end channel. The first piece is among the largest."""
    return list(pairwise(-(-channels * at // pieces) for at in range(pieces + 1)))


def join_count(pieces: int) -> int:
    """Return the number of CONCATENATION operators that so many pieces need."""
    return 0 if pieces == 1 else 1 if pieces <= _MAX_JOINED else 1 + -(-pieces // _MAX_JOINED)


def split_layers(model: Model, pieces: Mapping[Tensor, int]) -> dict[Tensor, list[Tensor]]:
    """Cut the layers with the given weights. Return the parts of each weights and bias tensor."""
    parts: dict[Tensor, list[Tensor]] = {}
    for graph in model.subgraphs:
        operators = []
        for layer in graph.operators:
            weights = layer.input(1)
            count = pieces.get(weights, 1) if weights else 1
            operators += [layer] if count == 1 else _split(graph, layer, count, parts)
        graph.operators = operators
        graph.tensors = [parts[t][0] if t in parts else t for t in graph.tensors]
    return parts


def merge_layers(model: Model) -> dict[Tensor, list[Tensor]]:
    """Undo `split_layers` in a plain model. Return the former parts of each merged tensor."""
    parts: dict[Tensor, list[Tensor]] = {}
    for graph in model.subgraphs:
        uses, indices = graph.consumers(), graph.tensor_indices()
        producers = {tensor: each for each in graph.operators for tensor in each.outputs}
        merged: dict[Operator, Operator | None] = {}
        renamed: dict[Tensor, Tensor | None] = {}
        for join in reversed(graph.operators):
            if join in merged or not (members := _joined(join, producers, uses, indices, graph)):
                continue
            pieces = [each for each in members if each.kind != "CONCATENATION"]
            if len(pieces) > 1 and _are_pieces(pieces, join.outputs[0], uses):
                merged |= dict.fromkeys(members)
                renamed |= dict.fromkeys(each.outputs[0] for each in members)
                merged[join] = layer = replace(pieces[0], inputs=list(pieces[0].inputs))
                layer.outputs = join.outputs
                for position in range(1, 1 + len(_constants(layer))):
                    former = [_constants(piece)[position - 1] for piece in pieces]
                    layer.inputs[position] = whole = _stacked(former)
                    parts[whole] = former
                    renamed |= {**dict.fromkeys(former), former[0]: whole}
        graph.operators = [kept for op in graph.operators if (kept := merged.get(op, op))]
        graph.tensors = [kept for t in graph.tensors if (kept := renamed.get(t, t))]
    return parts


def _constants(layer: Operator) -> list[Tensor]:
    return [tensor for tensor in layer.inputs[1:] if tensor is not None]


def _is_plain_layer(layer: Operator) -> bool:
    if layer.kind not in _KINDS or not 2 <= len(layer.inputs) <= 3 or len(layer.outputs) != 1:
        return False
    output = layer.outputs[0]
    return (
        None not in layer.inputs[:2]
        and output.type in _OUTPUT_TYPES
        and not (layer.options and layer.options.fields.get("weights_format"))
        and all(_has_channel_rows(tensor, output.shape[-1:]) for tensor in _constants(layer))
    )


def _has_channel_rows(tensor: Tensor, channels: tuple[int, ...]) -> bool:
    q = tensor.quantization
    return (
        tensor.is_constant
        and tensor.type.dtype is not None
        and tensor.sparsity is None
        and len(tensor.data or b"") == tensor.dense_bytes
        and tensor.shape[:1] == channels != ()
        and (q is None or q.details is None)
        and (q is None or q.scale.size <= 1 or (q.axis, q.scale.size) == (0, *channels))
    )


def _split(
    graph: Subgraph, layer: Operator, count: int, parts: dict[Tensor, list[Tensor]]
) -> list[Operator]:
    output = layer.outputs[0]
    bounds = piece_bounds(output.shape[-1], count)
    for constant in _constants(layer):
        parts[constant] = [_rows(constant, start, end) for start, end in bounds]
        graph.tensors += parts[constant][1:]

    def channels(number: int) -> Tensor:
        shape = (*output.shape[:-1], number)
        graph.tensors.append(Tensor(shape, output.type, quantization=output.quantization))
        return graph.tensors[-1]

    def join(operators: list[Operator], joined: Tensor) -> Operator:
        options = Record("ConcatenationOptions", {"axis": len(output.shape) - 1})
        return Operator("CONCATENATION", [op.outputs[0] for op in operators], [joined], options)

    pieces = [
        replace(
            layer,
            inputs=[layer.inputs[0], *(t and parts[t][at] for t in layer.inputs[1:])],
            outputs=[channels(end - start)],
        )
        for at, (start, end) in enumerate(bounds)
    ]
    if count <= _MAX_JOINED:
        return [*pieces, join(pieces, output)]
    groups = [pieces[start:end] for start, end in piece_bounds(count, join_count(count) - 1)]
    joins = [
        join(group, channels(sum(op.outputs[0].shape[-1] for op in group))) for group in groups
    ]
    return [*pieces, *joins, join(joins, output)]


def _rows(tensor: Tensor, start: int, end: int) -> Tensor:
    q = tensor.quantization
    if q is not None and q.scale.size > 1:
        zero_point = q.zero_point[start:end] if q.zero_point.size > 1 else q.zero_point
        q = Quantization(q.scale[start:end], zero_point)
    values = tensor.values()[start:end]
    name = "" if start else tensor.name
    return Tensor(values.shape, tensor.type, values.tobytes(), name, q)


def _stacked(parts: list[Tensor]) -> Tensor:
    first = parts[0]
    q = first.quantization
    if q is not None and q.scale.size > 1:
        each = [part.quantization for part in parts if part.quantization]
        scales = np.concatenate([part.scale for part in each])
        zero_points = np.concatenate([np.resize(p.zero_point, p.scale.size) for p in each])
        q = Quantization(scales, zero_points)
    shape = (sum(part.shape[0] for part in parts), *first.shape[1:])
    data = b"".join(part.data or b"" for part in parts)
    return Tensor(shape, first.type, data, first.name, q)


def _joined(
    join: Operator,
    producers: Mapping[Tensor, Operator],
    uses: Uses,
    indices: Mapping[Tensor, int],
    graph: Subgraph,
    nested: bool = False,
) -> list[Operator]:
    """Return the operators that feed a join of `_split`'s kind, in channel order; else none."""
    if join.kind != "CONCATENATION" or len(join.outputs) != 1 or not join.options:
        return []
    output = join.outputs[0]
    if join.options.fields != ({"axis": len(output.shape) - 1} if len(output.shape) > 1 else {}):
        return []
    members = []
    for part in join.inputs:
        if part is None or part not in producers or part.name or len(uses[part]) != 1:
            return []
        if part in graph.outputs or (not nested and indices[part] < indices[output]):
            return []
        if (part.type, part.shape[:-1], _scaling(part)) != (
            output.type,
            output.shape[:-1],
            _scaling(output),
        ):
            return []
        if producers[part].kind == "CONCATENATION":
            inner = (
                [] if nested else _joined(producers[part], producers, uses, indices, graph, True)
            )
            if not inner:
                return []
            members += inner
        members.append(producers[part])
    return members


def _are_pieces(pieces: list[Operator], output: Tensor, uses: Uses) -> bool:
    def traits(layer: Operator) -> object:
        options = layer.options and (layer.options.table, layer.options.fields)
        constants = [(t.type, t.shape[1:], _scaling(t)) for t in _constants(layer)]
        return layer.kind, layer.inputs[0], repr(options), constants

    return (
        all(map(_is_plain_layer, pieces))
        and all(len(uses[tensor]) == 1 for piece in pieces for tensor in _constants(piece))
        and all(traits(piece) == traits(pieces[0]) for piece in pieces)
        and (sum(piece.outputs[0].shape[-1] for piece in pieces),) == output.shape[-1:]
    )


def _scaling(tensor: Tensor) -> object:
    """What must be equal between pieces: the quantization, unless it goes by channel."""
    q = tensor.quantization
    if q is None or q.scale.size > 1:
        return q is None
    return q.scale.tobytes(), q.zero_point.tobytes()
