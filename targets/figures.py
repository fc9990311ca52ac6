"""The figures of a target profile: their names, their limits, and how each is known."""

from dataclasses import dataclass

ORIGINS = ("source", "fitted", "assumed")


@dataclass(frozen=True)
class Figure:
    value: float
    origin: str  # One of ORIGINS.
    note: str  # The source, the measurements, or the reason.


# Cycles for one unit of work. A step is what the core could do in one cycle at its peak rate.
# docs/targets.md says what each unit is.
COSTS = (
    "cycles.call",
    "cycles.pointwise_step",
    "cycles.spatial_step",
    "cycles.spatial_tap",
    "cycles.spatial_gather",
    "cycles.depthwise_step",
    "cycles.depthwise_generic_step",
    "cycles.dense_step",
    "cycles.float_step",
    "cycles.fallback_mac",
    "cycles.output",
    "cycles.depthwise_output",
    "cycles.pool_element",
    "cycles.arithmetic_element",
    "cycles.softmax_element",
    "cycles.simple_element",
    "cycles.decode_instruction",
)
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
