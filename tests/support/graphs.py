"""Small models made in tests."""

import numpy as np

from tflpack.schema.graph import Model, Operator, Quantization, Subgraph, Tensor
from tflpack.schema.layouts import Record
from tflpack.schema.tensor_types import TensorType


def quantization(scale, zero_point=0, axis=0):
    if scale is None:
        return None
    scale = np.atleast_1d(np.asarray(scale, np.float32))
    zero_point = np.broadcast_to(np.asarray(zero_point, np.int64), scale.shape).copy()
    return Quantization(scale, zero_point, axis)


def activation(shape, dtype, scale=None, zero_point=0, name=""):
    kind = TensorType.of(np.dtype(dtype))
    return Tensor(tuple(shape), kind, name=name, quantization=quantization(scale, zero_point))


def constant(values, scale=None, zero_point=0, axis=0, name=""):
    values = np.asarray(values)
    return Tensor(
        values.shape,
        TensorType.of(values.dtype),
        values.tobytes(),
        name,
        quantization(scale, zero_point, axis),
    )


def operator(kind, inputs, outputs, table=None, **options):
    """`table` names the options table, such as "Conv2DOptions"."""
    return Operator(kind, list(inputs), list(outputs), table and Record(table, options))


def subgraph(operators, inputs, outputs):
    used = [t for op in operators for t in [*op.inputs, *op.outputs, *op.intermediates] if t]
    tensors = list(dict.fromkeys([*inputs, *used, *outputs]))
    return Subgraph(tensors, list(operators), list(inputs), list(outputs))


def model(operators, inputs, outputs):
    return Model([subgraph(operators, inputs, outputs)])


def random_values(tensor, rng):
    dtype = tensor.type.dtype
    if dtype.kind == "f":
        return rng.standard_normal(tensor.shape).astype(dtype)
    if dtype.kind == "b":
        return rng.integers(0, 2, tensor.shape).astype(bool)
    limits = np.iinfo(dtype)
    return rng.integers(limits.min, limits.max, tensor.shape, dtype, endpoint=True)


def random_steps(graph, count, seed=0):
    """Return `count` lists of inputs for a model's first subgraph."""
    rng = np.random.default_rng(seed)
    return [[random_values(t, rng) for t in graph.subgraphs[0].inputs] for _ in range(count)]
