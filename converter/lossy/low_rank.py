"""One dense or convolution layer as two: a narrow one of its kind, then one that widens again.

The first keeps the kernel, strides and padding, and has only `rank` channels. The second is
dense or 1x1, and keeps the bias and the activation. The channels span the directions in which
the layer's outputs vary most on the data, which is the best fit that any two factors can give.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...runtime.samples import encode
from ...schema.errors import TflpackError
from ...schema.graph import Operator, Quantization, Tensor
from ...schema.layouts import Record
from ...schema.spec import Binning
from ...schema.splitting import is_plain_layer
from ...schema.tensor_types import Array, TensorType
from .binning import Binned, bin_layer
from .layers import Layer, scales_of
from .objective import Objective, observed_objective
from .rounding import typical_curvature

# What the file spends on one more operator with its three tensors, once they are slimmed.
OPERATOR_BYTES = 300
_SAMPLED_VALUES = 1 << 22
_HEADROOM = {TensorType.INT8: 1.1, TensorType.INT16: 2.0}  # For inputs beyond the samples.
_FINEST_STEP = 1 / 62  # Of the largest weight: binning allows 63 steps each way.
_SCALE_RANGE = 1e-3  # A dead channel's scale must still give a multiplier that kernels take.
_LARGEST_BIAS = 2**29
_RIDGE = 1e-6
_POINTWISE = {
    "padding": 1,  # VALID
    **dict.fromkeys(("stride_w", "stride_h", "dilation_w_factor", "dilation_h_factor"), 1),
}


@dataclass(frozen=True, kw_only=True)
class Factored(Binned):
    """The replacements take the indices of the layer's tensors: the first factor, and the bias."""

    operators: tuple[Operator, Operator]

    @property
    def factors(self) -> list[Tensor]:
        return [weights for operator in self.operators if (weights := operator.input(1))]

    @property
    def new_tensors(self) -> list[Tensor]:
        first, second = self.operators
        return [t for t in (first.input(2), *second.inputs[:2]) if t is not None]


def most_rank(layer: Layer) -> int:
    """Return the largest rank that saves both bytes and MACs; 0 if there is none."""
    source, weights = layer.source, layer.weights
    if source is None or not is_plain_layer(layer.operator):
        return 0
    floats = source.type is weights.type is TensorType.FLOAT32
    if not (floats or (layer.rescalable and source.type in _HEADROOM)):
        return 0
    rows = weights.shape[0]
    bias_bytes = layer.bias.dense_bytes // rows if layer.bias else 0
    channel_bytes = (weights.count // rows + rows) * weights.dense_bytes // weights.count
    return max(0, (weights.dense_bytes - OPERATOR_BYTES - 1) // (channel_bytes + bias_bytes))


class Factoring:
    """A layer's outputs taken apart once, so that it can be factored at any rank."""

    def __init__(self, layer: Layer, objective: Objective, activations: Array | None) -> None:
        self._layer, self._objective, self._activations = layer, objective, activations
        self._whitened = self._whiten(objective.targets)
        self._directions, strengths, _ = np.linalg.svd(self._whitened, full_matrices=False)
        self.variances: Array = np.square(strengths)  # Of the outputs along each direction.

    def rank_keeping(self, share: float) -> int:
        """Return the least rank that keeps this share of the outputs' variance."""
        return int(np.searchsorted(self.variances.cumsum(), share * self.variances.sum())) + 1

    def factor(self, binning: Binning, quick: bool = False) -> Factored:
        """Factor at `binning.rank`. The rest of `binning` applies to each factor."""
        layer, objective, rank = self._layer, self._objective, binning.rank
        assert rank is not None
        self._check(rank)
        first = self._narrowing(rank, binning, quick)
        narrow = _real(first)
        inner = first.operator.outputs[0]
        samples = None if self._rows is None else self._rows @ narrow.T + _real_bias(first)
        if samples is not None and inner.type is not TensorType.FLOAT32:
            inner.quantization = _covering(samples, inner.type)
        second = self._widening(narrow, first, samples, binning, quick)
        replacements = {layer.weights: first.weights}
        if layer.bias and second.bias:
            replacements[layer.bias] = second.bias
        error = objective.output_error(_real(second) @ narrow)
        return Factored(replacements, error, operators=(first.operator, second.operator))

    def _check(self, rank: int) -> None:
        if not (most := most_rank(self._layer)):
            raise TflpackError(
                "it cannot be factored. That takes a dense or convolution layer of the main graph, "
                "with weights and a bias of its own, that is large enough to gain. Remove its rank."
            )
        if rank > most:
            raise TflpackError(f"a rank of {rank} would not make it smaller. Use 1 to {most}.")
        if self._rows is None and self._layer.weights.type is not TensorType.FLOAT32:
            raise TflpackError(
                "factoring a quantized layer needs samples, to find the range of the new tensor. "
                "Add --data FILE."
            )

    @cached_property
    def _rows(self) -> Array | None:
        if self._activations is None:
            return None
        limit = _SAMPLED_VALUES // self._objective.targets.shape[1] + 1
        return np.asarray(self._layer.input_rows(self._activations, limit)[0])

    def _whiten(self, weights: Array) -> Array:
        """Return the weights for inputs that are uncorrelated, with unit variance."""
        parts = [weights[:, b.columns[0]] @ b.factor[0] for b in self._objective.blocks]
        return np.hstack(parts or [weights]).astype(np.float64)

    def _narrowing(self, rank: int, binning: Binning, quick: bool) -> Layer:
        layer, means = self._layer, self._objective.input_means
        source, output = layer.source, layer.operator.outputs[0]
        assert source is not None
        # Mixing the directions evens out the channels, so that one scale suits them all.
        weights = _mixing(rank) @ self._directions[:, :rank].T @ self._objective.targets
        inner = Tensor((*output.shape[:-1], rank), source.type, name=f"{output.name}/narrow")
        operator = _rewired(layer.operator, source, inner, {"fused_activation_function": 0})
        # The bias centres the channels, which halves the range that they need.
        offsets = np.zeros(rank) if means is None else -weights @ means[0]
        first = _filled(operator, layer, weights, offsets, per_channel=False)
        if first.bias:
            first.bias.name += "/narrow"
        stored = _real(first)
        aim = replace(
            self._objective,
            targets=stored,
            output_means=None if means is None else stored @ means[0],
        )
        return self._binned(first, aim, binning, quick)

    def _widening(
        self, narrow: Array, first: Layer, samples: Array | None, binning: Binning, quick: bool
    ) -> Layer:
        """Fit the second factor to the first as it is stored, which undoes some of its rounding."""
        layer, objective, inner = self._layer, self._objective, first.operator.outputs[0]
        seen = self._whiten(narrow)
        covariance = seen @ seen.T
        covariance += (_RIDGE * covariance.diagonal().mean() or 1) * np.eye(len(seen))
        weights = np.linalg.solve(covariance, seen @ self._whitened.T).T
        offsets = _real_bias(layer) + objective.bias_shift(weights @ narrow)
        offsets -= weights @ _real_bias(first)
        settings = _POINTWISE if layer.operator.kind == "CONV_2D" else {}
        operator = _rewired(layer.operator, inner, layer.operator.outputs[0], settings)
        second = _filled(operator, layer, weights, offsets, scales_of(layer.weights).size > 1)
        second.weights.name += "/widen"
        aim = Objective(_real(second))
        if samples is not None and binning.rounds:
            pixels = Tensor((1, len(seen)), inner.type, quantization=inner.quantization)
            dense = replace(second.weights, shape=weights.shape)
            stored = encode(samples, pixels)
            aim = observed_objective(replace(second, weights=dense, source=pixels), stored, stored)
        return self._binned(second, aim, binning, quick)

    def _binned(self, factor: Layer, aim: Objective, binning: Binning, quick: bool) -> Layer:
        if not binning.rounds:
            return factor
        if scales_of(factor.weights).size == 1:  # TFLM would read only one table for it.
            binning = replace(binning, per_channel=False)
        if binning.step is not None:
            # Each weight may then cause as much error as one of the whole layer would have.
            ratio = typical_curvature(self._objective)[0] / typical_curvature(aim)[0]
            step = binning.step * self._layer.row_scales().max() * np.sqrt(ratio)
            step = max(step, _FINEST_STEP * np.abs(aim.targets).max()) / factor.row_scales().max()
            binning = replace(binning, step=float(step), single_scale=factor.rescalable)
        for tensor, new in bin_layer(factor, aim, binning, quick).replacements.items():
            tensor.data, tensor.quantization = new.data, new.quantization
        return factor


def _mixing(size: int) -> Array:
    """Return an orthogonal matrix with entries of about one magnitude: the Hartley transform."""
    angles = 2 * np.pi * np.outer(np.arange(size), np.arange(size)) / size
    return np.asarray((np.cos(angles) + np.sin(angles)) / np.sqrt(size))


def _rewired(
    operator: Operator, source: Tensor, output: Tensor, settings: dict[str, int]
) -> Operator:
    options = operator.options
    options = options and Record(options.table, {**options.fields, **settings})
    return replace(
        operator, inputs=[source, *operator.inputs[1:]], outputs=[output], options=options
    )


def _filled(
    operator: Operator, like: Layer, weights: Array, offsets: Array, per_channel: bool
) -> Layer:
    """Give `operator` these real weights and bias, in the types of the layer `like`."""
    source, kind = operator.inputs[0], like.weights.type
    assert source is not None and kind.dtype is not None
    kernel = (
        like.weights.shape[1:]
        if source is like.source
        else (1,) * (len(like.weights.shape) - 2) + weights.shape[1:]
    )
    weight_scales = bias_scales = None
    if kind is not TensorType.FLOAT32:
        input_scale = scales_of(source)[0]
        scales = np.maximum(
            np.abs(weights).max(axis=1) / np.iinfo(kind.dtype).max,
            np.abs(offsets) / input_scale / _LARGEST_BIAS,
        )
        largest = scales.max() or like.row_scales().max()
        scales = np.maximum(scales, _SCALE_RANGE * largest) if per_channel else np.array([largest])
        weight_scales = scales.astype(np.float32)
        bias_scales = input_scale * weight_scales
    tensor = _constant(like.weights, weights.reshape(len(weights), *kernel), weight_scales)
    bias = like.bias and _constant(like.bias, offsets, bias_scales)
    operator.inputs[1:] = [tensor, bias][: len(operator.inputs) - 1]
    return Layer(operator, tensor, source, bias, rescalable=weight_scales is not None)


def _constant(like: Tensor, values: Array, scales: Array | None) -> Tensor:
    quantization = None
    if scales is not None:
        values = np.rint(values.T / scales).T
        quantization = Quantization(scales, np.zeros(scales.size, np.int64))
    data = values.astype(like.type.dtype).tobytes()
    return Tensor(values.shape, like.type, data, like.name, quantization)


def _covering(samples: Array, kind: TensorType) -> Quantization:
    assert kind.dtype is not None
    samples = samples[np.isfinite(samples)] * _HEADROOM[kind]
    low, high, limits = samples.min(initial=0), samples.max(initial=0), np.iinfo(kind.dtype)
    if kind is TensorType.INT16:  # Its kernels take no zero point.
        scale, zero_point = max(high, -low) / limits.max or 1, 0
    else:
        scale = (high - low) / (limits.max - limits.min) or 1
        zero_point = round(limits.min - low / scale)
    return Quantization(np.array([scale], np.float32), np.array([zero_point], np.int64))


def _real(layer: Layer) -> Array:
    return np.asarray(layer.matrix() * layer.row_scales()[:, None])


def _real_bias(layer: Layer) -> Array:
    if layer.bias is None or layer.source is None:
        return np.zeros(layer.weights.shape[0])
    scales = scales_of(layer.source)[0] * layer.row_scales().astype(np.float64)
    return np.asarray(layer.bias.values().ravel() * scales)
