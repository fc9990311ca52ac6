"""What TFLM refuses in a graph, and what it accepts but gets wrong."""

from collections.abc import Iterator

from ...runtime.arena.reference import reference_kernel
from ...runtime.execution import refusals
from ...schema import operators as rules
from ...schema.containers import DECODE_OPERATOR, is_decode
from ...schema.graph import Model, Operator, Tensor, describe_operator
from .findings import Findings, operator_places

_SCHEMA_VERSION = 3
# The options tables that are not named after their operator.
_OPTIONS_TABLES = {
    **dict.fromkeys(("AVERAGE_POOL_2D", "MAX_POOL_2D", "L2_POOL_2D"), "Pool2D"),
    **dict.fromkeys(("MEAN", "SUM", "REDUCE_ALL", "REDUCE_MAX", "REDUCE_MIN"), "Reducer"),
    "L2_NORMALIZATION": "L2Norm",
}
_LEAVE_PLAIN = "Compress the original model again, leaving that tensor out."


def check_graph(model: Model, plain: Model, findings: Findings) -> None:
    """Report at most one fault for each operator. `plain` is `model` decoded, if it decodes."""
    faults: dict[Operator, str] = {}
    places = operator_places(model)
    for graph in model.subgraphs:
        written, decoded, fresh = set(graph.inputs), set[Tensor](), set[Tensor]()
        for operator in graph.operators:
            found = [*_own_faults(operator), *_input_faults(operator, written, decoded)]
            if found:
                faults[operator] = found[0]
            else:
                doubts = _doubts(operator, decoded, fresh)
                findings.warnings += (f"{places[operator]}: {doubt}" for doubt in doubts)
            written.update(operator.outputs)
            fresh = set(operator.outputs)
            if is_decode(operator):
                decoded |= fresh
    # Kernels check more once they can see their weights.
    layers = [
        [op for op in graph.operators if plain is model or not is_decode(op)]
        for graph in model.subgraphs
    ]
    for subgraph, index, fault in refusals(plain):
        faults.setdefault(layers[subgraph][index], fault)
    findings.problems += (f"{where}: {faults[op]}" for op, where in places.items() if op in faults)
    findings.problems += _model_faults(model)
    unknown = {op.name for op in places if op.kind == "CUSTOM" and not reference_kernel(op)}
    if unknown:
        findings.warnings.append(
            f"TFLM does not come with {', '.join(sorted(unknown))}; firmware must register it."
        )


def unsupported_operator(plain: Model) -> str | None:
    """A quick look for what no compression can mend: one operator of each kind and types."""
    samples: dict[tuple[object, ...], tuple[int, int]] = {}
    for subgraph, graph in enumerate(plain.subgraphs):
        for index, operator in enumerate(graph.operators):
            types = (tensor and tensor.type for tensor in (*operator.inputs, *operator.outputs))
            samples.setdefault((operator.kind, *types), (subgraph, index))
    own = [
        (subgraph, index, fault)
        for subgraph, index in samples.values()
        for fault in _own_faults(plain.subgraphs[subgraph].operators[index])
    ]
    for subgraph, index, fault in own or refusals(plain, set(samples.values())):
        operator = plain.subgraphs[subgraph].operators[index]
        return f"{describe_operator(subgraph, index, operator)}: {fault}"
    return None


def _model_faults(model: Model) -> Iterator[str]:
    if model.version != _SCHEMA_VERSION:
        yield f"its schema version is {model.version}, not {_SCHEMA_VERSION}. Convert it again."
    for tensor in model.subgraphs[0].inputs:
        if min(tensor.shape, default=0) < 0:
            yield f"an input has the shape {list(tensor.shape)}. Convert it with fixed shapes."
    has_tables = [any(tensor.value_table for tensor in graph.tensors) for graph in model.subgraphs]
    if has_tables != sorted(has_tables, reverse=True):
        yield (
            "COMPRESSION_METADATA lists no tensor for an earlier subgraph, which TFLM refuses. "
            "Use the decode container."
        )


def _own_faults(operator: Operator) -> Iterator[str]:
    if any(tensor.count for tensor in operator.intermediates):
        yield "TFLM refuses intermediate tensors that are not empty. Convert the model again."
    if any(0 in tensor.shape and tensor.shape != (0,) for tensor in operator.outputs):
        yield "TFLM refuses an output with an axis of length 0. Convert it with fixed shapes."
    if operator.kind == "CUSTOM":
        return
    kernel = reference_kernel(operator)
    table = operator.options.table if operator.options else None
    expected = _OPTIONS_TABLES.get(operator.kind, operator.kind.replace("_", "")) + "Options"
    if operator.kind == "DENSIFY":
        yield (
            "TFLM has no kernel for sparse tensors. Convert the model without "
            "EXPERIMENTAL_SPARSITY; tflpack compresses the zeros itself."
        )
    elif kernel is None:
        yield "TFLM has no kernel for it. Build that layer from operators that TFLM has."
    elif kernel.options and table and table.lower() != expected.lower():
        yield (
            f"it has another operator's {table}, so its operator code is wrong. TFLM's own "
            "converter scrambles the codes of older models; compress the original with tflpack."
        )
    elif operator.custom_options is not None:
        yield "TFLM refuses a builtin operator with custom options. Convert the model again."


def _input_faults(operator: Operator, written: set[Tensor], decoded: set[Tensor]) -> Iterator[str]:
    for position, tensor in enumerate(operator.inputs):
        if tensor is None:
            continue
        compressed = tensor in decoded or tensor.value_table is not None
        has_values = tensor.data or tensor.is_variable or tensor in written or not tensor.count
        if rules.must_stay_constant(operator, position) and (compressed or tensor.data is None):
            cause = (
                f"is compressed. {_LEAVE_PLAIN}" if compressed else "is computed. Fix its value."
            )
            yield f"input {position} must stay constant, but {cause}"
        elif tensor.value_table and not rules.decodes_value_table(operator, position):
            yield (
                f"its kernel does not decode input {position} from the metadata container, and "
                f"takes the packed indices for values. {_LEAVE_PLAIN}"
            )
        elif tensor.sparsity is not None:
            yield f"input {position} is stored sparse, which TFLM reads as dense. Convert it dense."
        elif not has_values and operator.kind != "CUSTOM":  # Ethos-U takes scratch as an input.
            yield f"input {position} has no values when it is read. Convert the model again."


def _doubts(operator: Operator, decoded: set[Tensor], fresh: set[Tensor]) -> Iterator[str]:
    paddings = operator.input(2)
    if operator.kind == "SPACE_TO_BATCH_ND" and paddings and any(paddings.data or b""):
        yield "TFLM pads with whatever the arena held at start-up, not with the zero point."
    for position, tensor in enumerate(operator.inputs):
        if tensor not in decoded:
            continue
        if not rules.accepts_decoded_input(operator, position):
            yield f"its kernel may read input {position} before it is decoded."
        if tensor not in fresh:
            yield (
                f"input {position} is not decoded directly before it, so with alternate "
                f"decompression memory a later {DECODE_OPERATOR} can overwrite it."
            )
