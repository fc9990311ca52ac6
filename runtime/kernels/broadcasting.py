"""Broadcasting of arrays whose first axis counts samples."""

from collections.abc import Sequence

import numpy as np

from ...schema.tensor_types import Array
from .node import Kernel, Node, malformed


def broadcast_shape(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    try:
        return tuple(np.broadcast_shapes(*shapes))
    except ValueError:
        listed = " and ".join(str(list(shape)) for shape in shapes)
        raise malformed(f"the shapes {listed} do not broadcast") from None


def with_rank(values: Array, rank: int) -> Array:
    """Give each sample `rank` axes, by putting axes of length 1 in front."""
    return values.reshape(len(values), *[1] * (rank + 1 - values.ndim), *values.shape[1:])


def elementwise(node: Node, count: int, function: Kernel) -> Kernel:
    """Return a kernel that applies `function` to the node's `count` inputs, aligned."""
    shapes = [node.input(position).shape for position in range(count)]
    shape = broadcast_shape(shapes)
    node.produces(shape)
    if all(len(each) == len(shape) for each in shapes):
        return lambda *inputs: function(*inputs[:count])
    return lambda *inputs: function(*(with_rank(each, len(shape)) for each in inputs[:count]))
