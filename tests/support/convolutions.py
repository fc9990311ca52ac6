"""Int8 convolutions of any geometry, with weights of no meaning."""

import numpy as np

from support.graphs import activation, constant, operator


def convolution(image, filters, size=(1, 1), stride=1, depthwise=False, same=True):
    """`image` is (height, width, channels)."""
    *extents, channels = image
    reach = (1, 1) if same else size
    result = [(length - taps) // stride + 1 for length, taps in zip(extents, reach, strict=True)]
    shape = (1, *size, filters) if depthwise else (filters, *size, channels)
    inputs = [
        activation((1, *image), np.int8, 0.5),
        constant(np.ones(shape, np.int8), 0.5),
        constant(np.ones(filters, np.int32), 0.25),
    ]
    options = {"stride_h": stride, "stride_w": stride, "padding": int(not same)}
    outputs = [activation((1, *result, filters), np.int8, 0.5)]
    if depthwise:
        options["depth_multiplier"] = filters // channels
        return operator("DEPTHWISE_CONV_2D", inputs, outputs, "DepthwiseConv2DOptions", **options)
    return operator("CONV_2D", inputs, outputs, "Conv2DOptions", **options)
