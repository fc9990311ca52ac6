"""Where TFLM's AllocateTensors puts everything, and how much arena that takes."""

from .buffers import ArenaPlan, Buffer, Region
from .planner import plan_arena

__all__ = ["ArenaPlan", "Buffer", "Region", "plan_arena"]
