"""TFLM 90b983c's Xtensa kernels: nnlib-hifi4 6a9ea45, nnlib-hifi5 02d9f1d, tflmlib_vision."""

from dataclasses import replace
from functools import partial
from math import gcd

from ...runtime.arena.build import INT, Build, align_up, element_bytes
from ...runtime.arena.needs import Needs, extent, operand, output
from ...schema.graph import Operator
from ...schema.tensor_types import TensorType
from ..geometry import Axis, Geometry
from .library import BufferRule, Library, request

_INT8, _INT16 = TensorType.INT8, TensorType.INT16
_LAYERS = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
# Assumed, on the large side: the Vision library's contexts and tiling are not published.
_VISION_CONTEXT_BYTES = 512
_VISION_TILE = 64


def _span(axis: Axis) -> int:
    return max(axis.pad + axis.input, axis.filter + (axis.output - 1) * axis.stride)


def _ring_bytes(shape: Geometry, pixel_bytes: int) -> int:
    """A column of the input, in whole rows up to a multiple of 16 bytes."""
    row = shape.width.filter * pixel_bytes
    return align_up(_span(shape.height), 16 // gcd(row, 16)) * row


def _convolution_bytes(hifi5: bool, shape: Geometry, element: int = 1) -> int:
    if shape.height.input == shape.height.filter == shape.height.output == 1:
        shape = replace(shape, height=shape.width, width=shape.height)
    if hifi5:
        return 48 + _ring_bytes(shape, element * shape.channels)
    lanes = align_up(shape.channels, 4)
    padded_weights = shape.taps * lanes * shape.output_channels if shape.channels % 4 else 0
    return 40 + _ring_bytes(shape, element * lanes) + align_up(padded_weights, 8)


def _convolution(hifi5: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += INT
    shape, result = Geometry.of(operator), output(operator)
    fits = all(axis.filter <= axis.input for axis in (shape.height, shape.width))
    if result.type in (_INT8, _INT16) and operator.input(2) and fits and not shape.dilated:
        needs.scratch.append(_convolution_bytes(hifi5, shape, element_bytes(result)))


def _depthwise_bytes(hifi5: bool, shape: Geometry) -> int:
    rows, columns, channels = _span(shape.height), shape.width.filter, shape.channels
    if not hifi5:
        ring = rows * columns * align_up(shape.output_channels, 4)
        return 32 + align_up(ring, 8) + align_up(4 * shape.taps, 8)
    if channels == 1:
        return 16 + align_up(shape.multiplier * shape.taps) + _convolution_bytes(hifi5, shape)
    # The larger of the two ring layouts: the one for cores with the 3x3 instruction.
    ring = 32 + (rows + shape.height.filter) * columns * align_up(shape.output_channels)
    return max(ring, 112 + sum(align_up(n * channels) for n in (4, 4, 12, 3, 9, 16)))


def _depthwise(hifi5: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += INT
    if output(operator).type is _INT8:
        shape = Geometry.of(operator)
        needs.scratch.append(0 if shape.dilated else _depthwise_bytes(hifi5, shape))


def _softmax(hifi5: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += 2 * INT
    source = operand(operator, 0)
    if source.type is _INT8:
        request(needs.scratch, align_up(INT * extent(source, -1), 16 if hifi5 else 8))


def _hifi5_pooling(operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += INT
    if output(operator).type is not _INT8:
        return
    shape = Geometry.of(operator)
    across, channels = shape.width, shape.channels
    if operator.kind == "MAX_POOL_2D":
        columns = 2 * _span(across) + -across.pad % 16 - across.input + across.filter
        parts = [channels * columns]
    else:
        row = across.input * channels
        parts = [4 * shape.height.output, 4 * across.output, 2 * row, 4 * channels]
        parts.append(max(row, 2 * channels))
    request(needs.scratch, sum(map(align_up, parts)))


def _vision(operator: Operator, build: Build, needs: Needs) -> None:
    needs.init = [sum(needs.init) + 6 * INT]
    if output(operator).type is not _INT8:
        return
    needs.prepare.append(_VISION_CONTEXT_BYTES)
    if operator.kind in _LAYERS:
        filters = extent(output(operator), -1)
        depth = operand(operator, 1).count // max(filters, 1)
        if operator.kind != "FULLY_CONNECTED":
            needs.prepare.append(filters)  # Shifts.
        needs.prepare.append(align_up(filters, _VISION_TILE) * (align_up(depth, 4) + INT))


def _hifi_buffers(hifi5: bool) -> dict[str, BufferRule]:
    rules = {"CONV_2D": _convolution, "DEPTHWISE_CONV_2D": _depthwise, "SOFTMAX": _softmax}
    return {kind: partial(rule, hifi5) for kind, rule in rules.items()}


HIFI_MINI = Library(
    "TFLM's HiFi Mini kernels",
    "hifi-mini",
    optimized={_INT8: ("FULLY_CONNECTED", "SVDF")},
    per_channel_dense=False,
)
HIFI4 = Library(
    "nnlib-hifi4",
    "hifi4",
    _hifi_buffers(hifi5=False),
    optimized={
        _INT8: (*_LAYERS, "SVDF", "UNIDIRECTIONAL_SEQUENCE_LSTM"),
        _INT16: ("CONV_2D", "TRANSPOSE_CONV", "UNIDIRECTIONAL_SEQUENCE_LSTM"),
    },
    skips_padding=False,
    per_channel_dense=False,
    arena_doubt="the scratch sizes are those of nnlib-hifi4 of May 2024, and TFLM pins a later one",
)
HIFI5 = replace(
    HIFI4,
    title="nnlib-hifi5",
    typical_target="hifi5",
    buffers=_hifi_buffers(hifi5=True)
    | dict.fromkeys(("AVERAGE_POOL_2D", "MAX_POOL_2D"), _hifi5_pooling),
    arena_doubt="depthwise scratch is smaller on cores without the 3x3 instruction",
)
VISION_P6 = Library(
    "tflmlib_vision",
    "vision-p6",
    dict.fromkeys((*_LAYERS, "SOFTMAX", "AVERAGE_POOL_2D", "MAX_POOL_2D", "ADD", "PAD"), _vision),
    optimized={_INT8: _LAYERS},
    skips_padding=False,
    unusable_containers={
        "decode": "the Vision P6 kernels reorder their weights in Prepare, before a decode "
        "operator has made them"
    },
    per_channel_dense=False,
    copies_weights=True,
    arena_doubt="the Vision P6 kernels keep a tiled copy of all weights, whose padding is assumed",
)
