"""Where in a .tflite file its constants and its quantization vectors lie."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import tflite

from ...schema.graph import Model, Tensor
from ...schema.tensor_types import Array


@dataclass(frozen=True)
class Constant:
    start: int
    subgraph: int
    index: int
    tensor: Tensor


def find_constants(file: bytes, model: Model) -> Iterator[Constant]:
    """Yield every tensor that has bytes. `model` is the graph read from `file`."""
    root, whole = tflite.Model.GetRootAs(file), np.frombuffer(file, np.uint8)
    for subgraph, index, tensor in model.tensors():
        if tensor.data is not None:
            buffer = root.Buffers(root.Subgraphs(subgraph).Tensors(index).Buffer())
            outside = buffer.Offset() > 1 and buffer.Size() > 0
            start = buffer.Offset() if outside else _start(buffer.DataAsNumpy(), whole)
            yield Constant(start, subgraph, index, tensor)


def find_scales(file: bytes, model: Model) -> Iterator[tuple[int, Array]]:
    """Yield the start and the values of every vector of scales, minimums or maximums."""
    root, whole = tflite.Model.GetRootAs(file), np.frombuffer(file, np.uint8)
    for subgraph, index, tensor in model.tensors():
        if tensor.quantization is not None:
            table = root.Subgraphs(subgraph).Tensors(index).Quantization()
            for vector in (table.ScaleAsNumpy(), table.MinAsNumpy(), table.MaxAsNumpy()):
                if isinstance(vector, np.ndarray) and vector.size:
                    yield _start(vector, whole), vector


def _start(view: Any, whole: Array) -> int:
    """The generated accessors give views of the file, but not their positions."""
    return int(view.ctypes.data - whole.ctypes.data)
