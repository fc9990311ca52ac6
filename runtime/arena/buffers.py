"""The result of planning an arena."""

from dataclasses import dataclass
from enum import Enum

from ...schema.graph import Operator, Tensor

ResourceKey = tuple[str, str]  # A resource variable's container and shared name.


class Region(Enum):
    HEAD = "head"  # Non-persistent: shared by buffers whose lifetimes do not meet.
    TAIL = "tail"  # Persistent.
    ALTERNATE = "alternate"  # Decompression memory, outside the arena.


@dataclass(frozen=True, slots=True)
class Buffer:
    region: Region
    offset: int  # From the start of its bank, or of an arena of exactly the required size.
    size: int  # Without padding.
    # The steps at which it is in use, both inclusive. Step 0 comes before the first operator.
    # As in TFLM, `first` is -1 if nothing writes it, and `last` too if nothing reads it either.
    first: int
    last: int
    tensor: Tensor | None = None  # Whose values it holds.
    operator: Operator | None = None  # Who asked for it, if it is scratch.
    bank: int = 0  # Which alternate region.


@dataclass(frozen=True)
class Allocations:
    """Persistent bytes, padding included, by the categories of TFLM's RecordingMicroAllocator."""

    eval_tensors: int = 0
    input_and_output_tensors: int = 0
    quantization: int = 0  # Of those inputs and outputs.
    kernel_buffers: int = 0  # All that is taken with AllocatePersistentBuffer.
    variable_tensors: int = 0
    nodes: int = 0
    operator_options: int = 0
    compression: int = 0  # The metadata container's records.
    allocator: int = 0  # Its own structures.


@dataclass(frozen=True)
class ArenaPlan:
    tensors: dict[Tensor, Buffer]  # Those of non-zero size that are not constant.
    scratch: dict[Operator, list[Buffer]]
    resources: dict[ResourceKey, Buffer]
    # Each operator's first and last step. They differ for one that calls subgraphs. In a
    # subgraph that is called from several places, these are the steps of the first call.
    steps: dict[Operator, tuple[int, int]]
    operator_persistent_bytes: dict[Operator, int]
    allocations: Allocations
    persistent_bytes: int
    non_persistent_bytes: int
    required_bytes: int  # The smallest 16-byte-aligned arena in which AllocateTensors succeeds.
    unknown_operators: tuple[str, ...]  # Their tensors are counted, their kernels' needs are not.

    @property
    def used_bytes(self) -> int:
        """What `arena_used_bytes()` returns."""
        return self.persistent_bytes + self.non_persistent_bytes

    @property
    def buffers(self) -> tuple[Buffer, ...]:
        scratch = (buffer for buffers in self.scratch.values() for buffer in buffers)
        return (*self.tensors.values(), *scratch, *self.resources.values())

    def decode_space(self, operator: Operator, tensor: Tensor) -> Buffer | None:
        """Return where a kernel decodes an input from the metadata container, if it does."""
        return next((b for b in self.scratch.get(operator, ()) if b.tensor is tensor), None)
