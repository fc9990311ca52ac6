"""Dropping what TFLM never reads, and restoring the part of it that LiteRT needs."""

from dataclasses import replace

import numpy as np

from ...schema.graph import Model, Operator, Quantization, Tensor
from ...schema.operators import WEIGHTED_INPUTS
from ...schema.tensor_types import Array, TensorType

_SCALE_TOLERANCE = 1e-5  # Converters round the product of two scales differently.
# As a fraction of the output scale. An absent scale reads as 0, and TFLM allows an error of 0.02.
_UNNOTICED_BIAS_SCALE = 0.01


def slim(model: Model, keep_names: bool) -> None:
    called = {0, *(signature.subgraph for signature in model.signatures)}
    for index, graph in enumerate(model.subgraphs):
        interface = {*graph.inputs, *graph.outputs}
        for tensor, uses in graph.consumers().items():
            if tensor not in interface:
                tensor.shape_signature = None
                _slim_bias(tensor, uses)
            if not keep_names and not (tensor in interface and index in called):
                tensor.name = ""
            if tensor.is_constant:
                tensor.offline_offset = None
            # Only an empty shape leaves the rank in doubt.
            tensor.has_rank = tensor.has_rank and not tensor.shape
            tensor.quantization = _slim_quantization(tensor)
        if not keep_names and index not in called:
            graph.name = ""


def restore(model: Model) -> None:
    """Give back one zero point per scale, the biases' scales, and axes that exist."""
    for graph in model.subgraphs:
        for tensor, uses in graph.consumers().items():
            scales = _implied_bias_scales(tensor, uses)
            if scales is not None and (
                not tensor.is_quantized or _scales(tensor).size < scales.size
            ):
                tensor.quantization = Quantization(scales, np.zeros(scales.size, np.int64))
            if (q := tensor.quantization) and tensor.is_quantized:
                repeats = q.scale.size if q.zero_point.size == 1 else 1
                zero_point = q.zero_point.repeat(repeats)
                tensor.quantization = replace(q, zero_point=zero_point, axis=_true_axis(tensor, q))


def _slim_quantization(tensor: Tensor) -> Quantization | None:
    q = tensor.quantization
    if q is None or q.details is not None:
        return q
    if not q.scale.size and not q.zero_point.size:
        return None
    uniform = bool((q.zero_point == q.zero_point[:1]).all())
    zero_point = q.zero_point[:1] if uniform else q.zero_point
    return Quantization(q.scale, zero_point, _true_axis(tensor, q))


def _true_axis(tensor: Tensor, q: Quantization) -> int:
    """Old converters gave a bias its filter's axis, which LiteRT and TFLM's decoders refuse."""
    return 0 if q.scale.size == 1 or len(tensor.shape) == 1 else q.axis


def _slim_bias(tensor: Tensor, uses: list[tuple[Operator, int]]) -> None:
    q, implied = tensor.quantization, _implied_bias_scales(tensor, uses)
    if q is None or implied is None or q.details is not None or q.zero_point.any():
        return
    if q.scale.shape != implied.shape or not np.allclose(q.scale, implied, _SCALE_TOLERANCE, 0):
        return  # It could not be restored.
    checked = any(_needs_bias_scale(operator, float(implied[0])) for operator, _ in uses)
    tensor.quantization = Quantization(q.scale[:1], q.zero_point[:1]) if checked else None


def _needs_bias_scale(operator: Operator, scale: float) -> bool:
    """The convolutions read no bias scale. FULLY_CONNECTED compares the first with its own."""
    if operator.kind != "FULLY_CONNECTED":
        return False
    output_scales = [_scales(tensor)[0] for tensor in operator.outputs if tensor.is_quantized]
    return not (output_scales and scale <= _UNNOTICED_BIAS_SCALE * output_scales[0])


def _implied_bias_scales(tensor: Tensor, uses: list[tuple[Operator, int]]) -> Array | None:
    """Return input scale times weight scales, if the tensor is only ever such a layer's bias."""
    if tensor.type not in (TensorType.INT32, TensorType.INT64) or not tensor.is_constant:
        return None
    products = []
    for operator, position in uses:
        input_at, weights_at, bias_at = WEIGHTED_INPUTS.get(operator.kind, (0, 0, None))
        source, weights = operator.input(input_at), operator.input(weights_at)
        if position != bias_at or source is None or weights is None:
            return None
        signed = source.type in (TensorType.INT8, TensorType.INT16)
        if not (signed and source.is_quantized and weights.is_quantized):
            return None
        with np.errstate(all="ignore"):
            products.append(_scales(source)[0] * _scales(weights))
    return products[0] if products else None


def _scales(tensor: Tensor) -> Array:
    assert tensor.quantization is not None
    return tensor.quantization.scale
