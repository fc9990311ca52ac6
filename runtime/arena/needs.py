"""What one operator's kernel takes from the arena, and the seam for other kernel backends."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...schema.errors import TflpackError
from ...schema.graph import Operator, Tensor
from .build import Build, Size


@dataclass(slots=True)
class Needs:
    """Sizes in bytes. Each list is in the order in which the kernel asks."""

    options: int = 0  # Its builtin data.
    options_alignment: int = 1
    init: list[int] = field(default_factory=list)  # Persistent, from Init.
    prepare: list[int] = field(default_factory=list)  # Persistent, from Prepare.
    scratch: list[int] = field(default_factory=list)
    # Each time Prepare opens a tensor it takes temporary space, until the next operator.
    opened: list[Tensor] = field(default_factory=list)
    # These go to alternate decompression memory where they fit: the outputs of a decode
    # operator, and the inputs that the kernel itself decodes from the metadata container.
    decoded: list[Tensor] = field(default_factory=list)


# Returns None for an operator that it does not know. An optimized backend calls
# `reference_needs` and changes the result.
Backend = Callable[[Operator, Build], Needs | None]


@dataclass(frozen=True)
class Kernel:
    """A kernel's fixed needs, and a rule for those that depend on the operator."""

    options: Size = 0
    state: Size = 0  # What Init allocates.
    opens: str = ""  # What Prepare opens: a digit stands for that input, "o" for the outputs.
    rule: Callable[[Operator, Build, Needs], None] | None = None
    options_alignment: Size = 4

    def needs(self, operator: Operator, build: Build) -> Needs:
        needs = Needs(build.sizeof(self.options), build.sizeof(self.options_alignment))
        if self.state:
            needs.init.append(build.sizeof(self.state))
        for code in self.opens:
            if code == "o":
                needs.opened += operator.outputs
            elif tensor := operator.input(int(code)):
                needs.opened.append(tensor)
        if self.rule:
            self.rule(operator, build, needs)
        return needs


def operand(operator: Operator, position: int) -> Tensor:
    if tensor := operator.input(position):
        return tensor
    raise malformed(f"it has no input {position}")


def output(operator: Operator) -> Tensor:
    if not operator.outputs:
        raise malformed("it has no output")
    return operator.outputs[0]


def extent(tensor: Tensor, axis: int) -> int:
    if not -len(tensor.shape) <= axis < len(tensor.shape):
        raise malformed(f"a tensor of shape {list(tensor.shape)} has no axis {axis}")
    return tensor.shape[axis]


def malformed(problem: str) -> TflpackError:
    return TflpackError(f"{problem}, so TFLM cannot prepare it. Convert the model again.")
