"""The firmware's kernel for a direct layer must give what TFLM's gives for the ordinary one."""

from collections.abc import Iterator

import numpy as np

from ...runtime import kernels
from ...runtime.direct_layer import prepare_direct
from ...schema.containers import direct_pairs
from ...schema.errors import TflpackError
from ...schema.graph import Model, Operator
from .findings import Findings, operator_places

_SAMPLES = 5  # Enough for the kernel to take positions both together and alone.


def check_direct_kernels(model: Model, plain: Model, findings: Findings) -> None:
    """`plain` is `model` decoded, and TFLM refuses none of its operators."""
    places = operator_places(model)
    for direct, ordinary in direct_pairs(model, plain):
        findings.problems += (f"{places[direct]}: {fault}" for fault in _faults(direct, ordinary))


def _faults(direct: Operator, ordinary: Operator) -> Iterator[str]:
    rng, (source, _, *bias) = np.random.default_rng(0), ordinary.inputs
    assert source is not None
    arrays = [rng.integers(-128, 128, (_SAMPLES, *source.shape), np.int8), None]
    for tensor in filter(None, bias):
        arrays.append(tensor.values()[None] if tensor.data else np.zeros((1, tensor.count), "i4"))
    arrays += [None] * (len(ordinary.inputs) - len(arrays))
    try:
        [ours], [theirs] = prepare_direct(direct)(arrays), kernels.prepare(ordinary)(arrays)
    except TflpackError as error:
        yield str(error)
        return
    if not np.array_equal(ours, theirs):
        yield (
            f"it does not compute what {ordinary.kind} does. This is a fault in tflpack: please "
            "report it, and try another --codec meanwhile."
        )
