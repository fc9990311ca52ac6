"""The arena needs of TFLM's reference kernels for builtin operators."""

from ...schema.graph import Operator, Tensor
from ...schema.operators import WEIGHTED_INPUTS
from ...schema.tensor_types import TensorType
from .build import EVAL_TENSOR, INT, Build, element_bytes, int_array_bytes, scale_count
from .needs import Kernel, Needs, extent, operand, output

_QUANTIZED = (TensorType.INT8, TensorType.INT16)
_MAX_CONCATENATED = 10


def _decodes(tensors: list[Tensor | None], build: Build, needs: Needs, indices: int) -> None:
    """With USE_TFLM_COMPRESSION, the kernel's state also holds `indices` scratch indices."""
    if build.compression:
        # The 64-bit sizes below include them, since that build always has compression.
        needs.init[0] += INT * indices if build.pointer == 4 else 0
        needs.decoded += [tensor for tensor in tensors if tensor and tensor.value_table]


def _weighted(operator: Operator, build: Build, needs: Needs, channels: int) -> None:
    _, weights_at, bias_at = WEIGHTED_INPUTS[operator.kind]
    weights = operand(operator, weights_at)
    if channels:
        needs.prepare += [INT * channels] * 2  # Multipliers and shifts.
    if weights.type is TensorType.INT4:
        needs.scratch.append(weights.count)
    _decodes([weights, operator.input(bias_at)], build, needs, indices=2)


def _convolution(operator: Operator, build: Build, needs: Needs) -> None:
    axis = 3 if operator.kind == "DEPTHWISE_CONV_2D" else 0
    _weighted(operator, build, needs, extent(operand(operator, 1), axis))


def _fully_connected(operator: Operator, build: Build, needs: Needs) -> None:
    channels = scale_count(operand(operator, 1))
    quantized = operand(operator, 0).type is not TensorType.FLOAT32
    _weighted(operator, build, needs, channels if quantized and channels > 1 else 0)


def _transpose_convolution(operator: Operator, build: Build, needs: Needs) -> None:
    source, weights, bias = operand(operator, 2), operand(operator, 1), operator.input(3)
    if source.type in _QUANTIZED:
        needs.opened += filter(None, [source, weights, bias, output(operator)])
        needs.scratch.append(4 * element_bytes(source) * output(operator).count)
        if bias and source.type is bias.type is TensorType.INT16:
            needs.scratch.append(8 * bias.count)
    _weighted(operator, build, needs, extent(weights, 0))


def _concatenation(operator: Operator, build: Build, needs: Needs) -> None:
    needs.opened += filter(None, operator.inputs)
    _decodes(operator.inputs, build, needs, indices=_MAX_CONCATENATED)


def _assign_variable(operator: Operator, build: Build, needs: Needs) -> None:
    if build.compression:
        needs.init.append(INT)
        _decodes([operator.input(1)], build, needs, indices=0)


def _copies_output_shape(operator: Operator, build: Build, needs: Needs) -> None:
    needs.prepare.append(int_array_bytes(len(output(operator).shape)))


def _reshape(operator: Operator, build: Build, needs: Needs) -> None:
    if -1 in output(operator).shape:
        _copies_output_shape(operator, build, needs)


def _batch_matmul(operator: Operator, build: Build, needs: Needs) -> None:
    left, right = operand(operator, 0), operand(operator, 1)
    if left.type in _QUANTIZED:
        needs.prepare.append(28)
    for side, transposed in (
        (left, operator.option("adj_x")),
        (right, not operator.option("adj_y")),
    ):
        if transposed:
            shape, values = int_array_bytes(len(side.shape)), side.count * element_bytes(side)
            needs.prepare += [build.sizeof(EVAL_TENSOR), shape, values]
    _copies_output_shape(operator, build, needs)


def _embedding_lookup(operator: Operator, build: Build, needs: Needs) -> None:
    _copies_output_shape(operator, build, needs)
    needs.prepare.append(2 * build.pointer)


def _add_n(operator: Operator, build: Build, needs: Needs) -> None:
    needs.opened += filter(None, operator.inputs)
    needs.scratch.append(build.pointer * len(operator.inputs))
    if output(operator).type is TensorType.INT8:
        needs.prepare.append(40)


def _cumsum(operator: Operator, build: Build, needs: Needs) -> None:
    if output(operator).type is TensorType.INT8:
        needs.prepare.append(36)


def _log_softmax(operator: Operator, build: Build, needs: Needs) -> None:
    if operand(operator, 0).type is TensorType.INT8:
        needs.prepare.append(build.sizeof((28, 40)))


def _softmax(operator: Operator, build: Build, needs: Needs) -> None:
    if operand(operator, 0).type is TensorType.INT16:
        needs.prepare += [2 * 513] * 2  # Look-up tables for exp(x) and 1 / (1 + x).


def _mirror_pad(operator: Operator, build: Build, needs: Needs) -> None:
    needs.scratch += [INT * len(operand(operator, 0).shape)] * 2


def _reduce(operator: Operator, build: Build, needs: Needs) -> None:
    source = operand(operator, 0)
    if source.type is TensorType.INT8:
        needs.opened.append(output(operator))
    if source.type in _QUANTIZED and operator.kind in ("MEAN", "SUM"):
        needs.scratch.append(INT * output(operator).count)
    needs.scratch += [INT * len(source.shape), INT * operand(operator, 1).count]


def _svdf(operator: Operator, build: Build, needs: Needs) -> None:
    source = operand(operator, 0)
    needs.scratch.append(4 * extent(source, 0) * extent(operand(operator, 1), 0))
    if source.type is TensorType.INT8:
        needs.scratch.append(4 * output(operator).count)


def _lstm(operator: Operator, build: Build, needs: Needs) -> None:
    needs.opened += filter(None, operator.inputs)
    batches = extent(operand(operator, 0), 1 if operator.option("time_major") else 0)
    units, cell_state = extent(operand(operator, 18), 1), operand(operator, 19)
    needs.scratch += [batches * units * element_bytes(cell_state)] * 4


_GROUPS = {
    "ABS RSQRT": Kernel(0, 28, "0o"),
    "ADD": Kernel(8, 60, "01o"),
    "ADD_N": Kernel(0, 0, "o", _add_n),
    "ARG_MAX ARG_MIN SHAPE": Kernel(4),
    "ASSIGN_VARIABLE": Kernel(0, 0, "1", _assign_variable),
    "AVERAGE_POOL_2D MAX_POOL_2D": Kernel(40, 32, "0o"),
    "BATCH_MATMUL": Kernel(3, (16, 32), "01o", _batch_matmul, options_alignment=1),
    "BATCH_TO_SPACE_ND CEIL COS EXP LOG LOGICAL_NOT ROUND SIN SQRT SQUARE ZEROS_LIKE": Kernel(
        0, 0, "0o"
    ),
    "BROADCAST_ARGS BROADCAST_TO EXPAND_DIMS FILL FLOOR_DIV FLOOR_MOD REVERSE_V2 TRANSPOSE": Kernel(
        0, 0, "01o"
    ),
    "CALL_ONCE": Kernel(4, 8),
    "CAST": Kernel(8, 0, "0o"),
    "CONCATENATION": Kernel(8, (24, 80), "0o", _concatenation),
    "CONV_2D DEPTHWISE_CONV_2D": Kernel(28, (56, 80), "o01012o", _convolution),
    "CUMSUM": Kernel(2, 0, "01o", _cumsum, options_alignment=1),
    "DEPTH_TO_SPACE SPACE_TO_DEPTH": Kernel(4, 0, "0o", _copies_output_shape),
    "DEQUANTIZE QUANTIZE": Kernel(0, 32, "0o"),
    "DIV": Kernel(4, 28, "01o"),
    "DYNAMIC_UPDATE_SLICE SLICE": Kernel(0, 0, "012o"),
    "ELU": Kernel(0, 256, "0o"),
    "EMBEDDING_LOOKUP": Kernel(0, 0, "01o", _embedding_lookup),
    "EQUAL GREATER GREATER_EQUAL LESS LESS_EQUAL NOT_EQUAL": Kernel(0, 32, "01"),
    "FLOOR LOGICAL_AND LOGICAL_OR MAXIMUM MINIMUM NEG": Kernel(),
    "FULLY_CONNECTED": Kernel(
        (16, 32), (48, 72), "012o", _fully_connected, options_alignment=(4, 8)
    ),
    "GATHER": Kernel(8, 0, "01o", _copies_output_shape),
    "GATHER_ND": Kernel(0, 0, "01o", _copies_output_shape),
    "HARD_SWISH": Kernel(0, 20, "0o"),
    "IF": Kernel(8, 8, "0"),
    "L2_NORMALIZATION": Kernel(4, 4, "0o"),
    "L2_POOL_2D": Kernel(40, 0, "0o", _copies_output_shape),
    "LEAKY_RELU": Kernel(4, 24, "0o"),
    "LOGISTIC": Kernel(0, 16, "0o"),
    "LOG_SOFTMAX": Kernel(0, 0, "0o", _log_softmax),
    "MEAN SUM REDUCE_ALL REDUCE_MAX REDUCE_MIN": Kernel(
        1, 44, "0101o", _reduce, options_alignment=1
    ),
    "MIRROR_PAD": Kernel(4, 20, "01o", _mirror_pad),
    "MUL": Kernel(4, 36, "01o"),
    "PACK UNPACK": Kernel(8),
    "PAD PADV2": Kernel(0, 56, "012o"),
    "PRELU": Kernel(0, 28, "01o"),
    "READ_VARIABLE": Kernel(0, 0, "0"),
    "RELU": Kernel(0, 28, "0o"),
    "RELU6": Kernel(0, 8, "0"),
    "RESHAPE": Kernel(36, 0, "0o", _reshape),
    "RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR": Kernel(2, 0, "01o", options_alignment=1),
    "SELECT_V2": Kernel(0, 1, "012o"),
    "SOFTMAX": Kernel(4, (56, 80), "0o", _softmax),
    "SPACE_TO_BATCH_ND": Kernel(0, 4, "0o"),
    "SPLIT": Kernel(4, 0, "0"),
    "SPLIT_V": Kernel(4, 0, "2"),
    "SQUARED_DIFFERENCE": Kernel(0, 112, "01o"),
    "SQUEEZE": Kernel(36, 0, "0o"),
    "STRIDED_SLICE": Kernel(24, 84, "0123o"),
    "SUB": Kernel(8, 52, "01o"),
    "SVDF": Kernel(12, 36, "01234o", _svdf),
    "TANH": Kernel(0, 16, "00o"),
    "TRANSPOSE_CONV": Kernel(20, (72, 88), "o21", _transpose_convolution),
    "UNIDIRECTIONAL_SEQUENCE_LSTM": Kernel(16, 688, "o", _lstm),
    "VAR_HANDLE": Kernel((8, 16), 4, options_alignment=(4, 8)),
    "WHILE": Kernel(8, 8),
}
BUILTIN_KERNELS = {kind: kernel for kinds, kernel in _GROUPS.items() for kind in kinds.split()}
