"""Random single-operator models that compute. Each case takes a `Draw`."""

from dataclasses import replace
from functools import partial

import numpy as np

from support import graphs
from support.drawing import integers, like, single


def window(d, dilated=True):
    """Return the input, filter and output sizes, and the options."""
    options, sizes = {"padding": d.int(0, 1)}, []
    for axis in "hw":
        taps, stride, gap = d.int(1, 4), d.pick(1, 1, 2, 3), d.pick(1, 1, 2, 3) if dilated else 1
        reach = (taps - 1) * gap + 1 if options["padding"] else 1
        length = reach + d.int(0, 8)
        sizes.append((length, taps, (length - reach) // stride + 1))
        options[f"stride_{axis}"] = stride
        if dilated:
            options[f"dilation_{axis}_factor"] = gap
    return *zip(*sizes, strict=True), options | d.activation()


def convolution(d):
    image, taps, result, options = window(d)
    batch, depth, groups = d.pick(1, 1, 2), d.pick(1, 3, 8, 13), d.pick(1, 1, 1, 2)
    channels = d.int(1, 40) * groups
    source = d.tensor([batch, *image, depth * groups])
    int4 = d.dtype == np.int8 and d.int(0, 3) == 0
    weights = d.weights([channels, *taps, depth], d.pick(0, 0, None), int4)
    bias = d.pick([], *[[d.bias(channels, source, weights, narrow=d.flag())]] * 3)
    output = d.sums([batch, *result, channels], np.prod(taps) * depth)
    return single("CONV_2D", [source, weights, *bias], [output], "Conv2DOptions", **options)


def depthwise(d):
    image, taps, result, options = window(d)
    batch, depth, repeats = d.pick(1, 1, 2), d.pick(1, 3, 8, 16, 21, 32), d.pick(1, 1, 2, 3)
    source, channels = d.tensor([batch, *image, depth]), depth * repeats
    int4 = d.dtype == np.int8 and d.int(0, 3) == 0
    weights = d.weights([1, *taps, channels], d.pick(3, 3, None), int4)
    inputs = [source, weights, *d.pick([], *[[d.bias(channels, source, weights)]] * 3)]
    output = d.sums([batch, *result, channels], np.prod(taps))
    options["depth_multiplier"] = repeats
    return single("DEPTHWISE_CONV_2D", inputs, [output], "DepthwiseConv2DOptions", **options)


def transposed(d):
    result, taps, image, options = window(d, dilated=False)
    batch, depth, channels = d.shape(3)
    source, weights = d.tensor([batch, *image, depth]), d.weights([channels, *taps, depth], 0)
    output = d.sums([batch, *result, channels], np.prod(taps) * depth)
    inputs = [integers(output.shape), weights, source, d.bias(channels, source, weights)]
    inputs = inputs[: d.int(3, 4)]
    return single("TRANSPOSE_CONV", inputs, [output], "TransposeConvOptions", **options)


def dense(d):
    rows, depth, channels = d.shape(d.int(1, 2), 3), d.int(1, 70), d.int(1, 70)
    source, form = d.tensor([*rows, depth]), d.pick("tensor", "channel", "int4", "offset", "fed")
    int4 = form == "int4" and d.dtype == np.int8
    weights = d.weights([channels, depth], 0 if form == "channel" else None, int4)
    if form == "offset" and d.quantized:
        weights.quantization = graphs.quantization(weights.quantization.scale, d.int(-9, 9))
    if form == "fed":
        weights.data = None
    bias = d.pick(None, *[d.bias(channels, source, weights, narrow=d.flag())] * 3)
    # A fine output scale gives a factor above 1, and so a shift to the left.
    output = d.sums([*rows, channels], d.pick(depth, depth, depth, 1e-5))
    inputs = [source, weights, bias]
    return single("FULLY_CONNECTED", inputs, [output], "FullyConnectedOptions", **d.activation())


def matmul(d):
    (rows, depth, columns, batch), flips = d.shape(4), (d.flag(), d.flag())
    left = d.tensor([batch, *[rows, depth][:: -1 if flips[0] else 1]])
    right = d.tensor([*d.pick([], [batch]), *[depth, columns][:: -1 if flips[1] else 1]])
    inputs, output = [left, d.maybe_constant(right)], d.sums([batch, rows, columns], 50 * depth)
    options = {"adj_x": flips[0], "adj_y": flips[1]}
    return single("BATCH_MATMUL", inputs, [output], "BatchMatMulOptions", **options)


def pool(kind, d):
    image, taps, result, options = window(d, dilated=False)
    if d.int(0, 3) == 0:
        taps, result, options["padding"] = image, (1, 1), 1
    batch, depth = d.shape(2)
    source = d.tensor([batch, *image, depth])
    options |= {"filter_height": taps[0], "filter_width": taps[1]}
    return single(
        kind, [source], [like(source, [batch, *result, depth])], "Pool2DOptions", **options
    )


def operands(d):
    shape = d.shape(high=d.pick(4, 9))
    partial_shape = [d.pick(size, 1) for size in shape][d.int(0, len(shape)) :]
    pair = [d.tensor(shape), d.maybe_constant(d.tensor(d.pick(shape, partial_shape)))]
    return shape, pair[:: d.pick(1, -1)]


def binary(kind, table, d):
    shape, inputs = operands(d)
    output = d.tensor(shape, d.scale(0.05, 0.5) * d.unit)
    return single(kind, inputs, [output], table, **(d.activation() if table else {}))


def divide(d):
    """TFLM traps on a divisor of 0, and for a dividend near 0 shifts by more than 31 bits."""
    shape = d.shape()
    inputs = [d.tensor(shape, scale, 0) for scale in (0.4, d.scale(0.03, 0.05))]
    for tensor, least in zip(inputs, (16, 1), strict=True):
        values = d.rng.integers(least, 128, shape) * d.rng.choice([-1, 1], shape)
        tensor.data = values.astype(d.dtype).tobytes()
    return single("DIV", inputs, [d.tensor(shape, 0.5)], "DivOptions", **d.activation())


def compare(kind, d):
    shape, inputs = operands(d)
    return single(kind, inputs, [graphs.activation(shape, bool)])


def select(d):
    shape, inputs = operands(d)
    return single("SELECT_V2", [graphs.activation(shape[-1:], bool), *inputs], [d.tensor(shape)])


def prelu(d):
    shape = d.shape(4)
    return single("PRELU", [d.tensor(shape), d.weights([1, 1, shape[3]])], [d.tensor(shape)])


def add_all(d):
    first = d.tensor(d.shape(), zero_point=d.int(-9, 9) * (d.dtype == np.int8))
    inputs = [like(first, first.shape) for _ in range(d.int(2, 4))]
    return single("ADD_N", inputs, [d.tensor(first.shape, 0.2)])


def unary(kind, d):
    return single(kind, [d.tensor([2, 400])], [d.tensor([2, 400])])


def leaky_relu(d):
    tensors = [d.tensor([600])], [d.tensor([600])]
    return single("LEAKY_RELU", *tensors, "LeakyReluOptions", alpha=d.pick(0.01, 0.2, 1.5, -0.3))


def rsqrt(d):
    source = d.tensor([600], zero_point=-128 * (d.dtype == np.int8))
    if d.dtype == np.int16:  # TFLM stops at a negative value.
        source.data = d.rng.integers(0, 1 << 15, 600, np.int16).tobytes()
    return single("RSQRT", [source], [d.tensor([600], d.scale(0.005, 0.05) * d.unit)])


def curve(kind, d):
    source = d.tensor([2000], d.scale(0.005, 0.3) * d.unit)
    narrow = (1 / 256, -128) if kind == "LOGISTIC" else (1 / 128, 0)
    return single(kind, [source], [d.tensor([2000], *(2**-15, 0) if d.unit < 1 else narrow)])


def softmax(d):
    shape = [*d.shape(2), d.int(1, 60)]
    source, output = d.tensor(shape, d.scale(0.01, 0.5) * d.unit), d.tensor(shape, 1 / 256, -128)
    if d.dtype == np.int16:
        output = d.tensor(shape, 2**-15)
    elif d.dtype == np.int8 and d.flag():
        output = graphs.activation(shape, np.int16, 2**-16, -32768)
    return single("SOFTMAX", [source], [output], "SoftmaxOptions", beta=d.pick(1.0, 0.4))


def normalize(kind, table, scale, zero_point, d):
    shape = [*d.shape(2), d.int(1, 60)]
    return single(kind, [d.tensor(shape)], [d.tensor(shape, scale, zero_point)], table)


def convert(kind, target, d):
    real = kind == "CAST" or target == "float32"
    scale, zero_point = d.scale(), {"int8": d.int(-128, 127), "uint8": 128}.get(target, 0)
    output = graphs.activation([500], target, None if real else scale, zero_point)
    source = d.tensor([500])
    if d.dtype == np.int32 and not real:
        source.quantization = graphs.quantization(d.scale() / 8)
    return single(kind, [source], [output])


def reduce(kind, d):
    shape, keep = d.shape(), d.flag()
    axes = [d.int(-len(shape), len(shape) - 1) for _ in range(d.int(1, 3))]
    result = np.zeros(shape).sum(tuple({a % len(shape) for a in axes}), keepdims=keep).shape
    source = d.tensor(shape)
    output = d.tensor(result) if kind in ("MEAN", "SUM") else like(source, result)
    return single(kind, [source, integers(axes)], [output], "ReducerOptions", keep_dims=keep)


def position(kind, table, d):
    shape = d.shape()
    axis = d.int(-len(shape), len(shape) - 1)
    output = graphs.activation(np.delete(shape, axis).tolist(), np.int32)
    return single(kind, [d.tensor(shape), integers(axis)], [output], table, output_type=2)


def cumulative_sum(d):
    shape, options = d.shape(), {"exclusive": d.flag(), "reverse": d.flag()}
    inputs = [d.tensor(shape), integers(d.int(-1, len(shape) - 1))]
    return single("CUMSUM", inputs, [d.tensor(shape, 0.3)], "CumsumOptions", **options)


def lstm(d):
    (batch, steps), depth, units, time_major = d.shape(2, 3), d.int(1, 9), d.int(1, 9), d.flag()
    outer = [steps, batch] if time_major else [batch, steps]
    source = d.tensor([*outer, depth], d.scale(0.005, 0.02) * d.unit)
    hidden = replace(d.tensor([batch, units], d.scale(0.006, 0.01) * d.unit), is_variable=True)
    cell = replace(hidden)
    if d.quantized:
        cell = graphs.activation([batch, units], np.int16, 2.0 ** d.int(-15, -9))
        cell.is_variable = True
    weights = [d.weights([units, width]) for width in [depth] * 4 + [units] * 4]
    biases = [d.bias(units, source, each) for each in weights[:4]]
    inputs = [source, *weights, *[None] * 3, *biases, None, None, hidden, cell, *[None] * 4]
    output = replace(like(hidden, [*outer, units]), is_variable=False)
    return single(
        "UNIDIRECTIONAL_SEQUENCE_LSTM",
        inputs,
        [output],
        "UnidirectionalSequenceLSTMOptions",
        fused_activation_function=4,
        cell_clip=d.pick(0.0, 0.7, 10.0),
        time_major=time_major,
    )


def svdf(d):
    batch, depth, units, rank, memory = d.shape(5)
    filters = units * rank
    state, timing = d.tensor([batch, filters * memory], 0.1), d.weights([filters, memory])
    if d.quantized and d.flag():
        state = graphs.activation(state.shape, np.int16, 0.001)
        timing = graphs.constant(timing.values().astype(np.int16), timing.quantization.scale)
    state.is_variable = True
    inputs = [d.tensor([batch, depth]), d.weights([filters, depth]), timing]
    inputs += [d.bias(units, state, timing), state]
    output = d.tensor([batch, units], 0.2)
    return single("SVDF", inputs, [output], "SVDFOptions", rank=rank, **d.activation())


def _each(kinds, case, *arguments):
    return {kind: partial(case, kind, *arguments) for kind in kinds.split()}


CASES = {
    "ADD": partial(binary, "ADD", "AddOptions"),
    "ADD_N": add_all,
    "ARG_MAX": partial(position, "ARG_MAX", "ArgMaxOptions"),
    "ARG_MIN": partial(position, "ARG_MIN", "ArgMinOptions"),
    "BATCH_MATMUL": matmul,
    "CONV_2D": convolution,
    "CUMSUM": cumulative_sum,
    "DEPTHWISE_CONV_2D": depthwise,
    "DEQUANTIZE": partial(convert, "DEQUANTIZE", "float32"),
    "DIV": divide,
    "FULLY_CONNECTED": dense,
    "L2_NORMALIZATION": partial(normalize, "L2_NORMALIZATION", "L2NormOptions", 1 / 128, 0),
    "LEAKY_RELU": leaky_relu,
    "LOG_SOFTMAX": partial(normalize, "LOG_SOFTMAX", None, 1 / 16, 127),
    "MUL": partial(binary, "MUL", "MulOptions"),
    "PRELU": prelu,
    "RSQRT": rsqrt,
    "SELECT_V2": select,
    "SOFTMAX": softmax,
    "SUB": partial(binary, "SUB", "SubOptions"),
    "SVDF": svdf,
    "TRANSPOSE_CONV": transposed,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": lstm,
    **_each("AVERAGE_POOL_2D L2_POOL_2D MAX_POOL_2D", pool),
    **_each("FLOOR_DIV FLOOR_MOD LOGICAL_AND LOGICAL_OR", binary, None),
    **_each("MAXIMUM MINIMUM SQUARED_DIFFERENCE", binary, None),
    **_each("EQUAL NOT_EQUAL GREATER GREATER_EQUAL LESS LESS_EQUAL", compare),
    **_each("ABS CEIL COS ELU EXP FLOOR HARD_SWISH LOG LOGICAL_NOT NEG RELU RELU6", unary),
    **_each("ROUND SIN SQRT SQUARE", unary),
    **_each("LOGISTIC TANH", curve),
    **_each("MEAN SUM REDUCE_ALL REDUCE_MAX REDUCE_MIN", reduce),
    **{f"CAST {to}": partial(convert, "CAST", to) for to in ("int8", "int32", "float32", "bool")},
    **{
        f"QUANTIZE {to}": partial(convert, "QUANTIZE", to)
        for to in ("int8", "uint8", "int16", "int32")
    },
}
