"""apc in every mode and at several sizes, on tensors that are short enough to trace."""

import numpy as np

from support.decoder_cases import encode, gaussian, thinned
from support.graphs import constant
from support.layers import few_values
from support.trained_weights import generated

SETTINGS = {
    "default": {},
    "smallest": {"filters": 0, "inputs": 0, "first_layer": 1, "second_layer": 1},
    "largest": {"filters": 1020, "inputs": 15, "first_layer": 32, "second_layer": 32},
    "few filters": {"filters": 4, "inputs": 7},
    "counts": {"counts": None, "inputs": 8},
    "pretrained": {"pretrained": 2},
    "frozen": {"pretrained": 1, "learning_rate": 0},
}


def apc_cases():
    """Return (name, encoded, tensor): each tensor with the defaults, and some with each setting."""
    rng = np.random.default_rng(0)
    arrays = [
        *(generated(rng, shape) for shape in [(1, 3, 3, 40), (6, 3, 3, 4), (20, 1, 1, 20), (1, 9)]),
        gaussian(rng, (1, 3, 1, 130), 40),
        gaussian(rng, (16, 16), 3),
        gaussian(rng, 200, 20_000, np.int32),
        thinned(rng, generated(rng, (16, 24)), 0.1),
        few_values(rng, np.int8, (16, 20), 8),
        rng.standard_normal((8, 16), np.float32),
    ]
    return [
        (f"{name}, {values.shape}", encode(constant(values), "apc", **chosen), constant(values))
        for turn, (name, chosen) in enumerate(SETTINGS.items())
        for values in (arrays[turn % 3 :: 3] if chosen else arrays)
    ]
