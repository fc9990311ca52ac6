"""The work of one call of an operator, in the units that a profile puts a price on."""

from collections.abc import Collection
from dataclasses import dataclass, field

from ...runtime.arena.build import align_up, element_bytes
from ...runtime.arena.needs import extent, operand, output
from ...schema.direct_layers import is_direct
from ...schema.graph import Operator, Tensor
from ...schema.tensor_types import TensorType
from ..backends.cmsis_nn import sums_at_every_invoke
from ..figures import FLASH_RATE, RAM_RATE
from ..geometry import Geometry
from ..macs import operator_macs
from ..profiles import Target

Units = dict[str, float]  # By the figure that prices them.

_LSTM = "UNIDIRECTIONAL_SEQUENCE_LSTM"
_ELEMENT_GROUPS = {
    "cycles.arithmetic_element": "ADD ADD_N SUB MUL DIV SQUARED_DIFFERENCE PRELU LEAKY_RELU "
    "HARD_SWISH CUMSUM L2_NORMALIZATION RESIZE_BILINEAR EQUAL NOT_EQUAL LESS LESS_EQUAL GREATER "
    "GREATER_EQUAL QUANTIZE DEQUANTIZE",
    "cycles.softmax_element": "SOFTMAX LOG_SOFTMAX LOGISTIC TANH EXP LOG SIN COS SQRT RSQRT",
}
_ELEMENT_COSTS = {kind: key for key, kinds in _ELEMENT_GROUPS.items() for kind in kinds.split()}
_POOLS = ("AVERAGE_POOL_2D", "MAX_POOL_2D", "L2_POOL_2D")
_REDUCTIONS = ("MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN", "REDUCE_ALL", "ARG_MAX", "ARG_MIN")
# These read no more of an input than they write.
_SELECTIONS = ("GATHER", "GATHER_ND", "EMBEDDING_LOOKUP", "SLICE", "STRIDED_SLICE", "SHAPE")
# These copy whole runs of bytes, so their memory traffic is all that they cost.
_COPIES = frozenset(
    {
        *("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "CONCATENATION", "SPLIT", "SPLIT_V", "GATHER"),
        *("GATHER_ND", "EMBEDDING_LOOKUP", "READ_VARIABLE", "ASSIGN_VARIABLE", "VAR_HANDLE"),
        *("CALL_ONCE", "IF", "WHILE", "CIRCULAR_BUFFER", "SHAPE"),
    }
)


@dataclass
class Work:
    macs: int = 0
    flash_read: int = 0  # Bytes, as are the next two.
    ram_read: int = 0
    ram_written: int = 0
    computing: Units = field(default_factory=dict)

    @property
    def units(self) -> Units:
        traffic = {FLASH_RATE: self.flash_read, RAM_RATE: self.ram_read + self.ram_written}
        return self.computing | traffic


def is_costed(operator: Operator) -> bool:
    """Whether we can tell what it does. A custom operator is costed as one pass over its output."""
    return operator.kind != "CUSTOM" or operator.name in _COPIES or is_direct(operator)


def kernel_work(operator: Operator, target: Target, decoded: Collection[Tensor] = ()) -> Work:
    """Count all but decoding. The `decoded` inputs are read from RAM, not from flash."""
    work = Work(operator_macs(operator), computing={"cycles.call": 1})
    work.ram_written = sum(tensor.dense_bytes for tensor in operator.outputs)
    for tensor in dict.fromkeys(filter(None, operator.inputs)):
        size = tensor.dense_bytes
        if operator.kind in _SELECTIONS:
            size = min(size, work.ram_written)
        if not tensor.is_constant or tensor in decoded or _copied_to_ram(work, target):
            work.ram_read += size
        else:
            work.flash_read += round(size * _passes(operator, tensor, work.macs, target))
    if operator.kind == "ASSIGN_VARIABLE":
        work.ram_written = work.ram_read
    elif operator.kind == "READ_VARIABLE":
        work.ram_read = work.ram_written
    if work.macs:
        work.computing |= _layer_units(operator, work.macs, target)
    elif operator.name not in _COPIES:
        work.computing |= _element_units(operator)
    return work


def _copied_to_ram(work: Work, target: Target) -> bool:
    return target.library.copies_weights and work.macs > 0


def _passes(operator: Operator, tensor: Tensor, macs: int, target: Target) -> float:
    """The share of the weights that overflows the flash cache is fetched for each position."""
    if operator.kind == _LSTM:
        weights = [each for each in operator.inputs[1:9] if each and each.is_constant]
    else:
        weights = [each for each in operator.inputs[1:2] if each]
    size = sum(each.dense_bytes for each in weights)
    if tensor in weights and 0 < target["memory.cache_bytes"] < size:
        positions = max(macs // sum(each.count for each in weights), 1)
        return 1 + (positions - 1) * (1 - target["memory.cache_bytes"] / size)
    return 1


def _layer_units(operator: Operator, macs: int, target: Target) -> Units:
    result = output(operator)
    units: Units = {}
    if operator.kind == _LSTM:  # Five activations, and four products or sums, for each cell.
        units = {"cycles.simple_element": 5 * result.count}
        units["cycles.arithmetic_element"] = 4 * result.count
    if result.type is TensorType.FLOAT32:
        return units | {"cycles.float_step": macs / target["macs_per_cycle.float32"]}
    requantized = result.count * (8 if operator.kind == _LSTM else 1)
    if not target.library.optimizes(operator):
        return units | {"cycles.fallback_mac": macs, "cycles.output": requantized}
    if any(tensor and tensor.type is TensorType.INT4 for tensor in operator.inputs):
        units["cycles.simple_element"] = operand(operator, 1).count  # Unpacked at every call.

    def steps(run: int) -> float:
        """A vector unit takes a run of channels in whole registers."""
        padding = align_up(run, int(target["vector_lanes"])) / max(run, 1)
        return macs * padding / target[f"macs_per_cycle.int{min(8 * element_bytes(result), 16)}"]

    if operator.kind not in ("CONV_2D", "DEPTHWISE_CONV_2D", "TRANSPOSE_CONV"):
        depth = extent(operand(operator, 0), -2 if operator.option("adj_x") else -1)
        is_dense = operator.kind == "FULLY_CONNECTED"
        key = "pointwise" if is_dense and macs > operand(operator, 1).count else "dense"
        units |= {f"cycles.{key}_step": steps(depth), "cycles.output": requantized}
        if is_dense and target.library.sums_dense_weights and sums_at_every_invoke(operator):
            sums = operand(operator, 1).count / target["macs_per_cycle.int8"]
            units["cycles.dense_step"] = units.get("cycles.dense_step", 0) + sums
        return units
    shape = Geometry.of(operator)
    used = 1.0
    if target.library.skips_padding and operator.kind != "TRANSPOSE_CONV":
        used = shape.height.share_inside * shape.width.share_inside
    if operator.kind == "DEPTHWISE_CONV_2D":
        key = "depthwise" if shape.multiplier == 1 and not shape.dilated else "depthwise_generic"
        units[f"cycles.{key}_step"] = steps(shape.output_channels) * used
        return units | {"cycles.depthwise_output": requantized}
    depth = extent(operand(operator, 1), -1)
    if shape.taps == 1:
        return units | {"cycles.pointwise_step": steps(depth), "cycles.output": requantized}
    return units | {
        "cycles.spatial_step": steps(shape.width.filter * depth) * used,
        "cycles.spatial_tap": macs / depth,
        "cycles.spatial_gather": macs / max(shape.output_channels, 1),
        "cycles.output": requantized,
    }


def _element_units(operator: Operator) -> Units:
    count = sum(tensor.count for tensor in operator.outputs)
    if operator.kind in _POOLS:
        taps = operator.option("filter_height") * operator.option("filter_width")
        return {"cycles.pool_element": count * max(taps, 1), "cycles.simple_element": count}
    if operator.kind in _REDUCTIONS:
        # TFLM's reductions work out an offset from every input value's coordinates.
        return {"cycles.arithmetic_element": operand(operator, 0).count}
    key = _ELEMENT_COSTS.get(operator.kind, "cycles.simple_element")
    is_float = all(t.type is TensorType.FLOAT32 for t in filter(None, operator.inputs))
    if is_float and key == "cycles.arithmetic_element" and operator.kind != "QUANTIZE":
        key = "cycles.simple_element"  # Nothing to rescale.
    return {key: count}
