"""The arena must be plannable, and an offline plan must keep live tensors apart."""

from collections.abc import Iterator

from ...runtime.arena import ArenaPlan, Buffer, Region, plan_arena
from ...runtime.arena.build import element_bytes
from ...schema.errors import TflpackError
from ...schema.graph import Model, Tensor, describe
from .findings import Findings

# These give the right result when their output lies exactly on their input.
_IN_PLACE = frozenset(
    {
        *("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "ADD", "SUB", "MUL", "QUANTIZE"),
        *("RELU", "RELU6", "LEAKY_RELU", "HARD_SWISH", "LOGISTIC", "TANH"),
    }
)
_ALIASING = frozenset({"RESHAPE", "SQUEEZE", "EXPAND_DIMS"})


def check_memory_plan(model: Model, findings: Findings) -> None:
    try:
        plan = plan_arena(model)
    except TflpackError as error:
        findings.problems.append(str(error))
        return
    # Vela lays the NPU's tensors inside one scratch tensor on purpose.
    if not any(operator.name == "ethos-u" for operator in plan.steps):
        findings.problems += (
            f"OfflineMemoryAllocation {fault}. Plan the model again, or remove that entry."
            for fault in _offline_faults(model, plan)
        )


def _offline_faults(model: Model, plan: ArenaPlan) -> Iterator[str]:
    placed = [
        (buffer, tensor, describe(subgraph, index, tensor))
        for subgraph, index, tensor in model.tensors()
        if tensor.offline_offset is not None
        and (buffer := plan.tensors.get(tensor))
        and buffer.region is Region.HEAD
    ]
    producers = {tensor: operator for operator in plan.steps for tensor in operator.outputs}

    def may_share(earlier: Buffer, later: Buffer, tensor: Tensor) -> bool:
        operator = producers.get(tensor)
        if operator is None or (earlier.offset, earlier.size) != (later.offset, later.size):
            return False
        unchanged = operator.kind in _ALIASING
        replaces = operator.kind in _IN_PLACE and earlier.last == later.first
        return earlier.tensor in operator.inputs and (unchanged or replaces)

    live: list[tuple[Buffer, str]] = []
    for buffer, tensor, name in sorted(placed, key=lambda each: each[0].first):
        if buffer.offset % min(element_bytes(tensor), 4):
            yield f"puts {name} at the unaligned offset {buffer.offset}"
        live = [each for each in live if each[0].last >= buffer.first]
        for other, other_name in live:
            meet = other.offset < buffer.offset + buffer.size
            meet = meet and buffer.offset < other.offset + other.size
            if meet and buffer.last >= 0 and not may_share(other, buffer, tensor):
                yield f"lays {name} over {other_name} while both are in use"
                break
        live.append((buffer, name))
