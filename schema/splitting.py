"""Layers cut into pieces by output channel, so that only one piece is decoded at a time.

Each piece computes some of the channels from the whole input, and CONCATENATION joins them,
bit for bit as before. The first piece's weights and bias stay at their indices. All other new
tensors go at the end, without names, which is how merging.py knows them.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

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


def most_pieces(weights: Tensor, uses: Uses, pinned: Container[Tensor]) -> int:
    """Return how many pieces the layer with these weights can be cut into; 1 if it cannot."""
    if len(uses[weights]) != 1:
        return 1
    layer, position = uses[weights][0]
    if position != 1 or not is_plain_layer(layer):
        return 1
    source, output = layer.inputs[0], layer.outputs[0]
    assert source is not None
    grouped = layer.kind == "CONV_2D" and source.shape[-1:] != weights.shape[-1:]
    planned = source.offline_offset is not None or output.offline_offset is not None
    shared = any(len(uses[each]) != 1 or each in pinned for each in constants_of(layer))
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


def constants_of(layer: Operator) -> list[Tensor]:
    return [tensor for tensor in layer.inputs[1:] if tensor is not None]


def is_plain_layer(layer: Operator) -> bool:
    if layer.kind not in _KINDS or not 2 <= len(layer.inputs) <= 3 or len(layer.outputs) != 1:
        return False
    output = layer.outputs[0]
    return (
        None not in layer.inputs[:2]
        and output.type in _OUTPUT_TYPES
        and not (layer.options and layer.options.fields.get("weights_format"))
        and all(_has_channel_rows(tensor, output.shape[-1:]) for tensor in constants_of(layer))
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
        and (q is None or q.zero_point.size in (0, 1, q.scale.size))
    )


def _split(
    graph: Subgraph, layer: Operator, count: int, parts: dict[Tensor, list[Tensor]]
) -> list[Operator]:
    output = layer.outputs[0]
    bounds = piece_bounds(output.shape[-1], count)
    for constant in constants_of(layer):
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
    return replace(tensor, shape=values.shape, data=values.tobytes(), name=name, quantization=q)
