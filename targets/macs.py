"""Multiply-accumulates, counted as usual: weight products only, padding included."""

from functools import cache

from ..runtime.arena.lifetimes import called_subgraphs
from ..runtime.arena.needs import extent, operand, option, output
from ..schema.graph import Model, Operator, Tensor


def operator_macs(operator: Operator) -> int:
    """Return the MACs of one call, without those of the subgraphs that it calls."""
    match operator.kind:
        case "CONV_2D" | "FULLY_CONNECTED":
            return output(operator).count * _count_without(operand(operator, 1), 0)
        case "DEPTHWISE_CONV_2D":
            return output(operator).count * _count_without(operand(operator, 1), -1)
        case "TRANSPOSE_CONV":
            return operand(operator, 2).count * _count_without(operand(operator, 1), -1)
        case "BATCH_MATMUL":
            depth = extent(operand(operator, 0), -2 if option(operator, "adj_x") else -1)
            return output(operator).count * depth
        case "SVDF":
            return _rows_times_weights(operator, operator.inputs[1:3])
        case "UNIDIRECTIONAL_SEQUENCE_LSTM":
            return _rows_times_weights(operator, operator.inputs[1:9])
    return 0


def inference_macs(model: Model) -> int:
    """Count the dearer branch of an IF, one round of a WHILE, and nothing for CALL_ONCE."""

    @cache
    def subgraph_macs(index: int) -> int:
        total = 0
        for operator in model.subgraphs[index].operators:
            total += operator_macs(operator)
            if operator.kind in ("IF", "WHILE"):
                called = [subgraph_macs(callee) for callee in called_subgraphs(operator)]
                total += max(called) if operator.kind == "IF" else sum(called)
        return total

    return subgraph_macs(0)


def _count_without(tensor: Tensor, axis: int) -> int:
    return tensor.count // max(extent(tensor, axis), 1)


def _rows_times_weights(operator: Operator, weights: list[Tensor | None]) -> int:
    return _count_without(operand(operator, 0), -1) * sum(each.count for each in weights if each)
