"""NNR's three quantizers. Each takes finite float32 values, and returns others in their shape."""

import numpy as np

from ...schema.errors import TflpackError
from ...schema.nnr.quantizer import Quantizer, split_step
from ...schema.tensor_types import Array
from ..codecs.grid import is_exact
from . import kmeans
from ._native import ffi, lib

_FURTHEST_MOVE = 2  # In steps, under dependent quantization.


def onto_grid(values: Array, quantizer: Quantizer) -> Array:
    """Return the nearest multiples of the step; if dependent, the nearest allowed sequence."""
    quantizer = quantizer.absolute(values)
    targets = np.ascontiguousarray(values, np.float64).reshape(-1) / quantizer.step
    multiplier, _ = split_step(quantizer.qp, quantizer.density)
    if not is_exact(np.abs(targets) + _FURTHEST_MOVE, multiplier):
        raise TflpackError(
            f"steps of {quantizer.step:.3g} are too fine for float32 to hold values up to "
            f"{np.abs(values).max():.3g} exactly. Use a larger qp."
        )
    steps = _through_trellis(targets) if quantizer.dependent else np.rint(targets).astype(np.int32)
    return np.asarray(steps * quantizer.step, np.float32).reshape(values.shape)


def onto_codebook(values: Array, bits: int) -> Array:
    """Return the nearest of the 2**bits values that give the least squared error."""
    centres = kmeans.centres(values, 1 << bits, whole=False)
    nearest = np.searchsorted((centres[:-1] + centres[1:]) / 2, values)
    return np.asarray(centres[nearest], np.float32)


def _through_trellis(targets: Array) -> Array:
    steps = np.empty(targets.size, np.int32)
    lib.tflpack_trellis(
        ffi.from_buffer("double[]", targets),
        targets.size,
        ffi.new("uint8_t[]", targets.size),
        ffi.from_buffer("int32_t[]", steps),
    )
    return steps
