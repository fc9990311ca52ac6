"""Random tensors and options for single-operator models."""

from dataclasses import replace

import numpy as np

from support import graphs
from tflpack.schema.tensor_types import TensorType


class Draw:
    """Draws the parts of a model whose activations have one type."""

    def __init__(self, dtype, seed):
        self.dtype, self.rng = np.dtype(dtype), np.random.default_rng(seed)
        self.quantized = self.dtype.name in ("int8", "int16", "uint8")
        self.unit = 1 / 256 if self.dtype == np.int16 else 1  # Keeps real ranges alike.

    def int(self, low, high):
        return int(self.rng.integers(low, high, endpoint=True))

    def flag(self):
        return bool(self.int(0, 1))

    def pick(self, *choices):
        return choices[self.int(0, len(choices) - 1)]

    def shape(self, rank=None, high=5):
        return [self.int(1, high) for _ in range(rank or self.int(1, 4))]

    def scale(self, low=0.01, high=0.1):
        """Powers of two are frequent, since they make ties in rounding."""
        scale = np.exp(self.rng.uniform(np.log(low), np.log(high)))
        return float(np.float32(2 ** np.round(np.log2(scale)) if self.int(0, 3) == 0 else scale))

    def tensor(self, shape, scale=None, zero_point=None):
        if not self.quantized:
            return graphs.activation(shape, self.dtype)
        if zero_point is None:
            zero_point = {"int8": self.int(-128, 127), "int16": 0, "uint8": 128}[self.dtype.name]
        return graphs.activation(shape, self.dtype, scale or self.scale() * self.unit, zero_point)

    def values(self, tensor):
        if tensor.type in (TensorType.INT32, TensorType.INT64):
            magnitudes = self.rng.integers(1, 1000, tensor.shape)
            return (magnitudes * self.rng.choice([-1, 1], tensor.shape)).astype(tensor.type.dtype)
        return np.asarray(graphs.random_values(tensor, self.rng))

    def maybe_constant(self, tensor):
        return replace(tensor, data=self.values(tensor).tobytes()) if self.flag() else tensor

    def weights(self, shape, axis=None, int4=False):
        """With `axis`, they have a scale for each channel along it."""
        if not self.quantized:
            return graphs.constant(self.values(self.tensor(shape)))
        scales = [self.scale(0.002, 0.02) for _ in range(1 if axis is None else shape[axis])]
        if not int4:
            values = self.rng.integers(-128, 128, shape, np.int8)
            return graphs.constant(values, scales, axis=axis or 0)
        tensor = graphs.constant(np.zeros(shape, np.int8), np.array(scales) * 16, axis=axis or 0)
        return replace(tensor, type=TensorType.INT4, data=self.rng.bytes((tensor.count + 1) // 2))

    def bias(self, count, source, weights, narrow=False):
        if not self.quantized:
            return self.weights([count])
        dtype = np.int64 if self.dtype == np.int16 and not narrow else np.int32
        values = (self.rng.integers(-5000, 5000, count) / self.unit).astype(dtype)
        return graphs.constant(values, source.quantization.scale * weights.quantization.scale)

    def sums(self, shape, terms):
        """Return an output that sums of `terms` products seldom saturate."""
        return self.tensor(shape, self.scale(0.02, 0.1) * terms**0.5 * self.unit)

    def activation(self):
        return {"fused_activation_function": self.pick(0, 0, 1, 2, 3)}


def like(tensor, shape):
    return replace(tensor, shape=tuple(int(size) for size in shape), data=None)


def integers(values, dtype=np.int32):
    return graphs.constant(np.array(values, dtype))


def single(kind, inputs, outputs, table=None, **options):
    """Return a model of one operator. Whatever is neither constant nor variable is an input."""
    fed = [t for t in inputs if t and t.data is None and not t.is_variable]
    return graphs.model([graphs.operator(kind, inputs, outputs, table, **options)], fed, outputs)
