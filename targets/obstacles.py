"""Which compressed tensors a target's kernels cannot take. Reasons have no full stop."""

from collections import defaultdict
from collections.abc import Iterator

from ..runtime.arena.build import scale_count
from ..schema.containers import is_decode
from ..schema.graph import Model, Operator
from ..schema.operators import decodes_value_table
from .backends.cmsis_nn import sums_at_every_invoke
from .checks.findings import Findings, operator_places
from .profiles import Target, built_in_targets


def container_obstacle(target: Target, container: str) -> str | None:
    """Return why nothing can be compressed in `container` on this target."""
    return target.library.unusable_containers.get(container)


def decode_obstacle(
    target: Target, container: str, operator: Operator, position: int
) -> str | None:
    """Return why this input must stay plain on this target, beyond TFLM's own rules."""
    if container == "decode" and position in target.library.read_in_prepare.get(operator.kind, ()):
        return (
            f"{target.library.title} reads the weights of {operator.kind} in Prepare, before a "
            "decode operator has made them"
        )
    return container_obstacle(target, container)


def breaks_on(model: Model) -> list[str]:
    """Return a sentence for each way in which a raw graph's compression breaks built-in targets."""
    inputs = list(compressed_inputs(model))
    names: dict[str, list[str]] = defaultdict(list)
    for target in built_in_targets() if inputs else ():
        for reason in dict.fromkeys(decode_obstacle(target, *each) for each in inputs):
            if reason:
                names[reason].append(target.name)
    return [f"it will not run on {', '.join(each)}: {reason}." for reason, each in names.items()]


def check_target(model: Model, target: Target | None, findings: Findings) -> None:
    """Hold a raw graph to a named target, or else warn of those that it would break on."""
    if target:
        check_backend(model, target, findings)
    else:
        findings.warnings += breaks_on(model)


def check_backend(model: Model, target: Target, findings: Findings) -> None:
    """Report what would go wrong with a raw graph on this target's kernels alone."""
    places, library = operator_places(model), target.library
    faults: dict[str, dict[Operator, None]] = defaultdict(dict)
    for container, operator, position in compressed_inputs(model):
        if reason := decode_obstacle(target, container, operator, position):
            faults[f"{reason}. Compress the original with --target {target.name}"][operator] = None
    dense = [op for op in places if op.kind == "FULLY_CONNECTED" and op.outputs and op.input(1)]
    for operator in dense:
        weights = operator.inputs[1]
        if not library.per_channel_dense and weights and scale_count(weights) > 1:
            faults[
                "the Xtensa FULLY_CONNECTED kernels take one scale for all channels, and would "
                "give wrong outputs. Convert the model with per-tensor dense layers"
            ][operator] = None
    for fault, operators in faults.items():
        others = f" and {len(operators) - 1} more" if len(operators) > 1 else ""
        first = places[next(iter(operators))]
        findings.problems.append(f"{first}{others} would break on {target.name}: {fault}.")
    if library.sums_dense_weights and any(map(sums_at_every_invoke, dense)):
        findings.warnings.append(
            f"on {target.name}, decoded FULLY_CONNECTED layers need a TFLM from November 2025 or "
            "later. Earlier ones add up a decoded bias, or weights in decompression memory, "
            "before they exist."
        )


def compressed_inputs(model: Model) -> Iterator[tuple[str, Operator, int]]:
    for graph in model.subgraphs:
        decoded = {t for operator in filter(is_decode, graph.operators) for t in operator.outputs}
        for operator in graph.operators:
            for position, tensor in enumerate(operator.inputs):
                if tensor in decoded:
                    yield "decode", operator, position
                elif tensor and tensor.value_table and decodes_value_table(operator, position):
                    yield "metadata", operator, position
