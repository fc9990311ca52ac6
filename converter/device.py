"""The chip that a model is being fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..runtime.arena import ArenaPlan
from ..schema.encoding import Encoded
from ..schema.errors import TflpackError
from ..schema.files import FilePath
from ..schema.graph import Model, Operator, Subgraph, Tensor
from ..targets.costs.latency import decode_ms, direct_ms, latency_ms
from ..targets.profiles import DEFAULT_TARGET, Target, find_target, plan_for
from ..targets.sizes import ByteSize, parse_sizes
from .budgets import Figures


@dataclass(frozen=True)
class Device:
    target: Target
    banks: tuple[int, ...] = ()  # Sizes of alternate decompression memory regions.

    @classmethod
    def named(
        cls, target: FilePath | None = None, banks: ByteSize | Sequence[ByteSize] = ()
    ) -> "Device":
        sizes = parse_sizes(banks, "the decompression memory")
        return cls(find_target(DEFAULT_TARGET if target is None else target), sizes)

    def plan(self, graph: Model) -> ArenaPlan | None:
        """Return None for a graph that TFLM cannot plan. It can be compressed all the same."""
        try:
            return plan_for(graph, self.target, self.banks)
        except TflpackError:
            return None

    def figures(self, graph: Model, flash_bytes: int) -> Figures:
        if (plan := self.plan(graph)) is None:
            return Figures(flash_bytes, None, None)
        return Figures(flash_bytes, plan.required_bytes, latency_ms(graph, self.target))

    def compute_ms(self, operators: Sequence[Operator]) -> float:
        """Return the time of some plain operators."""
        return latency_ms(Model([Subgraph([], list(operators), [], [])]), self.target)

    def decode_ms(self, tensor: Tensor, encoded: Encoded) -> float:
        return decode_ms(tensor, encoded, self.target)

    def direct_ms(self, layers: Sequence[Operator], encoded: Encoded) -> float:
        """Return how much slower these layers get if they run on a stream; 0 if they gain."""
        return max(0, sum(direct_ms(layer, encoded, self.target) for layer in layers))
