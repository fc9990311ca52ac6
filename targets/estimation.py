"""`estimate`: what a model costs on a target."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from ..runtime.arena import ArenaPlan, Region
from ..runtime.arena.build import align_up
from ..runtime.execution import refusals
from ..schema.errors import about
from ..schema.graph import Model, Operator, describe_operator
from ..schema.source import ModelSource, graph_of, load
from .macs import inference_macs, operator_macs
from .profiles import DEFAULT_TARGET, find_target, plan_for
from .sizes import ByteSize, parse_size


@dataclass(frozen=True)
class ArenaEstimate:
    used_bytes: int  # What `arena_used_bytes()` returns.
    required_bytes: int  # The smallest 16-byte-aligned arena in which AllocateTensors succeeds.
    persistent_bytes: int
    non_persistent_bytes: int
    decompression_bytes: tuple[int, ...]  # The most that each alternate region holds at once.


@dataclass(frozen=True)
class OperatorEstimate:
    subgraph: int
    operator: int
    name: str
    macs: int
    flash_bytes: int  # The constants that no earlier operator reads.
    arena_bytes: int  # The tensors and scratch that are live while it runs.
    scratch_bytes: int  # Of those, its kernel's own.
    persistent_bytes: int  # Its options and its kernel's state.


@dataclass(frozen=True)
class Estimate:
    target: str
    ok: bool  # Whether every budget is met.
    problems: tuple[str, ...]
    flash_bytes: int  # The model file, without TFLM's code.
    arena: ArenaEstimate
    macs: int
    operators: tuple[OperatorEstimate, ...]
    warnings: tuple[str, ...]


def estimate(
    model: ModelSource,
    *,
    target: str = DEFAULT_TARGET,
    decompression_memory: ByteSize | Sequence[ByteSize] = (),
    max_flash: ByteSize | None = None,
    max_arena: ByteSize | None = None,
) -> Estimate:
    """Work out a plain or compressed model's flash, arena and MACs, and hold them to budgets.

    `decompression_memory` gives the sizes of alternate regions. `max_arena` bounds the required
    bytes. A missed budget is reported in `problems`, not raised.
    """
    profile = find_target(target)
    if isinstance(decompression_memory, str) or not isinstance(decompression_memory, Sequence):
        decompression_memory = [decompression_memory]
    banks = [parse_size(size, "the decompression memory") for size in decompression_memory]
    loaded = load(model)
    graph = graph_of(loaded)
    with about(loaded.name):
        plan = plan_for(graph, profile, banks)
        operators, macs = tuple(_operators(graph, plan)), inference_macs(graph)
    problems = (
        *_over_budget("flash", len(loaded.data), max_flash),
        *_over_budget("arena", plan.required_bytes, max_arena),
    )
    return Estimate(
        target=profile.name,
        ok=not problems,
        problems=problems,
        flash_bytes=len(loaded.data),
        arena=_arena(plan, len(banks)),
        macs=macs,
        operators=operators,
        warnings=tuple(_warnings(graph, plan)),
    )


def _over_budget(what: str, size: int, budget: ByteSize | None) -> Iterator[str]:
    if budget is not None and size > (limit := parse_size(budget, f"the {what} budget")):
        yield f"{what} needs {size:,} bytes, {size - limit:,} more than the budget of {limit:,}."


def _arena(plan: ArenaPlan, banks: int) -> ArenaEstimate:
    filled = [0] * banks
    for buffer in plan.buffers:
        if buffer.region is Region.ALTERNATE:
            filled[buffer.bank] = max(filled[buffer.bank], buffer.offset + buffer.size)
    return ArenaEstimate(
        plan.used_bytes,
        plan.required_bytes,
        plan.persistent_bytes,
        plan.non_persistent_bytes,
        tuple(filled),
    )


def _operators(model: Model, plan: ArenaPlan) -> Iterator[OperatorEstimate]:
    live = _live_bytes_by_step(plan)
    counted: set[int] = set()
    for subgraph, graph in enumerate(model.subgraphs):
        for index, operator in enumerate(graph.operators):
            # By identity: the reader gives one object for each place in the file.
            fresh = {id(data): len(data) for data in _stored(operator) if id(data) not in counted}
            counted.update(fresh)
            first, last = plan.steps.get(operator, (0, -1))
            scratch = [b for b in plan.scratch.get(operator, ()) if b.region is Region.HEAD]
            yield OperatorEstimate(
                subgraph,
                index,
                operator.name,
                macs=operator_macs(operator),
                flash_bytes=sum(fresh.values()),
                arena_bytes=max(live[first : last + 1], default=0),
                scratch_bytes=sum(align_up(buffer.size) for buffer in scratch),
                persistent_bytes=plan.operator_persistent_bytes[operator],
            )


def _stored(operator: Operator) -> Iterator[bytes]:
    for tensor in filter(None, operator.inputs):
        if tensor.data:
            yield tensor.data
        if tensor.value_table:
            yield tensor.value_table.values


def _live_bytes_by_step(plan: ArenaPlan) -> list[int]:
    in_head = [buffer for buffer in plan.buffers if buffer.region is Region.HEAD]
    changes = [0] * (max((buffer.last for buffer in in_head), default=0) + 2)
    for buffer in in_head:
        changes[max(buffer.first, 0)] += align_up(buffer.size)
        changes[buffer.last + 1] -= align_up(buffer.size)
    # An offline plan may put one live tensor inside another.
    return [min(size, plan.non_persistent_bytes) for size in accumulate(changes)]


def _warnings(model: Model, plan: ArenaPlan) -> Iterator[str]:
    for subgraph, index, fault in refusals(model)[:1]:
        where = describe_operator(subgraph, index, model.subgraphs[subgraph].operators[index])
        yield f"TFLM would not run this model; `tflpack verify` lists why. {where}: {fault}"
    if plan.unknown_operators:
        yield (
            f"TFLM does not come with {', '.join(plan.unknown_operators)}. The figures count "
            "their tensors, but leave out their kernels' own memory and MACs."
        )
    names = {operator.name for graph in model.subgraphs for operator in graph.operators}
    if "WHILE" in names:
        yield "the MACs count one round of each WHILE loop."
    if "ethos-u" in names:
        yield "the MACs leave out what runs on the Ethos-U."
