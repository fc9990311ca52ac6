"""Optimal one-dimensional k-means, by dynamic programming."""

import numpy as np

from ...schema.tensor_types import Array
from ._native import ffi, lib

# With more distinct values than this, close neighbours are merged first and stay together.
MAX_POINTS = 1 << 16


def centres(values: Array, count: int, whole: bool) -> Array:
    """Return the `count` ascending levels with the least squared error; whole numbers if asked.

    With fewer distinct values than that, the largest one is repeated.
    """
    points, mass = np.unique(values.astype(np.float64), return_counts=True)
    if points.size <= count:
        return np.pad(np.rint(points) if whole else points, (0, count - points.size), "edge")
    moment = points * mass
    if points.size > MAX_POINTS:
        # Even in rank where values are dense, and even in value in the tails.
        rank = np.linspace(0, 1, points.size) + (points - points[0]) / np.ptp(points)
        firsts = np.flatnonzero(np.diff(np.floor(rank * (MAX_POINTS - 1) / 2), prepend=-1))
        mass, moment = np.add.reduceat(mass, firsts), np.add.reduceat(moment, firsts)
    sums = [np.concatenate([[0.0], np.cumsum(each)]) for each in (mass, moment)]
    starts = np.empty(count, np.int32)
    lib.tflpack_cluster(
        *(ffi.from_buffer("double[]", each) for each in sums),
        mass.size,
        count,
        whole,
        ffi.new("double[]", 2 * (mass.size + 1)),
        ffi.new("int32_t[]", count * (mass.size + 1)),
        ffi.from_buffer("int32_t[]", starts),
    )
    means: Array = np.add.reduceat(moment, starts) / np.add.reduceat(mass, starts)
    return np.rint(means) if whole else means
