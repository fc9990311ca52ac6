"""How a user's arrays become a model's inputs, and its outputs classes."""

from typing import Any

import numpy as np

from ..schema.errors import TflpackError
from ..schema.graph import Tensor
from ..schema.tensor_types import Array
from .kernels.node import dtype_of, scale, zero_point
from .kernels.unary import quantize


def check_fit(shape: tuple[int, ...], dtype: np.dtype[Any], tensor: Tensor) -> None:
    """Refuse one sample's shape and type unless they suit `tensor`. Axes of length 1 are free."""
    wanted = dtype_of(tensor)
    facts = (
        f"a sample is {dtype.name} of shape {list(shape)}, but the model takes {wanted.name} "
        f"of shape {list(tensor.shape)}"
    )
    if [size for size in shape if size != 1] != [size for size in tensor.shape if size != 1]:
        raise TflpackError(f"{facts}. Reshape the data; a data set has samples on its first axis.")
    takes_reals = tensor.is_quantized or wanted.kind == "f"
    if dtype.name != wanted.name and dtype.kind not in ("f" if takes_reals else "iu"):
        advice = f"Give {wanted.name} values" + ", or real ones as floats" * tensor.is_quantized
        raise TflpackError(f"{facts}. {advice}.")


def encode(samples: Array, tensor: Tensor) -> Array:
    """Return samples that passed `check_fit` as [samples, *shape], in the tensor's encoding."""
    samples, wanted = samples.reshape(len(samples), *tensor.shape), dtype_of(tensor)
    with np.errstate(all="ignore"):
        if samples.dtype.kind == "f" and wanted.kind != "f":
            if np.isnan(samples).any():
                raise TflpackError("it holds NaN, which cannot be quantized. Remove those samples.")
            return quantize(samples, tensor)
        stored = samples.astype(wanted, copy=False)
    if stored is not samples and wanted.kind != "f" and not np.array_equal(stored, samples):
        raise TflpackError(f"it has values that {wanted.name} cannot hold. Check the data.")
    return stored


def predictions(output: Array, tensor: Tensor) -> Array:
    """Return each sample's class: the largest score's, or for a lone score whether it passes 0.5.

    A lone integer with no quantization, as from ARG_MAX, is the class itself.
    """
    scores = output.reshape(len(output), tensor.count)
    if tensor.count != 1:
        return np.asarray(scores.argmax(1))
    if tensor.is_quantized:
        scores = (scores.astype(np.float64) - zero_point(tensor)) * scale(tensor)
    return (scores[:, 0] > 0.5 if scores.dtype.kind == "f" else scores[:, 0]).astype(np.int64)


def count_correct(output: Array, labels: Array, tensor: Tensor) -> int:
    is_class = tensor.count == 1 and not tensor.is_quantized and output.dtype.kind in "iu"
    classes = max(tensor.count, 2)
    if not is_class and len(labels) and labels.max() >= classes:
        raise TflpackError(
            f"the data has label {labels.max()}, but the model's first output tells {classes} "
            "classes apart. Number the labels from 0, or leave y out."
        )
    return int((predictions(output, tensor) == labels).sum())
