"""The dimensions of a convolution or a pooling, which both buffers and cycles follow."""

from dataclasses import dataclass

from ..runtime.arena.needs import extent, operand, output
from ..schema.graph import Operator


@dataclass(frozen=True)
class Axis:
    """Height or width."""

    input: int
    output: int
    filter: int
    stride: int
    dilation: int

    @property
    def border(self) -> int:
        """The padding on both sides together."""
        reach = (self.filter - 1) * self.dilation + 1
        return max((self.output - 1) * self.stride + reach - self.input, 0)

    @property
    def pad(self) -> int:
        """The leading padding."""
        return self.border // 2

    @property
    def share_inside(self) -> float:
        """The share of filter positions that meet the input rather than padding."""
        missed = 0
        for pad in self.pad, self.border - self.pad:
            # Each window overhangs by one stride less than the last.
            windows = min(-(-pad // self.stride), self.output)
            missed += windows * pad - self.stride * windows * (windows - 1) // 2
        return max(1 - missed / self.dilation / max(self.output * self.filter, 1), 0)


@dataclass(frozen=True)
class Geometry:
    height: Axis
    width: Axis
    batches: int
    channels: int
    output_channels: int

    @classmethod
    def of(cls, operator: Operator) -> "Geometry":
        source = operand(operator, 2 if operator.kind == "TRANSPOSE_CONV" else 0)
        result = output(operator)

        def axis(at: int, name: str) -> Axis:
            taps = operator.option(f"filter_{name}") or extent(operand(operator, 1), at)
            stride = max(operator.option(f"stride_{name[0]}"), 1)
            dilation = max(operator.option(f"dilation_{name[0]}_factor"), 1)
            return Axis(extent(source, at), extent(result, at), taps, stride, dilation)

        sizes = extent(source, 0), extent(source, 3), extent(result, 3)
        return cls(axis(1, "height"), axis(2, "width"), *sizes)

    @property
    def taps(self) -> int:
        return self.height.filter * self.width.filter

    @property
    def window(self) -> int:
        """The input values under the filter."""
        return self.taps * self.channels

    @property
    def input_pixels(self) -> int:
        return self.height.input * self.width.input

    @property
    def output_pixels(self) -> int:
        return self.height.output * self.width.output

    @property
    def multiplier(self) -> int:
        return self.output_channels // max(self.channels, 1)

    @property
    def padded(self) -> bool:
        return self.height.pad > 0 or self.width.pad > 0

    @property
    def strided(self) -> bool:
        return self.height.stride > 1 or self.width.stride > 1

    @property
    def dilated(self) -> bool:
        return self.height.dilation > 1 or self.width.dilation > 1

    @property
    def is_3x3(self) -> bool:
        return self.height.filter == self.width.filter == 3
