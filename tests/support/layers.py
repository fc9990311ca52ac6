"""One-layer models around given constants."""

import numpy as np

from support.graphs import activation, constant, model, operator


def few_values(rng, dtype, shape, distinct, axis=None):
    """Return values with `distinct` kinds in all, or in each channel along `axis`."""
    if axis is not None:
        rest = np.delete(shape, axis)
        return np.stack([few_values(rng, dtype, rest, distinct) for _ in range(shape[axis])], axis)
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        palette = np.array([True, False])[:distinct]
    elif dtype.kind == "f":
        awkward = np.array([0x80000000, 0x7FC00001, 0, 0xFFC12345, 0x7F800000], np.uint32)
        palette = np.concatenate([awkward.view(dtype), rng.standard_normal(distinct, dtype)])
        palette = palette[:distinct]
    else:
        limits = np.iinfo(dtype)
        step = (limits.max - limits.min) // 255
        palette = np.array([limits.min + step * int(i) for i in rng.permutation(256)], dtype)
        palette = palette[:distinct]
    picks = np.resize(np.arange(palette.size), np.prod(shape))
    return palette[rng.permutation(picks)].reshape(shape)


def bell(rng, shape, spread=12.0, dtype=np.int8):
    limit = np.iinfo(dtype).max
    return np.clip(np.round(rng.laplace(0, spread, shape)), -limit, limit).astype(dtype)


def echo(values, scale=None, zero_point=0):
    """A model whose output ends with the constant, bit for bit."""
    first = activation((1, *values.shape[1:]), values.dtype, scale, zero_point, "input")
    shape = (values.shape[0] + 1, *values.shape[1:])
    joined = activation(shape, values.dtype, scale, zero_point, "output")
    weights = constant(values, scale, zero_point, name="weights")
    concatenation = operator("CONCATENATION", [first, weights], [joined], "ConcatenationOptions")
    return model([concatenation], [first], [joined])


def weighted(kind, weights, bias=None, per_channel=True, source=None, name="", zero_point=0):
    """Return a layer with int8 weights. An int64 bias makes it a 16x8 layer."""
    axis = 3 if kind == "DEPTHWISE_CONV_2D" else 0
    channels = weights.shape[axis]
    dtype = np.int16 if bias is not None and bias.dtype == np.int64 else np.int8
    scales = np.linspace(0.01, 0.02, channels if per_channel else 1, dtype=np.float32)
    spatial = () if kind == "FULLY_CONNECTED" else (4, 4)
    source = source or activation((1, *spatial, weights.shape[-1]), dtype, 0.05, name="input")
    # Wide enough that the outputs do not saturate.
    spread = float(np.sqrt(weights.size / channels) * max(1, weights.std()))
    output = activation((1, *spatial, channels), dtype, 0.002 * spread, name=f"{name}output")
    bias_scales = source.quantization.scale * scales
    inputs = [
        source,
        constant(weights, scales, zero_point, axis if per_channel else 0, f"{name}weights"),
        None if bias is None else constant(bias, bias_scales, name=f"{name}bias"),
    ]
    if kind == "FULLY_CONNECTED":
        return operator(kind, inputs, [output], "FullyConnectedOptions")
    strides = {"stride_w": 1, "stride_h": 1}
    if kind == "DEPTHWISE_CONV_2D":
        options = {**strides, "depth_multiplier": 1}
        return operator(kind, inputs, [output], "DepthwiseConv2DOptions", **options)
    if kind == "CONV_2D":
        return operator(kind, inputs, [output], "Conv2DOptions", **strides)
    inputs = [constant(np.int32(output.shape)), inputs[1], source, inputs[2]]
    return operator(kind, inputs, [output], "TransposeConvOptions", **strides)


def single(layer):
    source = next(tensor for tensor in layer.inputs if tensor and tensor.data is None)
    return model([layer], [source], layer.outputs)


def dense_chain(all_weights, per_channel=True):
    """Dense layers in a row, named layer0/weights and so on."""
    layers, source = [], None
    for index, weights in enumerate(all_weights):
        bias = np.arange(len(weights), dtype=np.int32)
        name = f"layer{index}/"
        layers.append(weighted("FULLY_CONNECTED", weights, bias, per_channel, source, name))
        source = layers[-1].outputs[0]
    return model(layers, layers[0].inputs[:1], [source])
