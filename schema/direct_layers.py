"""Layers that compute on their cer or cser stream, so that nothing is decoded into the arena.

Such a layer becomes one custom operator with the same inputs, output and builtin options. Its
weights keep their index and their quantization, but hold the stream as UINT8. TFLM gives a custom
kernel no builtin options, so the custom options repeat the few that it needs.
"""

from collections.abc import Mapping
from dataclasses import replace

from . import cer
from .encoding import DECODE_TYPES, Encoded, header
from .errors import TflpackError
from .flat_reader import damaged
from .graph import Model, Operator, Subgraph, Tensor
from .tensor_types import TensorType

DIRECT_OPERATOR = "TFLPACK_CER_LAYER"
MOST_COLUMNS = 1 << 16

_VERSION = 1
_KINDS = ("FULLY_CONNECTED", "CONV_2D")
_OPTIONS_TABLES = dict(zip(_KINDS, ("FullyConnectedOptions", "Conv2DOptions"), strict=True))
_CODECS = {DECODE_TYPES[codec]: codec for codec in cer.CODECS}


def is_direct(operator: Operator) -> bool:
    return operator.kind == "CUSTOM" and operator.custom_code == DIRECT_OPERATOR


def direct_weights(model: Model) -> dict[Tensor, list[Operator]]:
    """Map each tensor that needs no decoding if it is stored as cer or cser to its layers."""
    return {
        tensor: [layer for layer, _ in uses]
        for graph in model.subgraphs
        for tensor, uses in graph.consumers().items()
        if uses and all(position == 1 and _can_be_direct(layer) for layer, position in uses)
    }


def strides(layer: Operator) -> tuple[int, int]:
    """Return an ordinary layer's steps down and across its input."""
    if layer.kind == "CONV_2D":
        return layer.option("stride_h"), layer.option("stride_w")
    return 1, 1


def place(model: Model, encodings: Mapping[Tensor, Encoded]) -> set[Tensor]:
    """Make every layer direct that can be, and return their weights."""
    placed = set()
    for weights, layers in direct_weights(model).items():
        if not (encoded := encodings.get(weights)) or encoded.codec not in cer.CODECS:
            continue
        _convert(layers, weights, encoded)
        placed.add(weights)
    return placed


def as_direct(layer: Operator, encoded: Encoded) -> Operator:
    """Return a copy of one of the layers of `direct_weights`, as `place` would leave it."""
    source, weights, *bias = layer.inputs
    assert weights is not None
    carrier = replace(weights)
    direct = replace(layer, inputs=[source, carrier, *bias])
    _convert([direct], carrier, encoded)
    return direct


def lift(graph: Subgraph) -> dict[Tensor, Encoded]:
    """Undo `place`, leaving the weights with no values."""
    encodings = {}
    for carrier, uses in graph.consumers().items():
        found = [ordinary_layer(op) for op, position in uses if is_direct(op) and position == 1]
        if not found:
            continue
        forms = {(weights.shape, encoded) for _, weights, encoded in found}
        if len(found) < len(uses) or len(forms) > 1 or carrier in (*graph.inputs, *graph.outputs):
            raise damaged(f"the weights of a {DIRECT_OPERATOR} operator have another use")
        for (operator, _), (layer, _, _) in zip(uses, found, strict=True):
            operator.kind, operator.custom_code, operator.custom_options = layer.kind, None, None
        carrier.shape, encodings[carrier] = forms.pop()
        carrier.type, carrier.data = TensorType.INT8, None
    if any(map(is_direct, graph.operators)):
        raise _malformed()
    return encodings


def ordinary_layer(operator: Operator) -> tuple[Operator, Tensor, Encoded]:
    """Return the layer that a direct one stands for, its weights without values, and their form."""
    options, carrier = operator.custom_options or b"", operator.input(1)
    if options and options[0] > _VERSION:
        raise TflpackError(
            f"it has a {DIRECT_OPERATOR} operator of version {options[0]}, which tflpack does not "
            "know. Upgrade tflpack, or start from the uncompressed model."
        )
    if not (
        len(options) > 2
        and options[1] in _CODECS
        and options[2] < len(_KINDS)
        and carrier
        and carrier.is_constant
        and (carrier.type, carrier.shape) == (TensorType.UINT8, (len(carrier.data or b""),))
        and not carrier.value_table
        and operator.outputs
    ):
        raise _malformed()
    encoded, kind = Encoded(carrier.data or b"", header(_CODECS[options[1]])), _KINDS[options[2]]
    taps = (1, 1) if kind == "CONV_2D" else ()
    shape = (*operator.outputs[0].shape[-1:], *taps, cer.Opening.unpack(encoded.stream).columns)
    weights = replace(carrier, shape=shape, type=TensorType.INT8, data=None)
    inputs = [operator.inputs[0], weights, *operator.inputs[2:]]
    layer = replace(operator, kind=kind, inputs=inputs, custom_code=None, custom_options=None)
    if not _can_be_direct(layer) or options != _custom_options(layer, encoded):
        raise _malformed()
    return layer, weights, encoded


def _convert(layers: list[Operator], weights: Tensor, encoded: Encoded) -> None:
    for layer in layers:
        layer.custom_options = _custom_options(layer, encoded)
        layer.kind, layer.custom_code = "CUSTOM", DIRECT_OPERATOR
    weights.shape, weights.type = (len(encoded.stream),), TensorType.UINT8
    weights.data = encoded.stream


def _malformed() -> TflpackError:
    return damaged(f"a {DIRECT_OPERATOR} operator's options and tensors do not describe one layer")


def _custom_options(layer: Operator, encoded: Encoded) -> bytes:
    """targets/export/sources/tflpack_cer_layer_op.cc reads these."""
    activation = layer.option("fused_activation_function") & 0xFF
    kind = _KINDS.index(layer.kind)
    return bytes([_VERSION, DECODE_TYPES[encoded.codec], kind, activation, *strides(layer)])


def _can_be_direct(layer: Operator) -> bool:
    source, weights, bias, options = *map(layer.input, range(3)), layer.options
    if (
        layer.kind not in _KINDS
        or not (source and weights and len(layer.inputs) <= 3 and len(layer.outputs) == 1)
        or (options and options.table != _OPTIONS_TABLES[layer.kind])
        or layer.custom_options is not None
    ):
        return False
    output = layer.outputs[0]
    if not all(map(_is_quantized_int8, (source, weights, output))):
        return False
    rows, columns, q = weights.shape[0], weights.shape[-1], weights.quantization
    if (
        columns > MOST_COLUMNS
        or (q and q.scale.size > 1 and (q.scale.size, q.axis) != (rows, 0))
        or (bias and (bias.type, bias.count) != (TensorType.INT32, rows))
    ):
        return False
    if layer.kind == "FULLY_CONNECTED":
        return (
            len(weights.shape) == 2
            and not layer.option("weights_format")
            and output.shape[-1] == rows
            and source.count * rows == output.count * columns
        )
    steps = strides(layer)
    if len(source.shape) != 4 or not all(0 < step <= 0xFF for step in steps):
        return False
    # One tap is never padded or dilated.
    images, height, width, depth = source.shape
    positions = -(-height // steps[0]), -(-width // steps[1])
    return weights.shape == (rows, 1, 1, depth) and output.shape == (images, *positions, rows)


def _is_quantized_int8(tensor: Tensor) -> bool:
    return (
        tensor.type is TensorType.INT8
        and tensor.is_quantized
        and min(tensor.shape, default=0) > 0
        and not (tensor.quantization and tensor.quantization.details)
    )
