"""Data files: a .npz with `x` (or `x0`, `x1`, ...) and optional labels `y`, or a bare .npy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..schema.errors import TflpackError, about
from ..schema.files import FilePath
from ..schema.graph import Tensor
from ..schema.tensor_types import Array
from .array_files import members, stored_array
from .samples import check_fit, encode

BATCH_BYTES = 8 << 20


@dataclass(frozen=True)
class Batch:
    inputs: list[Array]  # [samples, *shape] for each input, in its encoding.
    labels: Array | None


class Dataset:
    """A data file whose shapes and types have been checked against a model's inputs."""

    def __init__(self, path: FilePath, inputs: Sequence[Tensor]) -> None:
        self._path, self._inputs = path, inputs
        with about(str(path)):
            found = members(path)
            names = [f"x{index}" for index in range(len(inputs))]
            if len(inputs) == 1 and "x" in found:
                names = ["x"]
            if not names or not found.keys() >= set(names) or f"x{len(inputs)}" in found:
                raise TflpackError(
                    f"it holds {', '.join(found) or 'nothing'}, but the model has {len(inputs)} "
                    f"input(s). Save a .npz with {'x' if len(inputs) == 1 else ', '.join(names)} "
                    "and, for accuracy, labels y."
                )
            self.labelled = "y" in found
            self._arrays = {}
            for name in names + ["y"] * self.labelled:
                with about(name):
                    self._arrays[name] = stored_array(path, found[name])
            for name, tensor in zip(names, inputs, strict=True):
                with about(f"{name} of shape {list(self._arrays[name].shape)}"):
                    check_fit(self._arrays[name].shape[1:], self._arrays[name].dtype, tensor)
            counts = {name: array.shape[0] for name, array in self._arrays.items()}
            if len(set(counts.values())) > 1:
                listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
                raise TflpackError(
                    f"its arrays differ in length: {listed}. Give each a row a sample."
                )
            self.count = counts[names[0]]

    @property
    def sample_bytes(self) -> int:
        return max(1, sum(array.row_bytes for array in self._arrays.values()))

    def batches(self, size: int | None = None) -> Iterator[Batch]:
        """Yield the samples in order, `size` at a time, or else a few megabytes."""
        size = size or max(1, BATCH_BYTES // self.sample_bytes)
        with about(str(self._path)):
            for parts in zip(*(array.rows(size) for array in self._arrays.values()), strict=True):
                inputs = [encode(rows, t) for rows, t in zip(parts, self._inputs, strict=False)]
                yield Batch(inputs, _classes(parts[-1]) if self.labelled else None)

    def head(self, count: int) -> Batch:
        """Return the first `count` samples, or all if there are fewer."""
        return next(self.batches(count))


def _classes(labels: Array) -> Array:
    rows = labels.reshape(len(labels), -1)
    if rows.shape[1] > 1 and np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all():
        return np.asarray(rows.argmax(1))
    if rows.shape[1] > 1 or not ((rows >= 0) & (rows < 2**31) & (rows == np.floor(rows))).all():
        raise TflpackError(
            "y holds neither a class number from 0 nor a one-hot row for each sample. "
            "Give such labels, or leave y out."
        )
    return rows[:, 0].astype(np.int64)
