"""The figures of a target profile: their names, their limits, and how each is known."""

from dataclasses import dataclass

ORIGINS = ("source", "fitted", "assumed")


@dataclass(frozen=True)
class Figure:
    value: float
    origin: str  # One of ORIGINS.
    note: str  # The source, the measurements, or the reason.


# Cycles for one unit of work. A step is what the core could do in one cycle at its peak rate.
COSTS = {
    "cycles.call": "one call of an operator",
    "cycles.pointwise_step": "a step of a 1x1 convolution, or of a dense layer over several rows",
    "cycles.spatial_step": "a step of any other convolution",
    "cycles.spatial_tap": "starting on one filter position for one output",
    "cycles.spatial_gather": "copying one input value into a window",
    "cycles.depthwise_step": "a step of a depthwise convolution",
    "cycles.depthwise_generic_step": "the same with a depth multiplier or dilation",
    "cycles.dense_step": "a step of a matrix times one vector",
    "cycles.float_step": "a step of any float layer",
    "cycles.fallback_mac": "a MAC in a layer that the backend leaves to reference code",
    "cycles.output": "requantizing one output of a convolution or dense layer",
    "cycles.depthwise_output": "the same in a depthwise convolution",
    "cycles.pool_element": "one input value of a pooling or reduction",
    "cycles.arithmetic_element": "one output of ADD, MUL and their like",
    "cycles.softmax_element": "one output of SOFTMAX, TANH and their like",
    "cycles.simple_element": "one output of any other operator that computes",
    "cycles.decode_instruction": "one instruction of a decoder",
}
FLASH_RATE = "memory.flash_bytes_per_cycle"
RAM_RATE = "memory.ram_bytes_per_cycle"

_TINY, _HUGE = 1e-6, 1e9
# Every figure in the order of the file, with its least and greatest value.
LIMITS: dict[str, tuple[float, float]] = {
    "clock_mhz": (_TINY, 1e5),
    "vector_lanes": (1, 4096),
    "macs_per_cycle.int8": (_TINY, _HUGE),
    "macs_per_cycle.int16": (_TINY, _HUGE),
    "macs_per_cycle.float32": (_TINY, _HUGE),
    FLASH_RATE: (_TINY, _HUGE),
    RAM_RATE: (_TINY, _HUGE),
    "memory.cache_bytes": (0, _HUGE),
    **dict.fromkeys(COSTS, (0, _HUGE)),
    "energy.operation_scale": (0, _HUGE),
    "energy.pj_per_cycle": (0, _HUGE),
    "range.fitted": (1, _HUGE),
    "range.unfitted": (1, _HUGE),
}
