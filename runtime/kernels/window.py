"""The geometry of a filter that slides over an image. Pairs are (height, width)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...schema import limits
from ...schema.tensor_types import Array
from .node import Node, require

_SAME, _VALID = 0, 1


@dataclass(frozen=True)
class Window:
    """By default that of a dense layer: one filter position on an image of one pixel."""

    input: Sequence[int] = (1, 1)
    size: Sequence[int] = (1, 1)
    stride: Sequence[int] = (1, 1)
    dilation: Sequence[int] = (1, 1)
    output: Sequence[int] = (1, 1)
    before: Sequence[int] = (0, 0)
    padded: Sequence[int] = (1, 1)  # Holds the input, and all that the filter reaches.

    @classmethod
    def of(
        cls, node: Node, shape: Sequence[int], size: Sequence[int], *, dilated: bool = False
    ) -> "Window":
        """Return an operator's window over images of `shape`, [batch, height, width, depth]."""
        stride = [node.option(f"stride_{axis}") for axis in "hw"]
        dilation = [node.option(f"dilation_{axis}_factor") if dilated else 1 for axis in "hw"]
        padding = node.option("padding")
        require(min(*stride, *dilation, *size) > 0, "a stride, dilation or filter size is below 1")
        require(padding in (_SAME, _VALID), f"padding {padding} is not known")
        output, before, padded = [], [], []
        for length, taps, step, gap in zip(shape[1:3], size, stride, dilation, strict=True):
            reach = (taps - 1) * gap + 1
            count = (length + step - (1 if padding == _SAME else reach)) // step
            require(count > 0, f"its filter spans {reach} values of an input of {length}")
            border = max((count - 1) * step + reach - length, 0)
            output.append(count)
            before.append(border // 2)
            padded.append(length + border)
        limits.PADDING.check((math.prod(padded) - shape[1] * shape[2]) * max(shape[3], 1))
        return cls(shape[1:3], size, stride, dilation, output, before, padded)

    def offsets(self, depth: int) -> tuple[Array, Array]:
        """Return where in a padded image each output pixel starts, and each tap from there."""

        def grid(counts: Sequence[int], steps: Sequence[int]) -> Array:
            rows, columns = (np.arange(n) * step for n, step in zip(counts, steps, strict=True))
            return (rows[:, None] * self.padded[1] + columns) * depth

        return grid(self.output, self.stride), grid(self.size, self.dilation)

    def interior(self, padded: Array) -> Array:
        (top, left), (height, width) = self.before, self.input
        return padded[:, top : top + height, left : left + width]

    def pad(self, images: Array, border: Any) -> Array:
        if tuple(self.padded) == tuple(self.input):
            return images
        padded = np.full((len(images), *self.padded, images.shape[3]), border, images.dtype)
        self.interior(padded)[...] = images
        return padded

    def taps(self, padded: Array) -> Iterator[tuple[int, int, Array]]:
        """Yield each position in the filter, with a view of what it meets at every output."""
        (height, width), (down, across) = self.output, self.stride
        for y in range(self.size[0]):
            rows = padded[:, y * self.dilation[0] :: down][:, :height]
            for x in range(self.size[1]):
                yield y, x, rows[:, :, x * self.dilation[1] :: across][:, :, :width]
