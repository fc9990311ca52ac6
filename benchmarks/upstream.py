"""Upstream's converter, from the tflite-micro wheel, and the binned models that it needs."""

import sys
from pathlib import Path

import numpy as np
import yaml

from tflpack.schema.encoding import channels_of
from tflpack.schema.graph import Model, Tensor
from tflpack.schema.operators import WEIGHTED_INPUTS

CONVERTER = (sys.executable, "-m", "tflite_micro.tensorflow.lite.micro.compression.compress")


def layer_weights(model: Model) -> dict[int, Tensor]:
    graph = model.subgraphs[0]
    indices = graph.tensor_indices()
    weights = [op.inputs[1] for op in graph.operators if op.kind in WEIGHTED_INPUTS]
    return {indices[tensor]: tensor for tensor in weights}


def round_to_grid(tensor: Tensor, bits: int) -> None:
    """Bin int8 weights crudely: enough for a benchmark of size and speed."""
    step = 256 >> bits
    tensor.data = (tensor.values() // step * step + step // 2).astype(np.int8).tobytes()


def write_spec(path: Path, weights: dict[int, Tensor], bits: int) -> None:
    """Tables follow the quantization, the only layout that upstream's files decode with."""
    entries = []
    for index, tensor in weights.items():
        axis = tensor.quantization.axis
        layout = (
            {"per_channel": {"axis": axis}}
            if channels_of(tensor).count > 1
            else {"per_tensor": None}
        )
        method = {"lut": {"index_bitwidth": bits, **layout}}
        entries.append({"subgraph": 0, "tensor": index, "compression": [method]})
    path.write_text(yaml.safe_dump({"tensors": entries}))
