"""TFLM's reference kernels, for many samples at once.

`prepare` checks an operator as TFLM's Prepare does, and returns a function that runs it. Kernels
are cached by all that they depend on, so a model that differs from the last in one layer, or a
copy of it, costs next to nothing to prepare.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...schema import limits
from ...schema.graph import Operator, Tensor
from ...schema.layouts import Record
from ...schema.tensor_types import Array
from . import arithmetic, linear, movement, normalization, recurrent, reduction, spatial, unary
from .node import Builder, NeedsValuesError, Node, refused, require
from .vectorized import instruction_set

# Maps an array for each input to an array for each output; see `node.Kernel`.
Prepared = Callable[[Sequence[Any]], list[Array]]

BUILDERS: dict[str, Builder] = {
    kind: builder
    for part in (arithmetic, linear, movement, normalization, recurrent, reduction, spatial, unary)
    for kind, builder in part.BUILDERS.items()
}
STREAMING = frozenset(recurrent.BUILDERS)
_MAX_RANK = 8


def check_tensor(tensor: Tensor) -> None:
    shape = tensor.shape
    require(
        len(shape) <= _MAX_RANK
        and min(shape, default=0) >= 0
        and max(tensor.dense_bytes, *shape, 0) <= limits.CONSTANTS.most,
        f"a tensor has the shape {list(shape)}",
    )
    if tensor.sparsity is not None:
        raise refused("a tensor is stored sparse")


def prepare(operator: Operator) -> Prepared:
    inputs = tuple(tensor and _traits(tensor) for tensor in operator.inputs)
    outputs = tuple(map(_traits, operator.outputs))
    return _prepare(operator.kind, operator.options, inputs, outputs, instruction_set())


_TRAITS = "shape", "type", "data", "quantization", "is_variable", "sparsity", "value_table"


def _traits(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(getattr(tensor, name) for name in _TRAITS)


@lru_cache(maxsize=256)
def _prepare(
    kind: str,
    options: Record | None,
    inputs: tuple[Any, ...],
    outputs: tuple[Any, ...],
    _instruction_set: object,
) -> Prepared:
    def rebuilt(traits: tuple[Any, ...]) -> Tensor:
        tensor = Tensor(**dict(zip(_TRAITS, traits, strict=True)))
        check_tensor(tensor)
        return tensor

    operator = Operator(
        kind, [each and rebuilt(each) for each in inputs], list(map(rebuilt, outputs)), options
    )
    try:
        with np.errstate(all="ignore"):
            kernel = BUILDERS[kind](Node(operator))
    except NeedsValuesError as needed:
        return _prepared_at_run_time(operator, needed.position)
    shapes = [(-1 if tensor.count else 1, *tensor.shape) for tensor in operator.outputs]

    def run(arrays: Sequence[Any]) -> list[Array]:
        results = kernel(*arrays)
        if not isinstance(results, list):
            return [results.reshape(shapes[0])]
        return [result.reshape(shape) for result, shape in zip(results, shapes, strict=True)]

    return run


def _prepared_at_run_time(operator: Operator, position: int) -> Prepared:
    """Build the kernel around whatever an input holds, as for weights that are decoded."""
    tensor = Node(operator).input(position)

    def run(arrays: Sequence[Any]) -> list[Array]:
        values = arrays[position]
        if len(values) > 1:
            samples = [
                run([a if a is None or len(a) == 1 else a[at : at + 1] for a in arrays])
                for at in range(len(values))
            ]
            return [np.concatenate(parts) for parts in zip(*samples, strict=True)]
        inputs = list(operator.inputs)
        inputs[position] = replace(
            tensor, data=values.tobytes(), is_variable=False, value_table=None
        )
        return prepare(replace(operator, inputs=inputs))(arrays)

    return run
