"""`estimate`: what a model costs on a target."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ..runtime.arena import Allocations, ArenaPlan, Region
from ..runtime.execution import refusals
from ..runtime.expand import expand
from ..schema.containers import container_of, is_decode
from ..schema.errors import TflpackError, about
from ..schema.files import FilePath
from ..schema.flash_usage import FlashUsage, flash_usage
from ..schema.graph import Model, describe_operator
from ..schema.source import LoadedModel, ModelSource, graph_of, load
from ..schema.writer import write_model
from .breakdown import Block, OperatorEstimate, arena_blocks, operator_estimates
from .checks.findings import Findings
from .costs.energy import energy_basis
from .costs.latency import ModelCost, cycle_range, fitted_share, milliseconds, model_cost
from .costs.work import is_costed
from .macs import inference_macs
from .obstacles import check_target
from .profiles import DEFAULT_TARGET, Target, find_target, plan_for, recommended_arena_bytes
from .sizes import ByteSize, parse_size, parse_sizes


@dataclass(frozen=True)
class ArenaEstimate:
    used_bytes: int  # What `arena_used_bytes()` returns.
    required_bytes: int  # The smallest 16-byte-aligned arena in which AllocateTensors succeeds.
    recommended_bytes: int  # With room for what other versions of TFLM are known to add.
    persistent_bytes: int
    non_persistent_bytes: int
    decompression_bytes: tuple[int, ...]  # The most that each alternate region holds at once.
    allocations: Allocations
    basis: str
    blocks: tuple[Block, ...] = field(repr=False)


@dataclass(frozen=True)
class LatencyRange:
    low_ms: float
    high_ms: float
    basis: str  # "calibrated" or "data sheet".
    evidence: str
    fitted_share: float  # Of the cycles, how many are priced by fitted figures.


@dataclass(frozen=True)
class Estimate:
    target: str
    ok: bool  # Whether every budget is met, and it would run on a target that was named.
    problems: tuple[str, ...]
    flash_bytes: int  # The model file, without TFLM's code.
    flash: FlashUsage
    flash_before: FlashUsage | None  # Of the original, or else of this file once decoded.
    arena: ArenaEstimate
    macs: int
    clock_mhz: float
    cycles: int
    latency_ms: float
    decode_ms: float  # The part of the latency that is decoding.
    latency: LatencyRange
    energy_uj: float
    energy_basis: str
    accuracy_drop: float | None  # In percentage points, if there was a budget for it.
    operators: tuple[OperatorEstimate, ...]
    warnings: tuple[str, ...]


def estimate(
    model: ModelSource,
    *,
    target: FilePath | None = None,
    decompression_memory: ByteSize | Sequence[ByteSize] = (),
    original: ModelSource | None = None,
    data: FilePath | None = None,
    max_flash: ByteSize | None = None,
    max_arena: ByteSize | None = None,
    max_latency_ms: float | None = None,
    max_accuracy_drop: float | None = None,
) -> Estimate:
    """Work out a plain or compressed model's memory, time and energy, and hold them to budgets.

    `target` is a built-in name or a TOML file; the default is generic32. `decompression_memory`
    gives the sizes of alternate regions. `max_arena` bounds the required bytes.
    `max_accuracy_drop`, in percentage points, needs the `original` and labelled `data`.
    A missed budget is reported in `problems`, not raised.
    """
    profile = find_target(DEFAULT_TARGET if target is None else target)
    banks = parse_sizes(decompression_memory, "the decompression memory")
    _check_limit("--max-latency-ms", max_latency_ms)
    _check_limit("--max-accuracy-drop", max_accuracy_drop)
    loaded, before = load(model), None if original is None else load(original)
    graph, findings = graph_of(loaded), Findings()
    with about(loaded.name):
        plan = plan_for(graph, profile, banks)
        cost = model_cost(graph, profile)
        operators = tuple(operator_estimates(graph, plan, cost, profile))
        flash_before = _flash_before(graph, before)
    (findings.warnings if target is None else findings.problems).extend(_refusal(graph))
    check_target(graph, None if target is None else profile, findings)
    findings.warnings += _gaps(graph, plan)

    latency_ms, latency = milliseconds(cost.cycles, profile), _latency_range(cost, profile)
    findings.problems += _over_budget("flash", len(loaded.data), max_flash)
    findings.problems += _over_budget("arena", plan.required_bytes, max_arena)
    arena = _arena(graph, plan, profile, len(banks))
    if max_arena is not None and arena.required_bytes <= parse_size(max_arena, "it"):
        for excess in _over_budget("arena", arena.recommended_bytes, max_arena):
            findings.warnings.append(f"to suit other versions of TFLM, the {excess}")
    if max_latency_ms is not None:
        _check_latency(latency_ms, latency, max_latency_ms, findings)
    drop = _check_accuracy(loaded, before, data, max_accuracy_drop, findings)
    return Estimate(
        target=profile.name,
        ok=not findings.problems,
        problems=tuple(findings.problems),
        flash_bytes=len(loaded.data),
        flash=flash_usage(loaded.data, graph),
        flash_before=flash_before,
        arena=arena,
        macs=inference_macs(graph),
        clock_mhz=profile["clock_mhz"],
        cycles=round(cost.cycles),
        latency_ms=latency_ms,
        decode_ms=milliseconds(cost.decode_cycles, profile),
        latency=latency,
        energy_uj=sum(each.energy_uj for each in operators),
        energy_basis=energy_basis(profile),
        accuracy_drop=drop,
        operators=operators,
        warnings=tuple(findings.warnings),
    )


def _flash_before(model: Model, original: LoadedModel | None) -> FlashUsage | None:
    if original is None and container_of(model):
        original = load(write_model(expand(model).model))
    return flash_usage(original.data, graph_of(original)) if original else None


def _arena(model: Model, plan: ArenaPlan, target: Target, banks: int) -> ArenaEstimate:
    filled = [0] * banks
    for buffer in plan.buffers:
        if buffer.region is Region.ALTERNATE:
            filled[buffer.bank] = max(filled[buffer.bank], buffer.offset + buffer.size)
    library, recommended = target.library, recommended_arena_bytes(plan, target)
    basis = f"TFLM's allocation, replayed with {library.title}."
    if library.buffers:
        doubt = library.arena_doubt and f"; {library.arena_doubt}"
        basis += f" Its buffers are read from its source, not measured{doubt}."
    if recommended > plan.required_bytes:
        basis += " Other versions of TFLM need a little more, so allocate the recommended size."
    return ArenaEstimate(
        plan.used_bytes,
        plan.required_bytes,
        recommended,
        plan.persistent_bytes,
        plan.non_persistent_bytes,
        tuple(filled),
        plan.allocations,
        basis,
        tuple(arena_blocks(model, plan)),
    )


def _latency_range(cost: ModelCost, target: Target) -> LatencyRange:
    units = cost.units
    low, high = (milliseconds(cycles, target) for cycles in cycle_range(units, target))
    evidence, clock = target.evidence, target.figures["clock_mhz"]
    if clock.origin == "assumed":
        evidence += f" The clock of {clock.value:g} MHz is an assumption."
    return LatencyRange(low, high, target.basis, evidence, fitted_share(units, target))


def _check_limit(flag: str, limit: float | None) -> None:
    if limit is not None and not (isinstance(limit, int | float) and 0 <= limit < math.inf):
        raise TflpackError(f"{flag} is {limit!r}. Give a number, 0 or more.")


def _over_budget(what: str, size: int, budget: ByteSize | None) -> Iterator[str]:
    if budget is not None and size > (limit := parse_size(budget, f"the {what} budget")):
        yield f"{what} needs {size:,} bytes, {size - limit:,} more than the budget of {limit:,}."


def _check_latency(ms: float, latency: LatencyRange, budget: float, findings: Findings) -> None:
    if ms > budget:
        findings.problems.append(
            f"latency is {ms:,.3f} ms, {ms - budget:,.3f} more than the budget of {budget:g}."
        )
    elif latency.high_ms > budget:
        findings.warnings.append(
            f"the latency budget of {budget:g} ms is met, but its range reaches "
            f"{latency.high_ms:,.3f} ms. Narrow it with `tflpack calibrate`."
        )


def _check_accuracy(
    model: LoadedModel,
    original: LoadedModel | None,
    data: FilePath | None,
    budget: float | None,
    findings: Findings,
) -> float | None:
    if budget is None and data is None:
        return None
    if original is None or data is None:
        raise TflpackError("the accuracy drop needs both --original and labelled --data.")
    from .verification import verify

    found = verify(model, original=original, data=data, lossy=True)
    if found.accuracy is None or not found.comparison or found.comparison.original_accuracy is None:
        reason = found.problems[0] if found.problems else f"{data} must have labels, as `y`."
        raise TflpackError(f"the accuracy cannot be measured: {reason}")
    drop = round(100 * (found.comparison.original_accuracy - found.accuracy), 9)
    if budget is not None and drop > budget:
        findings.problems.append(
            f"accuracy drops by {drop:.2f} points, more than the budget of {budget:g}."
        )
    return drop


def _refusal(model: Model) -> Iterator[str]:
    for subgraph, index, fault in refusals(model)[:1]:
        where = describe_operator(subgraph, index, model.subgraphs[subgraph].operators[index])
        yield f"TFLM would not run this model; `tflpack verify` lists why. {where}: {fault}"


def _gaps(model: Model, plan: ArenaPlan) -> Iterator[str]:
    if plan.unknown_operators:
        yield (
            f"TFLM does not come with {', '.join(plan.unknown_operators)}. The figures count "
            "their tensors, but leave out their kernels' own memory and MACs."
        )
    operators = [operator for graph in model.subgraphs for operator in graph.operators]
    if any(operator.kind == "WHILE" for operator in operators):
        yield "the MACs, latency and energy count one round of each WHILE loop."
    if names := {op.name: None for op in operators if not is_costed(op) and not is_decode(op)}:
        yield (
            f"the MACs, latency and energy leave out what {', '.join(names)} compute, so the "
            "range does not hold."
        )
