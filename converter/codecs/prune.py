"""A bitmap of the values that differ from their channel's zero point, then those values.

Pays off for sparse tensors whose remaining values are too varied for Huffman, and for sparse
32- and 64-bit tensors, which Huffman cannot hold.
"""

import numpy as np

from ...schema.encoding import Encoded, header
from ...schema.errors import TflpackError
from .weights import Settings, Weights


def encode(weights: Weights, settings: Settings) -> Encoded:
    channels = weights.channels()
    if weights.values.dtype != np.int8 and channels.zero_points.any():
        raise TflpackError(
            "TFLM's prune decoder allows zero points other than 0 only for INT8. Use another codec."
        )
    patterns = weights.patterns
    kept = np.empty(patterns.size, bool)
    omitted = channels.zero_points.astype(patterns.dtype)[:, None]
    np.not_equal(channels.rows(patterns), omitted, out=channels.rows(kept))
    return Encoded(np.packbits(kept).tobytes(), header("prune") + patterns[kept].tobytes())
