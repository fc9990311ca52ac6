"""The samples that a model is checked on."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...runtime.datasets import BATCH_BYTES, Batch, Dataset
from ...runtime.kernels.node import dtype_of
from ...schema.graph import Model, Tensor
from ...schema.tensor_types import Array
from ..macs import inference_macs
from .matching import encoding_of

_MAX_HEAD = 32
_HEAD_MACS = 500_000_000  # About a second of the real interpreter.
_HEAD_BYTES = 64 << 20


class Samples:
    """The user's data or seeded inputs. The costly checks take only the first few, the head."""

    def __init__(self, plain: Model, dataset: Dataset | None) -> None:
        main = plain.subgraphs[0]
        computed = sum(tensor.dense_bytes for tensor in main.tensors if not tensor.is_constant)
        affordable = _HEAD_MACS // max(inference_macs(plain), 1), _HEAD_BYTES // max(computed, 1)
        count = max(1, min(_MAX_HEAD, *affordable))
        self._dataset, self.seeded = dataset, dataset is None
        self._output_bytes = sum(tensor.dense_bytes for tensor in main.outputs)
        self.head = dataset.head(count) if dataset else _seeded(main.inputs, count)
        self.head_count = len(self.head.inputs[0]) if main.inputs else 1

    def batches(self) -> Iterator[Batch]:
        if self._dataset is None:
            return iter([self.head])
        sample_bytes = self._dataset.sample_bytes + self._output_bytes
        return self._dataset.batches(max(1, BATCH_BYTES // sample_bytes))


def _seeded(inputs: Sequence[Tensor], count: int) -> Batch:
    rng = np.random.default_rng(0)
    return Batch([_noise(tensor, count, rng) for tensor in inputs], None)


def _noise(tensor: Tensor, count: int, rng: np.random.Generator) -> Array:
    """Samples go from loud to quiet, since loud noise alone saturates most layers."""
    dtype, shape = dtype_of(tensor), (count, *tensor.shape)
    if dtype.kind == "b" or (dtype.kind in "iu" and dtype.itemsize > 2 and not tensor.is_quantized):
        return rng.integers(0, 2, shape).astype(dtype)  # These may be indices or loop counts.
    loudness = np.geomspace(1, 1 / 32, count).reshape(count, *[1] * len(tensor.shape))
    if dtype.kind not in "iu":
        return np.asarray(rng.standard_normal(shape) * loudness, dtype)
    low, high = max(np.iinfo(dtype).min, -(2**31)), min(np.iinfo(dtype).max, 2**31 - 1)
    centre = np.clip(encoding_of(tensor)[1], low, high)
    return np.asarray(np.rint(centre + (rng.uniform(low, high, shape) - centre) * loudness), dtype)
