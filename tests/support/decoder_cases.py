"""Tensors that between them take every path of every decoder.

Each codec in CODECS is run on all of them that it can hold, under QEMU and the sanitizers, so a
new codec needs no entry here. Add a tensor for a path that these miss.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from support import needs
from support.graphs import constant
from support.layers import bell, few_values
from tflpack.converter import codecs
from tflpack.converter.codecs.weights import Weights
from tflpack.converter.lossy.quantizers import onto_grid
from tflpack.schema.encoding import channels_of
from tflpack.schema.errors import TflpackError
from tflpack.schema.nnr.quantizer import Quantizer
from tflpack.schema.source import graph_of, load
from tflpack.schema.spec import Method


def gaussian(rng, shape, spread, dtype=np.int8):
    limit = np.iinfo(dtype).max
    return np.clip(np.round(rng.normal(0, 1, shape) * spread), -limit, limit).astype(dtype)


def thinned(rng, values, share, filler=0):
    return np.where(rng.random(values.shape) < share, values, filler).astype(values.dtype)


def dead_lines(rng, rows, columns):
    alive = np.outer(rng.random(rows) < 0.4, rng.random(columns) < 0.5)
    return gaussian(rng, (rows, columns), 30 * alive)


def per_channel(values, axis=0, zero_points=0):
    return constant(values, [1] * values.shape[axis], zero_points, axis)


def around_zero_points(rng, shape, axis):
    points = rng.integers(-100, 100, shape[axis])
    filler = points if axis else points[:, None]
    return per_channel(thinned(rng, bell(rng, shape), 0.3, filler), axis, points)


SYNTHETIC = {
    "one value": lambda rng: constant(np.array([-7], np.int8)),
    "zeros": lambda rng: constant(np.zeros((3, 333), np.int8)),
    "tiny": lambda rng: constant(gaussian(rng, (1, 3, 3, 15), 50)),
    "small": lambda rng: constant(gaussian(rng, (1, 3, 3, 96), 55)),
    "small and narrow": lambda rng: constant(bell(rng, 400, 2)),
    "small and uneven": lambda rng: constant(gaussian(rng, (6, 150), np.c_[[0, 0, 3, 3, 50, 50]])),
    "wide bell": lambda rng: constant(gaussian(rng, (64, 64), 42)),
    "narrow bell": lambda rng: constant(bell(rng, (65, 63), 3)),
    "sparse": lambda rng: constant(thinned(rng, bell(rng, (64, 64)), 0.05)),
    "uneven rows": lambda rng: constant(gaussian(rng, (48, 129), rng.choice([1, 6, 30], (48, 1)))),
    "long uneven rows": lambda rng: constant(
        gaussian(rng, (8, 999), 2.5 ** np.arange(8)[:, None] / 5)
    ),
    "uneven columns": lambda rng: constant(gaussian(rng, (80, 100), rng.choice([2, 40], 100))),
    "uneven both ways": lambda rng: constant(
        gaussian(rng, (90, 64), np.outer(rng.choice([1, 3, 9], 90), rng.choice([0.5, 5], 64)))
    ),
    "dead lines": lambda rng: constant(dead_lines(rng, 96, 64)),
    **{
        f"{bits}-bit": lambda rng, bits=bits: constant(
            few_values(rng, np.int8, (37, 61), 2**bits - (bits > 2))
        )
        for bits in range(1, 8)
    },
    "binned rows": lambda rng: per_channel(few_values(rng, np.int8, (16, 147), 8, axis=0)),
    "binned columns": lambda rng: per_channel(few_values(rng, np.int8, (99, 12), 4, axis=1), 1),
    "zero points by row": lambda rng: around_zero_points(rng, (12, 75), 0),
    "zero points by column": lambda rng: around_zero_points(rng, (50, 12), 1),
    "int16": lambda rng: constant(gaussian(rng, (32, 32), 300, np.int16)),
    "int32": lambda rng: constant(gaussian(rng, 512, 20_000, np.int32)),
    "int64": lambda rng: constant(gaussian(rng, 256, 2.0 ** rng.integers(0, 61, 256), np.int64)),
    "float32": lambda rng: constant(rng.standard_normal((16, 48), np.float32)),
    "binned int16": lambda rng: constant(few_values(rng, np.int16, (30, 30), 20)),
    "binned float32": lambda rng: constant(few_values(rng, np.float32, (30, 30), 9)),
    "uniform float32": lambda rng: constant(onto_grid(rng.normal(0, 1, (20, 30)), Quantizer(-25))),
    "dependent float32": lambda rng: constant(
        onto_grid(rng.normal(0, 1, (21, 30)), Quantizer(-300, 7, dependent=True))[1:]
    ),
    "bool": lambda rng: constant(rng.random(700) < 0.2),
}

FOUR_BITS = "the same, cut to 4 bits"
# A model among the shared ones, and the shape of the first such constant in it.
REAL = {
    "person_detect 1x1": ("person_detect", (128, 1, 1, 128)),
    FOUR_BITS: ("person_detect", (128, 1, 1, 128)),
    "dtln LSTM gate": ("dtln_lstm_int8", (128, 128)),
    "autoencoder layer": ("ad_autoencoder_int8", (128, 128)),
    "vww, dead channels": ("vww_mobilenet_int8", (128, 1, 1, 128)),
    "kws depthwise": ("kws_dscnn_int8", (1, 3, 3, 64)),
    "person_detect bias": ("person_detect", (256,)),
}


@cache
def tensor_named(name):
    if name in SYNTHETIC:
        return SYNTHETIC[name](np.random.default_rng(list(name.encode())))
    path, shape = REAL[name]
    model = graph_of(load(needs.shared_model(path)))
    tensor = next(t for _, _, t in model.tensors() if t.data and t.shape == shape)
    return per_channel(tensor.values() & -16) if name == FOUR_BITS else tensor


def encode(tensor, codec, **settings):
    weights = Weights(tensor.values(), lambda: channels_of(tensor))
    return codecs.encode(weights, Method(codec, settings))


def cases(codec, names):
    """Return (name, encoded, tensor) for each named tensor that the codec can hold."""
    found = []
    for name in names:
        tensor = tensor_named(name)
        with suppress(TflpackError):
            found.append((name, encode(tensor, codec), tensor))
    return found
