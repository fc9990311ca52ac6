"""NNR's quantizers and factors on ic_resnet8_float: size, error, and accuracy on the test data."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from measure import print_table, shared

import tflpack
from tflpack.converter.codecs import cabac
from tflpack.converter.codecs.weights import Weights
from tflpack.converter.lossy.quantizers import onto_grid
from tflpack.runtime.batch import evaluate
from tflpack.runtime.expand import expand
from tflpack.schema.nnr.quantizer import Quantizer
from tflpack.schema.reader import read_model
from tflpack.schema.tensor_types import Array

MODEL = shared("models/ic_resnet8_float.tflite").read_bytes()
FINEST_DENSITY = 7
OCTAVE = 1 << FINEST_DENSITY
SETTINGS: list[dict[str, Any]] = [
    {},
    {"qp": -32},
    {"qp": -14, "relative": True},
    {"qp": -17, "relative": True, "dependent": True},
    {"qp": -10, "relative": True},
    {"bits": 6},
    {"bits": 4},
    {"low_rank": 0.8, "qp": -16, "relative": True},
    {"low_rank": 0.8, "displacement": True, "qp": -16, "relative": True},
]
FITTED_SETTINGS: list[dict[str, Any]] = [
    {"qp": -10, "relative": True},
    {"qp": -13, "relative": True, "dependent": True},
    {"qp": -4, "relative": True},
]


def weights_of(file: bytes) -> list[Array]:
    tensors = (tensor for _, _, tensor in read_model(file).tensors())
    return [t.values() for t in tensors if t.is_constant and len(t.shape) >= 2]


def relative_error(weights: list[Array], changed: list[Array]) -> float:
    pairs = zip(weights, changed, strict=True)
    return float(
        np.sqrt(sum(np.sum((a - b) ** 2) for a, b in pairs) / sum(np.sum(a**2) for a in weights))
    )


def saving_rows() -> Iterator[tuple[object, ...]]:
    """For each uniform step, take the coarsest dependent one whose error is no larger."""
    weights = weights_of(MODEL)
    count = sum(each.size for each in weights)

    def quantized(qp: int, dependent: bool) -> list[Array]:
        return [onto_grid(each, Quantizer(qp, FINEST_DENSITY, dependent)) for each in weights]

    for octave in range(-10, -2):
        qp = octave * OCTAVE
        uniform = quantized(qp, False)
        error = relative_error(weights, uniform)
        while relative_error(weights, dependent := quantized(qp, True)) > error:
            qp -= 1
        old, new = (
            sum(len(cabac.encode(Weights(each), {}).stream) for each in tensors)
            for tensors in (uniform, dependent)
        )
        saving = f"{1 - new / old:.1%}", f"{8 * (old - new) / count:.3f}"
        yield f"1/{2**-octave}", f"{error:.2%}", old, new, *saving


def accuracy_of(file: bytes) -> str:
    data = np.load(shared("data/cifar10_test.npz"))
    graph = (model := expand(read_model(file)).model).subgraphs[0]
    (scores,) = evaluate(model, {graph.inputs[0]: pixels(data["x"])[:, None]}, graph.outputs)
    return f"{np.mean(scores[:, 0].argmax(1) == data['y']):.1%}"


def pixels(encoded: Array) -> Array:
    return encoded.astype(np.float32) + 128


def flags(settings: dict[str, Any]) -> str:
    words = (
        f"--{key.replace('_', '-')}" + f" {value}" * (value is not True)
        for key, value in settings.items()
    )
    return f"`{' '.join(words)}`" if settings else "None"


def stream_rows() -> Iterator[tuple[object, ...]]:
    for settings in SETTINGS:
        stream = tflpack.encode_nnr(MODEL, **settings).data
        assert isinstance(stream, bytes)
        file = tflpack.decode_nnr(stream).data
        assert isinstance(file, bytes)
        error = relative_error(weights_of(MODEL), weights_of(file))
        yield flags(settings), len(stream), f"{error:.1%}", accuracy_of(file)


def compress_rows() -> Iterator[tuple[object, ...]]:
    with TemporaryDirectory() as folder:
        data = Path(folder, "calibration.npy")
        np.save(data, pixels(np.load(shared("data/cifar10_calibration.npz"))["x"]))
        for settings in FITTED_SETTINGS:
            result = tflpack.compress(MODEL, data=data, smallest=True, **settings)
            yield flags(settings), result.output_bytes, accuracy_of(result.data)


if __name__ == "__main__":
    columns = ("Uniform step", "Error", "Uniform", "Dependent", "Saving", "Bits a weight saved")
    print_table("Dependent quantization at equal error", columns, saving_rows())
    print_table("Lossy bitstreams", ("Options", "Bytes", "Error", "Accuracy"), stream_rows())
    print_table("compress --smallest --data", ("Options", "Bytes", "Accuracy"), compress_rows())
