"""What we know of one library of kernels that stands in for TFLM's reference ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ...runtime.arena.build import Build
from ...runtime.arena.needs import Needs
from ...runtime.arena.reference import reference_needs
from ...schema.graph import Operator
from ...schema.tensor_types import TensorType

BufferRule = Callable[[Operator, Build, Needs], None]


@dataclass(frozen=True)
class Library:
    title: str
    typical_target: str  # The built-in profile that fills the gaps in a user's.
    # Each rule changes the reference kernel's needs into those of this library's.
    buffers: Mapping[str, BufferRule] = field(default_factory=dict)
    # The operators with weights that it speeds up, by the type of their results. None: all alike.
    optimized: Mapping[TensorType, tuple[str, ...]] | None = None
    skips_padding: bool = True  # Whether its convolutions spend nothing on the border.
    unusable_containers: Mapping[str, str] = field(default_factory=dict)  # Each with the reason.
    # The inputs that Prepare reads, so that no decode operator can supply them.
    read_in_prepare: Mapping[str, range] = field(default_factory=dict)
    per_channel_dense: bool = True  # Whether FULLY_CONNECTED takes a scale for each channel.
    sums_dense_weights: bool = False  # In Prepare if they are constant, else at every Invoke.
    copies_weights: bool = False  # Into the arena, once, in Prepare.
    arena_doubt: str = ""  # What its buffer rules leave out.

    def needs(self, operator: Operator, build: Build) -> Needs | None:
        needs = reference_needs(operator, build)
        if needs and (rule := self.buffers.get(operator.kind)):
            rule(operator, build, needs)
        return needs

    def optimizes(self, operator: Operator) -> bool:
        if self.optimized is None:
            return True
        return any(operator.kind in self.optimized.get(t.type, ()) for t in operator.outputs)


def request(requests: list[int], size: int) -> None:
    """Kernels do not ask for an empty buffer, which would still cost a record."""
    if size > 0:
        requests.append(size)
