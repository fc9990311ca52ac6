"""Where TFLM's AllocateTensors puts everything, and how much arena that takes."""

from .buffers import Allocations, ArenaPlan, Buffer, Region
from .planner import plan_arena

__all__ = ["Allocations", "ArenaPlan", "Buffer", "Region", "plan_arena"]
