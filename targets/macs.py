"""Multiply-accumulates, counted as usual: weight products only, padding included."""

from collections import Counter
from collections.abc import Callable
from functools import cache

from ..runtime.arena.lifetimes import called_subgraphs, lifetimes_of
from ..runtime.arena.needs import extent, operand, output
from ..schema.direct_layers import is_direct, ordinary_layer
from ..schema.graph import Model, Operator, Tensor


def operator_macs(operator: Operator) -> int:
    """Return the MACs of one call, without those of the subgraphs that it calls."""
    if is_direct(operator):
        operator = ordinary_layer(operator)[0]
    match operator.kind:
        case "CONV_2D" | "FULLY_CONNECTED":
            return output(operator).count * _count_without(operand(operator, 1), 0)
        case "DEPTHWISE_CONV_2D":
            return output(operator).count * _count_without(operand(operator, 1), -1)
        case "TRANSPOSE_CONV":
            return operand(operator, 2).count * _count_without(operand(operator, 1), -1)
        case "BATCH_MATMUL":
            depth = extent(operand(operator, 0), -2 if operator.option("adj_x") else -1)
            return output(operator).count * depth
        case "SVDF":
            return _rows_times_weights(operator, operator.inputs[1:3])
        case "UNIDIRECTIONAL_SEQUENCE_LSTM":
            return _rows_times_weights(operator, operator.inputs[1:9])
    return 0


def inference_macs(model: Model) -> int:
    calls = calls_per_inference(model, operator_macs)
    return sum(operator_macs(operator) * count for operator, count in calls.items())


def calls_per_inference(model: Model, cost: Callable[[Operator], float]) -> Counter[Operator]:
    """Count the dearer branch of an IF, one round of a WHILE, and nothing for CALL_ONCE."""
    if len(model.subgraphs) > 1 or any(map(called_subgraphs, model.subgraphs[0].operators)):
        lifetimes_of(model)  # Refuses recursion.

    def total(calls: Counter[Operator]) -> float:
        return sum(cost(operator) * count for operator, count in calls.items())

    @cache
    def calls_of(index: int) -> Counter[Operator]:
        calls = Counter(model.subgraphs[index].operators)
        for operator in model.subgraphs[index].operators:
            if operator.kind in ("IF", "WHILE"):
                called = [calls_of(callee) for callee in called_subgraphs(operator)]
                for each in [max(called, key=total)] if operator.kind == "IF" else called:
                    calls.update(each)
        return calls

    return calls_of(0)


def _count_without(tensor: Tensor, axis: int) -> int:
    return tensor.count // max(extent(tensor, axis), 1)


def _rows_times_weights(operator: Operator, weights: list[Tensor | None]) -> int:
    return _count_without(operand(operator, 0), -1) * sum(each.count for each in weights if each)
