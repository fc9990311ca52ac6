"""Which constants can be compressed at all, and why the others cannot."""

from dataclasses import dataclass

from ..runtime.decoders import ELEMENT_TYPES
from ..schema import operators
from ..schema.graph import Model, Operator, Tensor
from ..targets.obstacles import decode_obstacle
from ..targets.profiles import Target

Uses = list[tuple[Operator, int]]


@dataclass(frozen=True)
class Obstacle:
    reason: str
    certain: bool = True  # If not, it may well work, and a spec that names the tensor is obeyed.


def find_obstacles(model: Model, container: str, target: Target) -> dict[Tensor, Obstacle]:
    """Return an entry for every tensor that is not safe to compress."""
    obstacles, pinned = {}, model.pinned_tensors()
    for graph in model.subgraphs:
        for tensor, uses in graph.consumers().items():
            reason = _own_obstacle(tensor, tensor in pinned, uses)
            if (
                obstacle := Obstacle(reason)
                if reason
                else _use_obstacle(tensor, uses, container, target)
            ):
                obstacles[tensor] = obstacle
    return obstacles


def _own_obstacle(tensor: Tensor, is_pinned: bool, uses: Uses) -> str | None:
    if tensor.data is None or tensor.is_variable:
        return "it is not a constant"
    if is_pinned:
        return "it is also an input or output"
    if not uses:
        return "no operator reads it"
    if tensor.sparsity is not None:
        return "it is stored in a sparse format"
    if not any(tensor.type in types for types in ELEMENT_TYPES.values()):
        return f"no decoder produces {tensor.type.name}"
    if len(tensor.data) != tensor.dense_bytes:
        return "its buffer is larger than its shape"
    return None


def _use_obstacle(tensor: Tensor, uses: Uses, container: str, target: Target) -> Obstacle | None:
    doubt = None
    per_channel = tensor.quantization is not None and tensor.quantization.scale.size > 1
    for operator, position in uses:
        use = f"input {position} of {operator.name}"
        if operators.must_stay_constant(operator, position):
            return Obstacle(f"{use} must stay constant")
        if reason := decode_obstacle(target, container, operator, position):
            return Obstacle(reason)
        if container == "metadata":
            if not operators.decodes_value_table(operator, position):
                return Obstacle(f"the metadata container is not decoded for {use}")
            if per_channel and operator.kind not in operators.WEIGHTED_INPUTS:
                return Obstacle(f"the metadata container has no per-channel tables for {use}")
        elif not operators.accepts_decoded_input(operator, position):
            doubt = Obstacle(f"{use} may be read before it is decoded", certain=False)
    return doubt
