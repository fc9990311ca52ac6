"""The weights that may be changed, each seen as a matrix that multiplies rows of inputs."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ...runtime.kernels.node import Node
from ...runtime.kernels.window import Window
from ...schema.graph import Model, Operator, Tensor
from ...schema.operators import WEIGHTED_INPUTS
from ...schema.tensor_types import Array, TensorType

_LSTM_INPUT_WEIGHTS = range(1, 5)
_LSTM_RECURRENT_WEIGHTS = range(5, 9)
_LSTM_BIAS_AFTER_WEIGHTS = 11
_OTHER_WEIGHTS = {("SVDF", 2), ("BATCH_MATMUL", 1), ("EMBEDDING_LOOKUP", 1)}
_LARGEST_WEIGHT = 1e15  # Squared errors are summed in float32.
_SMALLEST_SCALE = 1e-36  # A fraction of it must not round to zero either.
_TYPES = (TensorType.INT8, TensorType.INT16, TensorType.FLOAT32)


@dataclass(frozen=True, eq=False)
class Layer:
    operator: Operator
    weights: Tensor
    source: Tensor | None = None  # What the weights multiply; None if it cannot be observed.
    bias: Tensor | None = None  # Only if no other operator uses it, so that it can be corrected.
    rescalable: bool = False  # Nothing but `bias` depends on the weights' scales.

    @property
    def is_depthwise(self) -> bool:
        return self.operator.kind == "DEPTHWISE_CONV_2D"

    def matrix(self) -> Array:
        """Return the stored weights with one row per output channel."""
        values = self.weights.values().astype(np.float32)
        if self.is_depthwise:
            return values.reshape(-1, values.shape[-1]).T
        return values.reshape(len(values), -1)

    def tensor_bytes(self, matrix: Array) -> bytes:
        return (matrix.T if self.is_depthwise else matrix).astype(self.weights.type.dtype).tobytes()

    def row_scales(self) -> Array:
        rows = self.weights.shape[-1 if self.is_depthwise else 0]
        return np.broadcast_to(scales_of(self.weights), rows)

    def input_rows(self, activations: Array, limit: int) -> Array:
        """Return up to `limit` of the vectors that the matrix meets, as [groups, rows, columns].

        They are real numbers, at the same places on every call. A depthwise layer has a group
        for each input channel; any other has one.
        """
        assert self.source is not None
        taps = self._taps()
        depth = self.weights.shape[-1] if taps is None else self.source.shape[3]
        pixels = 1 if taps is None else self.source.shape[1] * self.source.shape[2]
        taps = np.zeros((1, 1), np.intp) if taps is None else taps
        vectors = activations.reshape(-1, depth)
        places = np.arange(len(vectors) // pixels * len(taps))
        if places.size > limit:
            places = np.sort(np.random.default_rng(0).choice(places.size, limit, replace=False))
        image, place = np.divmod(places, len(taps))
        patches = real_values(vectors[image[:, None] * pixels + taps[place]], self.source)
        patches[taps[place] < 0] = 0
        return (
            patches.transpose(2, 0, 1) if self.is_depthwise else patches.reshape(1, len(place), -1)
        )

    def _taps(self) -> Array | None:
        """Return the input pixel under each tap at each output pixel; -1 is padding."""
        if len(self.weights.shape) != 4 or self.source is None:
            return None
        transposed = self.operator.kind == "TRANSPOSE_CONV"
        shape = (self.operator.outputs[0] if transposed else self.source).shape
        window = Window.of(
            Node(self.operator), shape, self.weights.shape[1:3], dilated=not transposed
        )
        pixels = np.arange(shape[1] * shape[2])
        starts, steps = window.offsets(1)
        numbered = window.pad(pixels.reshape(1, *shape[1:3], 1), -1).ravel()
        taps: Array = numbered[starts.reshape(-1, 1) + steps.ravel()]
        if not transposed:
            return taps
        # A transposed convolution scatters along the same paths that a convolution gathers.
        inverse = np.full((pixels.size, steps.size), -1)
        source_pixel, tap = np.nonzero(taps[: self.source.shape[1] * self.source.shape[2]] >= 0)
        inverse[taps[source_pixel, tap], tap] = source_pixel
        return inverse


def scales_of(tensor: Tensor) -> Array:
    if tensor.quantization and tensor.is_quantized and tensor.type is not TensorType.FLOAT32:
        return tensor.quantization.scale
    return np.ones(1, np.float32)


def real_values(values: Array, tensor: Tensor) -> Array:
    """Dequantize activations into a new float32 array."""
    real = values.astype(np.float32)
    if tensor.quantization is not None and tensor.is_quantized and values.dtype.kind != "f":
        real -= np.float32(tensor.quantization.zero_point[0])
        real *= tensor.quantization.scale[0]
    return real


def find_layers(model: Model, allowed: Collection[Tensor]) -> list[Layer]:
    """Return the layers whose weights are among `allowed`, in the order in which they run."""
    layers: dict[Tensor, Layer] = {}
    pinned = model.pinned_tensors()
    for index, graph in enumerate(model.subgraphs):
        uses = graph.consumers()
        for operator in graph.operators:
            for weights, source, bias in _weights_of(operator):
                if weights not in allowed or weights in layers or not _is_plain_weights(weights):
                    continue
                if not all(_is_weights_input(*use) for use in uses[weights]):
                    continue
                if source is not None and not 0 < scales_of(source)[0] < _LARGEST_WEIGHT:
                    continue  # A new bias is worked out in that scale.
                alone = len(uses[weights]) == 1 and pinned.isdisjoint((weights, bias))
                own_bias = alone and bias is not None and len(uses[bias]) == 1 and bias.is_constant
                layer = Layer(operator, weights, source, bias if own_bias else None)
                if not _scales_follow_rows(layer):
                    continue
                observable = index == 0 and alone and _is_observable(layer)
                quantized = source is not None and source.is_quantized and weights.is_quantized
                rescalable = (
                    alone
                    and quantized
                    and operator.kind in WEIGHTED_INPUTS
                    and (bias is None or own_bias)
                )
                layers[weights] = Layer(
                    operator, weights, source if observable else None, layer.bias, rescalable
                )
    return list(layers.values())


def _weights_of(operator: Operator) -> Iterator[tuple[Tensor, Tensor | None, Tensor | None]]:
    """Yield (weights, what they multiply, their bias) for each weights input."""
    for position, weights in enumerate(operator.inputs):
        if weights is None or not _is_weights_input(operator, position):
            continue
        if operator.kind in WEIGHTED_INPUTS:
            source_at, _, bias_at = WEIGHTED_INPUTS[operator.kind]
            yield weights, operator.input(source_at), operator.input(bias_at)
        elif operator.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM" and position in _LSTM_INPUT_WEIGHTS:
            yield weights, operator.input(0), operator.input(position + _LSTM_BIAS_AFTER_WEIGHTS)
        elif operator.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM":
            # The hidden state that they multiply is the output of the step before.
            yield weights, next(iter(operator.outputs), None), None
        else:
            yield (
                weights,
                operator.input(0) if (operator.kind, position) == ("SVDF", 1) else None,
                None,
            )


def _is_weights_input(operator: Operator, position: int) -> bool:
    if operator.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM":
        return position in _LSTM_INPUT_WEIGHTS or position in _LSTM_RECURRENT_WEIGHTS
    if operator.kind in WEIGHTED_INPUTS or operator.kind == "SVDF":
        return position == 1 or (operator.kind, position) in _OTHER_WEIGHTS
    return (operator.kind, position) in _OTHER_WEIGHTS


def _is_plain_weights(tensor: Tensor) -> bool:
    q = tensor.quantization
    return (
        tensor.type in _TYPES
        and len(tensor.shape) >= 2
        and (q is None or (q.details is None and not q.zero_point.any()))
        and _largest(tensor.values()) * _largest(scales_of(tensor)) < _LARGEST_WEIGHT
        and bool((scales_of(tensor) >= _SMALLEST_SCALE).all())
    )


def _largest(values: Array) -> float:
    """NaN if any is."""
    return float(np.abs(values).max(initial=0))


def _scales_follow_rows(layer: Layer) -> bool:
    shape, q = layer.weights.shape, layer.weights.quantization
    axis = len(shape) - 1 if layer.is_depthwise else 0
    if layer.bias is not None and (layer.bias.count != shape[axis] or not layer.bias.type.dtype):
        return False
    return q is None or q.scale.size <= 1 or (q.axis == axis and q.scale.size == shape[axis])


def _is_observable(layer: Layer) -> bool:
    source, shape = layer.source, layer.weights.shape
    if source is None or source.is_constant or not source.count:
        return False
    if len(shape) == 2:
        return source.count % shape[1] == 0
    # Grouped convolutions are left out.
    return len(shape) == len(source.shape) == 4 and (
        layer.is_depthwise or source.shape[3] == shape[3]
    )
