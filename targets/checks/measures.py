"""How far apart two arrays are."""

import numpy as np

from ...schema.tensor_types import Array

_FAR = float(np.finfo(np.float32).max)


def differences(a: Array, b: Array) -> Array:
    """Return |a - b|, always finite. NaN equals NaN, and is far from any number."""
    with np.errstate(all="ignore"):
        gaps = np.abs(a.astype(np.float64) - b.astype(np.float64))
        equal = (a == b) | ((a != a) & (b != b))
    return np.where(equal, 0.0, np.fmin(gaps, _FAR))


def agree(a: Array, b: Array, rounding: float) -> bool:
    """Integers must be equal. Floats may differ by `rounding` times the largest of them."""
    if a.dtype.kind != "f":
        return np.array_equal(a, b)
    largest = np.abs(a[np.isfinite(a)]).max(initial=0)
    return bool((differences(a, b) <= rounding * largest).all())
