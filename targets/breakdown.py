"""An estimate's details: its operators one by one, and the buffers in its arena."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

from ..runtime.arena import ArenaPlan, Buffer, Region
from ..runtime.arena.build import align_up
from ..schema.containers import is_decode
from ..schema.graph import Model, Operator, describe
from .checks.findings import operator_places
from .costs.energy import energy_uj, operations_pj
from .costs.latency import ModelCost, milliseconds
from .profiles import Target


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
    calls: int  # In one inference. The figures below are for all of them.
    flash_read_bytes: int
    ram_read_bytes: int
    ram_written_bytes: int
    decoded_weights: int
    cycles: int
    latency_ms: float
    decode_ms: float  # The part of the latency that is decoding.
    energy_uj: float


@dataclass(frozen=True)
class Block:
    """A buffer that is reused in time, for drawing."""

    kind: str  # "activation", "decoded" or "scratch".
    label: str
    bank: int | None  # Which decompression region; None for the arena.
    offset: int
    size: int
    first: int  # In steps, both inclusive. Step 0 comes before the first operator.
    last: int


def operator_estimates(
    model: Model, plan: ArenaPlan, cost: ModelCost, target: Target
) -> Iterator[OperatorEstimate]:
    live = _live_bytes_by_step(plan)
    counted: set[int] = set()
    for subgraph, graph in enumerate(model.subgraphs):
        for index, operator in enumerate(graph.operators):
            # By identity: the reader gives one object for each place in the file.
            fresh = {id(data): len(data) for data in _stored(operator) if id(data) not in counted}
            counted.update(fresh)
            first, last = plan.steps.get(operator, (0, -1))
            scratch = [b for b in plan.scratch.get(operator, ()) if b.region is Region.HEAD]
            each, calls = cost.operators[operator], cost.calls[operator]
            work, decoding = each.work, each.decoding
            yield OperatorEstimate(
                subgraph,
                index,
                operator.name,
                macs=work.macs,
                flash_bytes=sum(fresh.values()),
                arena_bytes=max(live[first : last + 1], default=0),
                scratch_bytes=sum(align_up(buffer.size) for buffer in scratch),
                persistent_bytes=plan.operator_persistent_bytes[operator],
                calls=calls,
                flash_read_bytes=calls * (work.flash_read + decoding.flash_read),
                ram_read_bytes=calls * work.ram_read,
                ram_written_bytes=calls * (work.ram_written + decoding.ram_written),
                decoded_weights=calls * decoding.weights,
                cycles=round(calls * each.cycles),
                latency_ms=milliseconds(calls * each.cycles, target),
                decode_ms=milliseconds(calls * each.decode_cycles, target),
                energy_uj=calls * energy_uj(operations_pj(operator, each), each.cycles, target),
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


def arena_blocks(model: Model, plan: ArenaPlan) -> Iterator[Block]:
    places = operator_places(model)
    names = {
        tensor: describe(subgraph, index, tensor) for subgraph, index, tensor in model.tensors()
    }
    decoded = {tensor for operator in filter(is_decode, places) for tensor in operator.outputs}

    def kind_and_label(buffer: Buffer) -> tuple[str, str]:
        if buffer.tensor is None:
            assert buffer.operator is not None
            return "scratch", f"scratch of {places[buffer.operator]}"
        is_decoded = buffer.tensor in decoded or buffer.tensor.value_table
        return "decoded" if is_decoded else "activation", names[buffer.tensor]

    for buffer in plan.buffers:
        if buffer.region is not Region.TAIL and buffer.last >= 0:
            bank = buffer.bank if buffer.region is Region.ALTERNATE else None
            place = buffer.offset, buffer.size, max(buffer.first, 0), buffer.last
            yield Block(*kind_and_label(buffer), bank, *place)
