"""All that a codec sees of a tensor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...schema.encoding import ONE_CHANNEL, Channels
from ...schema.tensor_types import Array

Settings = Mapping[str, int | None]


@dataclass(frozen=True, eq=False)
class Weights:
    values: Array  # In the tensor's shape and type.
    # Called only by codecs that follow channels, and raises where TFLM's decoders cannot.
    channels: Callable[[], Channels] = lambda: ONE_CHANNEL
    # Whether the channels of a LUT may share one table, through a stride of 0.
    allow_zero_stride: bool = True

    @cached_property
    def patterns(self) -> Array:
        """The values as flat unsigned bit patterns, which keep -0.0 and each NaN apart."""
        return self.values.reshape(-1).view(f"<u{self.values.itemsize}")

    @cached_property
    def histogram(self) -> Array:
        """How often each bit pattern occurs. For 8- and 16-bit types."""
        size = 1 << 8 * self.values.itemsize
        # In pieces, since bincount widens its whole input to 64 bits.
        pieces = np.array_split(self.patterns, self.patterns.size // (1 << 18) + 1)
        return np.asarray(sum(np.bincount(piece, minlength=size) for piece in pieces))


def entropy_bits(counts: Array) -> Array:
    """Return the total zero-order information, in bits, of each histogram on the last axis."""
    total = counts.sum(axis=-1)
    each = counts * np.log2(np.maximum(counts, 1))
    return np.asarray(total * np.log2(np.maximum(total, 1)) - each.sum(axis=-1))
