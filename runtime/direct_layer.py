"""The emulator's kernel for a direct layer: the firmware's C, after the Prepare that export has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..schema.direct_layers import ordinary_layer, strides
from ..schema.encoding import DECODE_TYPES
from ..schema.graph import Operator
from ..schema.tensor_types import Array
from .decoders import check_status
from .decoders._native import ffi, lib
from .kernels import Prepared, check_tensor
from .kernels.fixed_point import Multiplier
from .kernels.node import Node, scale, scales, zero_point


def layer_fields(operator: Operator) -> dict[str, Any]:
    """Return its `tflpack_cer_layer`. Mirrors targets/export/sources/tflpack_cer_layer_op.cc."""
    layer, weights, encoded = ordinary_layer(operator)
    node, (rows, *_, columns) = Node(layer), weights.shape
    source, output, is_dense = node.input(0), node.output, layer.kind == "FULLY_CONNECTED"
    check_tensor(source)
    multiplier = Multiplier(scale(source) * scales(weights).astype(np.float64) / scale(output))
    per_row = multiplier.shift.size > 1
    images, height, width = (source.count // columns, 1, 1) if is_dense else source.shape[:3]
    with np.errstate(over="ignore"):
        (down, across), (lowest, highest) = strides(layer), node.clamp_range()
    return {
        "stream": np.frombuffer(encoded.stream, np.uint8),
        "multipliers": multiplier.mantissa.astype(np.int32),
        "shifts": multiplier.shift.astype(np.int8),
        "stream_bytes": len(encoded.stream),
        "rows": rows,
        "columns": columns,
        "images": images,
        "height": height,
        "width": width,
        "stride_down": down,
        "stride_across": across,
        "type": DECODE_TYPES[encoded.codec],
        "per_row": per_row,
        "input_zero_point": zero_point(source),
        # TFLM's other kernels ignore it.
        "weight_zero_point": zero_point(weights) if is_dense and not per_row else 0,
        "output_zero_point": zero_point(output),
        "lowest": lowest,
        "highest": highest,
    }


def prepare_direct(operator: Operator) -> Prepared:
    # The dictionary keeps the buffers alive while C holds pointers to them.
    fields = {
        name: _pointer(value) if isinstance(value, np.ndarray) else value
        for name, value in layer_fields(operator).items()
    }
    status = lib.tflpack_cer_layer_check(ffi.new("tflpack_cer_layer *", fields))
    check_status(status, ordinary_layer(operator)[2].codec)

    def run(arrays: Sequence[Any]) -> list[Array]:
        samples, bias = arrays[0], arrays[2] if len(arrays) > 2 else None
        outputs = np.empty((len(samples), *operator.outputs[0].shape), np.int8)
        lib.tflpack_cer_layer_run(
            ffi.new("tflpack_cer_layer *", {**fields, "images": len(samples) * fields["images"]}),
            _pointer(samples),
            ffi.NULL if bias is None else _pointer(bias),
            _pointer(outputs),
        )
        return [outputs]

    return run


def _pointer(array: Array) -> Any:
    return ffi.from_buffer(f"{array.dtype.name}_t[]", np.require(array, requirements=["C", "A"]))
