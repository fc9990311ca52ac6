"""What the tests of pruning and factoring share."""

import numpy as np

import tflpack
from support import needs, oracles
from tflpack.schema.graph import Model
from tflpack.schema.operators import WEIGHTED_INPUTS
from tflpack.schema.reader import read_model

MODEL = needs.ROOT / "examples/gestures_int8.tflite"
DATA = needs.ROOT / "examples/gestures_samples.npz"


def correlated(tensor, count, causes=6):
    """Return inputs that mostly follow a few causes, as real activations do."""
    rng = np.random.default_rng(1)
    mixed = rng.standard_normal((count, causes)) @ rng.standard_normal((causes, tensor.count))
    if len(tensor.shape) == 4:  # Neighbouring pixels are alike.
        mixed = np.tile(mixed[:, : tensor.shape[-1]], tensor.count // tensor.shape[-1])
    values = 25 * mixed / np.sqrt(causes) + rng.normal(10, 2, mixed.shape)
    return np.clip(values, -127, 127).astype(tensor.type.dtype).reshape(count, *tensor.shape)


def relative_error(original, changed, samples):
    """Return the outputs' RMS error over their standard deviation, on the real interpreter."""
    steps = [[sample] for sample in samples]
    before, after = (np.array(oracles.tflm_outputs(d, steps), float) for d in (original, changed))
    return np.sqrt(np.square(after - before).mean()) / before.std()


def weights_of(model):
    if not isinstance(model, Model):
        model = read_model(tflpack.decompress(model).data)
    return [op.inputs[1] for op in model.subgraphs[0].operators if op.kind in WEIGHTED_INPUTS]
