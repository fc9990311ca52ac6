"""Memory for C code that loads whole words or vectors."""

import numpy as np

from ..schema.tensor_types import Array


def aligned_bytes(size: int, alignment: int) -> Array:
    memory = np.empty(size + alignment, np.uint8)
    start = -memory.__array_interface__["data"][0] % alignment
    return memory[start : start + size]
