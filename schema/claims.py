"""The sizes that a model's shapes claim, held against the limits. A tiny file can claim any."""

import math
from contextlib import suppress

from . import limits
from .containers import is_decode
from .direct_layers import is_direct, ordinary_layer
from .errors import TflpackError, about
from .graph import Model, Tensor, describe


def check_claims(model: Model) -> None:
    """Bytes that several tensors share count for each, since each is worked on."""
    operators = [operator for graph in model.subgraphs for operator in graph.operators]
    decoded = {tensor for operator in filter(is_decode, operators) for tensor in operator.outputs}
    constants = sum(len(operator.custom_options or b"") for operator in operators)
    constants += sum(len(data) for _, data in model.metadata)
    constants += sum(map(len, model.unnamed_metadata))
    activations = 0
    for subgraph, index, tensor in model.tensors():
        is_computed = tensor.data is None and tensor not in decoded
        try:
            size = _claimed_bytes(tensor)
            (limits.ACTIVATION if is_computed else limits.CONSTANTS).check(size)
        except TflpackError:
            with about(describe(subgraph, index, tensor)):
                raise
        activations += size if is_computed else 0
        constants += 0 if is_computed else max(size, len(tensor.data or b""))
        constants += len(tensor.value_table.values) if tensor.value_table else 0
        if q := tensor.quantization:
            constants += q.scale.nbytes + q.zero_point.nbytes
    for operator in filter(is_direct, operators):
        with suppress(TflpackError):  # Whoever uses the layer says what is wrong with it.
            constants += _claimed_bytes(ordinary_layer(operator)[1])
    limits.CONSTANTS.check(constants)
    limits.ACTIVATIONS.check(activations)


def _claimed_bytes(tensor: Tensor) -> int:
    """An empty or unknown axis does not excuse the others: arrays are made without it too."""
    limits.AXES.check(len(tensor.shape))
    count = math.prod(abs(length) or 1 for length in tensor.shape)
    return (count * (tensor.type.bits or 8) + 7) // 8
