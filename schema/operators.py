"""What TFLM's kernels ask of their constant inputs. Read from its reference kernels."""

from .direct_layers import is_direct
from .graph import Operator, Subgraph, Tensor
from .tensor_types import TensorType

# The positions of (activations, weights, bias).
WEIGHTED_INPUTS = {
    "CONV_2D": (0, 1, 2),
    "DEPTHWISE_CONV_2D": (0, 1, 2),
    "FULLY_CONNECTED": (0, 1, 2),
    "TRANSPOSE_CONV": (2, 1, 3),
}

# Prepare fails unless these are constants.
_CONSTANT_INPUTS = {
    "BROADCAST_TO": (1,),
    "EXPAND_DIMS": (1,),
    "FILL": (0,),
    "PAD": (1,),
    "PADV2": (1,),
    "RESIZE_BILINEAR": (1,),
    "RESIZE_NEAREST_NEIGHBOR": (1,),
    "SPLIT": (0,),
    "SPLIT_V": (2,),
    "STRIDED_SLICE": (1, 2, 3),
    "TRANSPOSE": (1,),
}

# These read none of their inputs before Invoke.
_READ_ALL_IN_INVOKE = frozenset(
    {
        *("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV", "BATCH_MATMUL"),
        *("SVDF", "UNIDIRECTIONAL_SEQUENCE_LSTM", "PRELU", "ASSIGN_VARIABLE"),
        *("ADD", "ADD_N", "SUB", "MUL", "DIV", "MINIMUM", "MAXIMUM", "SQUARED_DIFFERENCE"),
        *("EQUAL", "NOT_EQUAL", "LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL"),
        *("LOGICAL_AND", "LOGICAL_OR", "SELECT_V2", "CAST", "QUANTIZE", "DEQUANTIZE"),
        *("CONCATENATION", "PACK", "GATHER", "GATHER_ND", "EMBEDDING_LOOKUP"),
    }
)
# These do the same for input 0. Their other inputs are shapes and axes.
_READ_FIRST_IN_INVOKE = frozenset(
    {"BROADCAST_TO", "EXPAND_DIMS", "RESHAPE", "SLICE", "SQUEEZE", "STRIDED_SLICE", "TRANSPOSE"}
)


def must_stay_constant(operator: Operator, position: int) -> bool:
    return position in _CONSTANT_INPUTS.get(operator.kind, ())


def accepts_decoded_input(operator: Operator, position: int) -> bool:
    """Whether the kernel is known to work with an input that has no values until Invoke."""
    if is_direct(operator):
        return position != 1
    return operator.kind in _READ_ALL_IN_INVOKE or (
        position == 0 and operator.kind in _READ_FIRST_IN_INVOKE
    )


def decodes_value_table(operator: Operator, position: int) -> bool:
    """Whether the kernel decodes this input from the metadata container.

    Any other kernel takes the packed indices for values, with no error.
    """
    if operator.kind in WEIGHTED_INPUTS:
        _, weights_at, bias_at = WEIGHTED_INPUTS[operator.kind]
        weights = operator.input(weights_at)
        # The int4 paths decode neither weights nor bias.
        usual = weights is not None and weights.type in (TensorType.INT8, TensorType.FLOAT32)
        return usual and position in (weights_at, bias_at)
    return operator.kind == "CONCATENATION" or (operator.kind, position) == ("ASSIGN_VARIABLE", 1)


def last_computations(graph: Subgraph) -> list[tuple[Operator, Tensor] | None]:
    """For each output, return the last operator that does more than recast it, and its input."""
    last: dict[Tensor | None, tuple[Operator, Tensor]] = {}
    for operator in graph.operators:
        source = operator.input(0)
        if source in last and operator.kind in ("QUANTIZE", "DEQUANTIZE", "RESHAPE", "SQUEEZE"):
            last |= dict.fromkeys(operator.outputs, last[source])
        elif source is not None:
            last |= dict.fromkeys(operator.outputs, (operator, source))
    return [last.get(tensor) for tensor in graph.outputs]
