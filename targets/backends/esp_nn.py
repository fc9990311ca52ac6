"""ESP-NN d45b843 behind esp-tflite-micro 99f49e1."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ...runtime.arena.build import INT, Build, align_up
from ...runtime.arena.needs import Needs, operand, output
from ...schema.graph import Operator
from ...schema.tensor_types import TensorType
from ..geometry import Axis, Geometry
from .library import Library, request

_LARGEST_PADDED_COPY = 40960
_LARGEST_WIDENED_COPY = 49152


def _overhang(axis: Axis) -> int:
    return max(0, axis.output * axis.stride + axis.filter - 1 - axis.input)


def _s3_convolution_bytes(shape: Geometry) -> int:
    down, across = shape.height, shape.width
    channels, filters = shape.channels, shape.output_channels
    if shape.taps == 1 and not shape.strided and not shape.padded:
        rows = filters + 16 * (shape.input_pixels >= 8) + shape.input_pixels * (channels % 8 != 0)
        return 64 + rows * align_up(channels, 8)
    row = across.filter * channels
    if row < 16 <= shape.window:
        return 96 + 4 * filters + (filters + 1) * align_up(shape.window)
    size = 64 + 4 * filters
    size += down.filter * filters * (across.filter * align_up(channels) + align_up(row))
    for rows, columns in (2 * down.pad, 2 * across.pad), (_overhang(down), _overhang(across)):
        if rows or columns:
            size += (down.input + rows) * (across.input + columns) * channels
    return size


def _s3_depthwise_bytes(shape: Geometry) -> int:
    axes, channels = (shape.height, shape.width), shape.channels
    weights = shape.taps * shape.output_channels
    widened = 2 * (weights + shape.input_pixels * channels)
    if shape.multiplier != 1 or channels <= 3:
        return 32 + (widened if shape.multiplier % 4 == 0 else 0)
    if channels % 8:
        lanes = align_up(channels, 8)
        copies = 2 * lanes * (shape.taps + shape.input_pixels)
        return 16 + copies + align_up(shape.output_pixels * lanes) + 12 * lanes
    if not shape.is_3x3:
        by_rows = 2 * (weights + shape.height.filter * shape.width.input * channels)
        return 32 + (by_rows if widened > _LARGEST_WIDENED_COPY else widened)
    if channels == 8:
        return 32 + widened
    if channels % 16:
        height, width = (axis.input + 2 * axis.pad + _overhang(axis) for axis in axes)
        return 64 + align_up(channels) * (9 + height * width + shape.output_pixels)
    height, width = (a.input + (2 * a.pad if shape.padded else _overhang(a)) for a in axes)
    copy = 0 if height * width == shape.input_pixels else height * width * channels
    return 16 + weights + (3 * width * channels if copy > _LARGEST_PADDED_COPY else copy)


def _convolution(
    scratch_bytes: Callable[[Geometry], int] | None, operator: Operator, build: Build, needs: Needs
) -> None:
    needs.init[0] += INT
    if scratch_bytes and output(operator).type is TensorType.INT8:
        request(needs.scratch, scratch_bytes(Geometry.of(operator)))


def _softmax(operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += INT
    source = operand(operator, 0)
    if source.type is TensorType.INT8:
        request(needs.scratch, INT * sum(source.shape[1:2]))


PORTABLE = Library(
    "ESP-NN",
    "esp32",
    {
        "CONV_2D": partial(_convolution, None),
        "DEPTHWISE_CONV_2D": partial(_convolution, None),
        "SOFTMAX": _softmax,
    },
    optimized={TensorType.INT8: ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")},
    unusable_containers={
        "metadata": "ESP-NN's kernels do not decode the metadata container, and would take its "
        "packed indices for weights"
    },
)
S3 = replace(
    PORTABLE,
    typical_target="esp32-s3",
    buffers={
        "CONV_2D": partial(_convolution, _s3_convolution_bytes),
        "DEPTHWISE_CONV_2D": partial(_convolution, _s3_depthwise_bytes),
        "SOFTMAX": _softmax,
    },
    skips_padding=False,
    arena_doubt="the scratch sizes are those of ESP-NN d45b843",
)
