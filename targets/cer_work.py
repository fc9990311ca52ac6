"""The kinds of work in decoding a cer or cser stream, and in running a direct layer on one."""

from functools import lru_cache

import numpy as np

from ..runtime.decoders import decode
from ..schema.cer import Opening
from ..schema.direct_layers import ordinary_layer
from ..schema.encoding import Encoded
from ..schema.graph import Operator, Tensor
from ..schema.tensor_types import TensorType

_LANES = 4  # As in tflpack_cer_layer.c.


def decoding_work(encoded: Encoded, tensor: Tensor) -> dict[str, int]:
    work = _walk(encoded, tensor.count, tensor.type)
    size = tensor.dense_bytes // max(tensor.count, 1)
    return {
        **work,
        "filled_byte": tensor.dense_bytes,
        "wide_element": work["column"] * (size > 1),
        "wide_element_byte": work["column"] * size * (size > 1),
    }


def layer_work(operator: Operator) -> dict[str, int]:
    _, weights, encoded = ordinary_layer(operator)
    walk, outputs = _walk(encoded, weights.count, weights.type), operator.outputs[0].count
    positions = outputs // weights.shape[0]
    together, alone = divmod(positions, _LANES)
    has_offset = encoded.stream[Opening.SIZE] != 0
    return {
        "call": 1,
        "position": positions,
        "output": outputs,
        "summed_input": positions * weights.shape[-1] * has_offset,
        "named_group": (together + alone) * walk["group"] * (encoded.codec == "cser"),
        **{kind: alone * units for kind, units in walk.items()},
        **{f"shared_{kind}": together * units for kind, units in walk.items()},
    }


def gathers_and_products(operator: Operator) -> tuple[int, int]:
    """Return the inputs that a direct layer loads and adds up, and the sums that it multiplies."""
    work = layer_work(operator)
    gathers, products = (
        work[kind] + _LANES * work[f"shared_{kind}"] for kind in ("column", "filled_group")
    )
    return gathers + work["summed_input"], products


def stream_passes(operator: Operator) -> int:
    """Return how often a direct layer reads its whole stream."""
    result = operator.outputs[0]
    return sum(divmod(result.count // result.shape[-1], _LANES))


@lru_cache(maxsize=1024)
def _walk(encoded: Encoded, count: int, element_type: TensorType) -> dict[str, int]:
    """Count what one pass over the stream meets."""
    opening, tensor = Opening.unpack(encoded.stream), Tensor((count,), element_type)
    size = (element_type.bits or 8) // 8
    values = np.frombuffer(decode(encoded, tensor), f"<u{size}").reshape(-1, opening.columns)
    values = np.sort(values, axis=1)
    listed = values != np.frombuffer(encoded.stream, values.dtype, 1, Opening.SIZE)
    columns = int(np.count_nonzero(listed))
    listed[:, 1:] &= values[:, 1:] != values[:, :-1]
    others = (
        Opening.SIZE + opening.value_count * size + len(values) + columns * opening.column_bytes
    )
    groups = (len(encoded.stream) - others) // (opening.length_bytes + (encoded.codec == "cser"))
    return {
        "row": len(values),
        "group": groups,
        "long_group": groups * (opening.length_bytes > 1),
        "filled_group": int(np.count_nonzero(listed)),
        "column": columns,
        "wide_column": columns * (opening.column_bytes > 1),
    }
