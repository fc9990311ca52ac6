"""One small model for each way in which a TFLM kernel takes memory.

They are made to pass Prepare. Their weights are zeros, so their outputs mean nothing.
"""

import numpy as np
from flatbuffers import flexbuffers

from support import graphs
from support.graphs import operator
from tflpack.schema.graph import Model, Operator, Tensor
from tflpack.schema.tensor_types import TensorType

F32, I8, I16, I32, I64 = np.float32, np.int8, np.int16, np.int32, np.int64
IMAGE = (1, 4, 4, 8)
STRIDES = {"stride_w": 1, "stride_h": 1}


def value(shape=IMAGE, dtype=F32, scale=0.5, zero_point=0):
    return graphs.activation(shape, dtype, scale if dtype in (I8, I16) else None, zero_point)


def weights(shape, dtype, scale=0.5, channels=1, axis=0):
    scales = None if dtype is F32 else [scale] * channels
    return graphs.constant(np.zeros(shape, dtype), scales, axis=axis)


def ints(*values):
    return graphs.constant(np.array(values, I32))


def state(shape, dtype, scale=0.5):
    tensor = value(shape, dtype, scale)
    tensor.is_variable = True
    return tensor


def single(op):
    inputs = [t for t in op.inputs if t and t.data is None and not t.is_variable]
    return graphs.model([op], inputs, op.outputs)


def custom(name, inputs, outputs, **options):
    encoded = bytes(flexbuffers.Dumps(options))
    return Operator("CUSTOM", inputs, outputs, custom_code=name, custom_options=encoded)


def _any_type(dtype):
    """Operators that take float32, int8 and int16."""

    def v(*shape):
        return value(shape or IMAGE, dtype)

    for kind in ("ABS", "RSQRT", "RELU", "RELU6", "LEAKY_RELU", "ZEROS_LIKE", "NEG"):
        yield operator(kind, [v()], [v()])
    for kind in ("ADD", "SUB", "MUL", "DIV", "MAXIMUM", "MINIMUM", "SQUARED_DIFFERENCE"):
        yield operator(kind, [v(), v()], [v()])
    for kind in ("EQUAL", "NOT_EQUAL", "LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL"):
        yield operator(kind, [v(), v()], [value(IMAGE, bool)])
    unit = (1 / 256, -128) if dtype is I8 else (1 / 32768, 0)
    for kind in ("LOGISTIC", "TANH"):
        yield operator(kind, [value(IMAGE, dtype, 1 / 4096)], [value(IMAGE, dtype, *unit)])
    yield operator("SOFTMAX", [v()], [value(IMAGE, dtype, *unit)], "SoftmaxOptions", beta=1.0)
    for kind in ("MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN"):
        yield operator(kind, [v(), ints(1, 2)], [v(1, 8)])
    for kind in ("AVERAGE_POOL_2D", "MAX_POOL_2D", "L2_POOL_2D")[: 3 if dtype is F32 else 2]:
        window = {"filter_width": 2, "filter_height": 2, **STRIDES}
        yield operator(kind, [v()], [v()], "Pool2DOptions", **window)
    for adj_x, adj_y in (False, False), (True, False), (False, True):
        inputs = [v(2, 5, 5), v(2, 5, 5)]
        flags = {"adj_x": adj_x, "adj_y": adj_y}
        yield operator("BATCH_MATMUL", inputs, [v(2, 5, 5)], "BatchMatMulOptions", **flags)
    paddings = graphs.constant(np.zeros((4, 2), I32))
    yield operator("PAD", [v(), paddings], [v()])
    yield operator("PADV2", [v(), paddings, weights((1,), dtype)], [v()])
    yield operator("MIRROR_PAD", [v(), paddings], [v()])
    yield operator("CONCATENATION", [v(1, 3) for _ in range(10)], [v(10, 3)])
    yield operator("PACK", [v(3), v(3)], [v(2, 3)], "PackOptions", values_count=2)
    yield operator("UNPACK", [v(2, 3)], [v(3), v(3)], "UnpackOptions", num=2)
    yield operator("SPLIT", [ints(0), v(6)], [v(3), v(3)], "SplitOptions", num_splits=2)
    yield operator("SPLIT_V", [v(6), ints(2, 4), ints(0)], [v(2), v(4)])
    yield operator("RESHAPE", [v(), ints(128)], [v(128)])
    yield operator("RESHAPE", [v(), ints(2, -1)], [v(2, -1)])
    yield operator("SQUEEZE", [v()], [v(4, 4, 8)])
    yield operator("EXPAND_DIMS", [v(3), ints(0)], [v(1, 3)])
    yield operator("TRANSPOSE", [v(2, 3), ints(1, 0)], [v(3, 2)])
    yield operator("REVERSE_V2", [v(), ints(1)], [v()])
    yield operator("SLICE", [v(6), ints(1), ints(3)], [v(3)])
    yield operator("STRIDED_SLICE", [v(6), ints(1), ints(4), ints(1)], [v(3)])
    yield operator("DYNAMIC_UPDATE_SLICE", [v(6), v(2), ints(1)], [v(6)])
    yield operator("BROADCAST_TO", [v(1), ints(6)], [v(6)])
    yield operator("FILL", [ints(6), value((), dtype)], [v(6)])
    yield operator("SELECT_V2", [value(IMAGE, bool), v(), v()], [v()])
    yield operator("SHAPE", [v()], [value((4,), I32)])
    yield operator("CAST", [v()], [value(IMAGE, I32)])
    for kind in ("ARG_MAX", "ARG_MIN"):
        yield operator(kind, [v(2, 3), ints(1)], [value((2,), I32)])
    for kind in ("RESIZE_BILINEAR", "RESIZE_NEAREST_NEIGHBOR"):
        yield operator(kind, [v(), ints(8, 8)], [v(1, 8, 8, 8)])
    crops = graphs.constant(np.zeros((2, 2), I32))
    yield operator("SPACE_TO_BATCH_ND", [v(), ints(2, 2), crops], [v(4, 2, 2, 8)])
    yield operator("BATCH_TO_SPACE_ND", [v(4, 2, 2, 8), ints(2, 2), crops], [v()])
    yield operator("QUANTIZE", [v()], [value(IMAGE, I8)])
    if dtype is not F32:
        yield operator("DEQUANTIZE", [v()], [value()])


def _float_or_int8(dtype):
    def v(*shape):
        return value(shape or IMAGE, dtype)

    for kind in ("ELU", "HARD_SWISH", "L2_NORMALIZATION"):
        yield operator(kind, [value(IMAGE, dtype, 1 / 16)], [v()])
    yield operator("LOG_SOFTMAX", [v()], [value(IMAGE, dtype, 16 / 256, 127)])
    yield operator("PRELU", [v(), v()], [v()])
    yield operator("ADD_N", [v() for _ in range(5)], [v()])
    yield operator("CUMSUM", [v(), ints(1)], [v()])
    yield operator("GATHER", [v(5, 3), ints(0, 1)], [v(2, 3)])
    yield operator("GATHER_ND", [v(5, 3), ints(0)], [v(3)])
    yield operator("EMBEDDING_LOOKUP", [ints(0, 1), v(5, 3)], [v(2, 3)])
    packed = (1, 2, 2, 32)
    yield operator("SPACE_TO_DEPTH", [v()], [v(*packed)], "SpaceToDepthOptions", block_size=2)
    yield operator("DEPTH_TO_SPACE", [v(*packed)], [v()], "DepthToSpaceOptions", block_size=2)
    bias = weights((3,), F32 if dtype is F32 else I32, 0.25)
    inputs = [v(2, 5), weights((6, 5), dtype), weights((6, 4), dtype), bias, state((2, 24), dtype)]
    yield operator("SVDF", inputs, [v(2, 3)], "SVDFOptions", rank=2)
    for time_major in False, True:
        lstm = [v(3, 2, 5) if time_major else v(2, 3, 5)]
        lstm += [weights((6, columns), dtype) for columns in [5] * 4 + [6] * 4] + [None] * 3
        lstm += [weights((6,), F32 if dtype is F32 else I32, 0.25) for _ in range(4)] + [None] * 2
        lstm += [state((2, 6), dtype), state((2, 6), F32 if dtype is F32 else I16, 2**-11)]
        yield operator(
            "UNIDIRECTIONAL_SEQUENCE_LSTM",
            lstm + [None] * 4,
            [v(*lstm[0].shape[:2], 6)],
            "UnidirectionalSequenceLSTMOptions",
            time_major=time_major,
        )


def weighted(kind, dtype=I8, bias_type=I32, channels=24, per_channel=True, int4=False):
    """Return a convolution or dense layer."""
    shape, axis, table = {
        "CONV_2D": ((channels, 3, 3, 8), 0, "Conv2DOptions"),
        "DEPTHWISE_CONV_2D": ((1, 3, 3, channels), 3, "DepthwiseConv2DOptions"),
        "TRANSPOSE_CONV": ((channels, 3, 3, 8), 0, "TransposeConvOptions"),
        "FULLY_CONNECTED": ((channels, 128), 0, None),
    }[kind]
    scales = channels if per_channel else 1
    kernel = weights(shape, F32 if dtype is F32 else I8, channels=scales, axis=axis)
    if int4:
        kernel.type, kernel.data = TensorType.INT4, kernel.data[: kernel.count // 2]
    bias = [weights((channels,), bias_type, 0.25, scales)] if bias_type else []
    result = value((1, 4, 4, channels) if table else (1, channels), dtype)
    inputs = [value(IMAGE, dtype), kernel, *bias]
    if kind == "TRANSPOSE_CONV":
        inputs = [ints(*result.shape), kernel, inputs[0], *bias]
    options = {"depth_multiplier": channels // 8} if axis else {}
    return operator(kind, inputs, [result], table, **STRIDES, **options)


def _weighted_layers():
    for kind in ("CONV_2D", "DEPTHWISE_CONV_2D", "TRANSPOSE_CONV", "FULLY_CONNECTED"):
        for dtype, bias_type in (F32, F32), (I8, I32), (I8, None), (I16, I64):
            yield weighted(kind, dtype, bias_type)
        yield weighted(kind, channels=1000)
        yield weighted(kind, per_channel=False, int4=kind != "TRANSPOSE_CONV")
    yield weighted("TRANSPOSE_CONV", I16, I16)


def _one_type():
    for kind in ("CEIL", "FLOOR", "ROUND", "SIN", "COS", "EXP", "LOG", "SQRT", "SQUARE"):
        yield operator(kind, [value()], [value()])
    for kind in ("FLOOR_DIV", "FLOOR_MOD"):
        yield operator(kind, [value(), value()], [value()])
    for kind, count in ("LOGICAL_AND", 2), ("LOGICAL_OR", 2), ("LOGICAL_NOT", 1):
        yield operator(kind, [value(IMAGE, bool) for _ in range(count)], [value(IMAGE, bool)])
    yield operator("REDUCE_ALL", [value((2, 3), bool), ints(1)], [value((2,), bool)])
    yield operator("BROADCAST_ARGS", [ints(1, 3), ints(2, 1)], [value((2,), I32)])


def _custom():
    def samples(*shape):
        return value(shape, I16)

    history = value((1, 5, 1, 8), I8)
    yield custom("CIRCULAR_BUFFER", [value((1, 1, 1, 8), I8)], [history], cycles_max=1)
    yield custom(
        "TFLite_Detection_PostProcess",
        [value((1, 20, 4)), value((1, 20, 8)), weights((20, 4), F32)],
        [value((1, 3, 4)), value((1, 3)), value((1, 3)), value((1,))],
        max_detections=3,
        num_classes=7,
    )
    yield custom("SignalDelay", [samples(3, 10)], [samples(3, 10)], delay_length=7)
    framing = {"frame_size": 10, "frame_step": 4, "prefill": False}
    yield custom("SignalFramer", [samples(3, 8)], [samples(3, 2, 10), value((), bool)], **framing)
    context = {"stacker_left_context": 1, "stacker_right_context": 2, "stacker_step": 1}
    stacked = [samples(40), value((), bool)]
    yield custom("SignalStacker", [samples(10)], stacked, num_channels=10, **context)
    for dtype in F32, I16, I32:
        number = int(TensorType.of(np.dtype(dtype)))
        wave, spectrum = value((64,), dtype), value((66,), dtype)
        yield custom("SignalRfft", [wave], [spectrum], T=number, fft_length=64)
        yield custom("SignalIrfft", [spectrum], [wave], T=number, fft_length=64)
        if dtype is not I32:
            frames, joined = value((3, 2, 10), dtype), value((3, 8), dtype)
            yield custom("SignalOverlapAdd", [frames], [joined], T=number, frame_step=4)


def _branch(size):
    source, middle, result = value((4,)), value((size, 4)), value((4,))
    grow = operator("BROADCAST_TO", [source, ints(size, 4)], [middle])
    return graphs.subgraph([grow, operator("SUM", [middle, ints(0)], [result])], [source], [result])


def control_flow():
    """Return IF twice on the same branches, then WHILE."""
    flag, *chain = value((1,), bool), *(value((4,)) for _ in range(4))
    branches = {"then_subgraph_index": 1, "else_subgraph_index": 2}
    loop = {"cond_subgraph_index": 3, "body_subgraph_index": 4}
    calls = [
        operator("IF", [flag, chain[i]], [chain[i + 1]], "IfOptions", **branches) for i in (0, 1)
    ]
    calls.append(operator("WHILE", [chain[2]], [chain[3]], "WhileOptions", **loop))
    tested, total, go_on = value((4,)), value((1,)), value((1,), bool)
    limit = graphs.constant(np.array([-1e30], F32))
    test = [operator("SUM", [tested, ints(0)], [total]), operator("LESS", [total, limit], [go_on])]
    main = graphs.subgraph(calls, [flag, chain[0]], [chain[3]])
    condition = graphs.subgraph(test, [tested], [go_on])
    return Model([main, _branch(100), _branch(30), condition, _branch(70)])


def variables():
    def handle():
        tensor = Tensor((), TensorType.RESOURCE)
        return operator("VAR_HANDLE", [], [tensor], "VarHandleOptions", shared_name="v"), tensor

    (find, found), (find_again, found_again), result = handle(), handle(), value()
    call = operator("CALL_ONCE", [], [], "CallOnceOptions", init_subgraph_index=1)
    main = graphs.subgraph([call, find, operator("READ_VARIABLE", [found], [result])], [], [result])
    assign = operator("ASSIGN_VARIABLE", [found_again, weights(IMAGE, F32)], [])
    return Model([main, graphs.subgraph([find_again, assign], [], [])])


def models():
    """Yield names and models."""
    groups = [*map(_any_type, (F32, I8, I16)), *map(_float_or_int8, (F32, I8))]
    for group in (*groups, _weighted_layers(), _one_type(), _custom()):
        for op in group:
            yield f"{op.name} {[t.type.name for t in op.inputs if t][:4]}", single(op)
    yield "control flow", control_flow()
    yield "variables", variables()
