"""Synthetic int8 weights on which codecs can be tuned without touching a real model."""

import numpy as np


def generated(rng, shape):
    """Weights with the traits that training leaves: shared directions, uneven and dead channels."""
    depthwise = len(shape) == 4 and shape[0] == 1
    rows = shape[-1] if depthwise else shape[0]
    columns = int(np.prod(shape)) // rows
    rank = max(1, min(rows, columns) // rng.integers(3, 12))
    shared = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)) / np.sqrt(rank)
    values = rng.standard_t(rng.choice([5, 12, 50]), (rows, columns)) + rng.uniform(0, 1) * shared
    if len(shape) == 4:
        kernels = values.reshape(rows, shape[1], shape[2], -1)
        for axis in (1, 2):
            kernels += rng.uniform(0, 0.6) * np.roll(kernels, 1, axis)
    for lines in ((rows, 1), columns):
        values *= rng.lognormal(0, rng.uniform(0.05, 0.5), lines)
        if rng.random() < 0.2:
            values *= np.where(rng.random(lines) < 0.4, 1e-4, 1)
    peaks = np.abs(values).max(axis=1 if len(shape) == 4 else None, keepdims=True)
    values = np.round(127 * values / np.maximum(peaks, 0.1)).astype(np.int8)
    return np.ascontiguousarray(values.T if depthwise else values).reshape(shape)
