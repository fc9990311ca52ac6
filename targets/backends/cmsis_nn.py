"""CMSIS-NN 99f736a behind TFLM 90b983c, built by GCC or Clang with kernels optimized for speed."""

from dataclasses import replace
from functools import partial

from ...runtime.arena.build import INT, Build, align_up, scale_count
from ...runtime.arena.needs import Needs, extent, operand, output
from ...schema.graph import Operator
from ...schema.tensor_types import TensorType
from ..geometry import Geometry
from .library import BufferRule, Library, request

_INT8, _INT16 = TensorType.INT8, TensorType.INT16
_LSTM = "UNIDIRECTIONAL_SEQUENCE_LSTM"
_LSTM_PARAMETER_BYTES = 220
_MVE_DEPTHWISE_BYTES_PER_TAP = 4 * 124  # Four pixels of a block of channels.


def _columns_bytes(shape: Geometry, mve: bool) -> int:
    return 4 * align_up(shape.window, 16 if mve else 4)


def _convolution_bytes(shape: Geometry, mve: bool) -> int:
    across, channels = shape.width, shape.channels
    if shape.taps == 1 and not shape.padded and not shape.dilated:
        return 0
    one_row = shape.height.input == shape.height.filter == across.dilation == 1
    if mve and one_row and across.stride * channels % 4 == 0:
        # Only the windows that overhang an end are copied.
        odd = across.border % 2
        left, right = (-(-pad // across.stride) for pad in (across.pad, across.pad + odd))
        if left + right <= across.output:
            return channels * (across.filter + max(across.pad, right - 1 if odd else 0))
    return _columns_bytes(shape, mve)


def _convolution(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += INT
    shape, kind = Geometry.of(operator), output(operator).type
    if kind is _INT8:
        request(needs.scratch, _convolution_bytes(shape, mve))
    elif kind is _INT16:
        request(needs.scratch, 8 * align_up(shape.window, 8) if mve else 4 * shape.window)


def _depthwise_bytes(shape: Geometry, mve: bool, lean_3x3: bool) -> int:
    if shape.multiplier == shape.batches == 1 and not shape.dilated:
        if mve:
            return _MVE_DEPTHWISE_BYTES_PER_TAP * shape.taps
        direct = lean_3x3 and shape.is_3x3 and max(shape.height.pad, shape.width.pad) <= 1
        return 0 if direct else 2 * shape.window
    if mve and shape.channels == 1 and shape.output_channels > 1:  # Run as a convolution.
        return _convolution_bytes(shape, mve) + shape.taps * shape.output_channels
    return 0


def _depthwise(
    mve: bool, operator: Operator, build: Build, needs: Needs, lean_3x3: bool = True
) -> None:
    needs.init[0] += INT
    shape, kind = Geometry.of(operator), output(operator).type
    if kind is _INT8:
        request(needs.scratch, _depthwise_bytes(shape, mve, lean_3x3))
    elif kind is _INT16 and shape.multiplier == 1 and not shape.dilated and shape.taps < 512:
        request(needs.scratch, 8 * shape.window + 8 if mve else 2 * shape.window)


def _runs_as_convolution(dense: Operator) -> bool:
    return len(output(dense).shape) > 2 and extent(operand(dense, 1), -1) % 4 == 0


def sums_at_every_invoke(dense: Operator) -> bool:
    """Whether an MVE build adds up a FULLY_CONNECTED's weights anew for each inference."""
    decoded = any(tensor and not tensor.is_constant for tensor in dense.inputs[1:3])
    return decoded and operand(dense, 1).type is _INT8 and not _runs_as_convolution(dense)


def _fully_connected(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += 5 * INT + build.pointer
    weights = operand(operator, 1)
    if not output(operator).type is weights.type is _INT8:
        return
    column = INT * extent(weights, 0)
    if _runs_as_convolution(operator):
        request(needs.scratch, 2 * column if scale_count(weights) <= 1 else 0)
    elif mve:
        request(needs.scratch if sums_at_every_invoke(operator) else needs.prepare, column)


def _transpose_convolution(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    if output(operator).type is not _INT8:
        return
    shape = Geometry.of(operator)
    down, across = shape.height, shape.width
    if max(down.stride, across.stride) <= 2 and shape.channels > 16:  # By a reversed filter.
        needs.scratch[:1] = _columns_bytes(shape, mve), operand(operator, 1).count
    else:
        row = (across.input - 1) * across.stride + max(across.filter, down.stride)
        needs.scratch[:1] = INT * row * shape.output_channels * max(down.filter, down.stride), 0


def _pooling(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += INT
    if operator.kind == "AVERAGE_POOL_2D" and output(operator).type in (_INT8, _INT16) and not mve:
        request(needs.scratch, INT * extent(output(operator), -1))


def _softmax(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += 2 * INT


def _svdf(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += build.pointer
    if mve and output(operator).type is _INT8:
        request(needs.prepare, INT * extent(operand(operator, 1), 0))


def _lstm(mve: bool, operator: Operator, build: Build, needs: Needs) -> None:
    needs.init[0] += _LSTM_PARAMETER_BYTES
    if (kind := output(operator).type) in (_INT8, _INT16):
        sum_bytes = 4 if kind is _INT8 else 8
        needs.prepare += [sum_bytes * extent(operand(operator, 18), 1)] * 8
        needs.scratch.pop()


def _buffers(mve: bool) -> dict[str, BufferRule]:
    rules = {
        "CONV_2D": _convolution,
        "DEPTHWISE_CONV_2D": _depthwise,
        "FULLY_CONNECTED": _fully_connected,
        "TRANSPOSE_CONV": _transpose_convolution,
        "AVERAGE_POOL_2D": _pooling,
        "MAX_POOL_2D": _pooling,
        "SOFTMAX": _softmax,
        "SVDF": _svdf,
        _LSTM: _lstm,
    }
    return {kind: partial(rule, mve) for kind, rule in rules.items()}


def _library(typical_target: str, mve: bool) -> Library:
    both = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "BATCH_MATMUL", _LSTM)
    return Library(
        "CMSIS-NN",
        typical_target,
        _buffers(mve),
        optimized={_INT8: (*both, "TRANSPOSE_CONV", "SVDF"), _INT16: both},
        skips_padding=False,
        unusable_containers={
            "metadata": "CMSIS-NN's kernels do not decode the metadata container, and would "
            "take its packed indices for weights"
        },
        read_in_prepare={_LSTM: range(1, 18)} | ({"SVDF": range(1, 2)} if mve else {}),
        sums_dense_weights=mve,
        arena_doubt="Arm Compiler 6 and BATCH_MATMUL take a few bytes more for each channel",
    )


DSP = _library("cortex-m33", mve=False)
MVE = _library("cortex-m55", mve=True)
# Arduino's TFLM libraries hold a CMSIS-NN of 2022, which also wants scratch for 3x3 depthwise.
ARDUINO = replace(
    DSP,
    typical_target="nrf52840",
    buffers={**DSP.buffers, "DEPTHWISE_CONV_2D": partial(_depthwise, False, lean_3x3=False)},
    arena_doubt="Arduino's TFLM is older than the one whose structures are counted",
)
