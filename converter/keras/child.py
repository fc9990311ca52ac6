"""What `conversion` starts, with MODEL DATA RESULT REFUSAL. It writes one of the last two."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

from ...runtime.datasets import Dataset
from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.tensor_types import Array, TensorType
from . import regularizer  # noqa: F401 - Registers it, so that models trained with it load.

_MAX_SAMPLES = 1000
_MAX_REASON = 300
_SAFE_KERAS = (3, 12)  # Before this, safe_mode was not applied to .h5 files.

_Loaded = tuple[Callable[..., Any], list[Any]]  # A function of flat inputs, and their specs.


def convert(path: Path, data: str) -> bytes:
    with _refusals("cannot load it", "Save the whole model, with built-in layers only."):
        function, inputs = _saved_model(path) if path.is_dir() else _keras_model(path)
    specs = [_one_sample(index, each) for index, each in enumerate(inputs)]
    tensors = [Tensor(tuple(s.shape), TensorType.of(np.dtype(s.dtype.name))) for s in specs]
    dataset = Dataset(data, tensors)
    with _refusals("cannot convert it to int8", "Convert it yourself, and give the .tflite file."):
        traced = tf.function(function, autograph=False).get_concrete_function(*specs)
        frozen = convert_variables_to_constants_v2(traced, lower_control_flow=False)
        converter = tf.lite.TFLiteConverter.from_concrete_functions([frozen])
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: _samples(dataset)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
        converter.inference_input_type = converter.inference_output_type = tf.int8
        return bytes(converter.convert())


def _keras_model(path: Path) -> _Loaded:
    if tuple(map(int, keras.__version__.split(".")[:2])) < _SAFE_KERAS:
        raise TflpackError(f"Keras {keras.__version__} may run code from the file. Upgrade Keras.")
    model = keras.saving.load_model(path, compile=False, safe_mode=True)
    for layer in model._flatten_layers():
        if isinstance(layer, keras.layers.RNN):
            if layer.stateful:
                raise TflpackError(
                    f"layer {layer.name} is stateful, which the converter would lose. "
                    "Make its state an input and an output."
                )
            layer.unroll = True  # The converter cannot calibrate a loop.
    structure = model.inputs[0] if isinstance(model, keras.Sequential) else model.input

    def function(*flat: Any) -> Any:
        outputs = model(keras.tree.pack_sequence_as(structure, list(flat)), training=False)
        return keras.tree.flatten(outputs)

    return function, keras.tree.flatten(structure)


def _saved_model(path: Path) -> _Loaded:
    loaded = tf.saved_model.load(str(path))
    if not loaded.signatures:
        raise TflpackError("it has no signature. Save it with model.export(), or give a signature.")
    key = "serving_default" if "serving_default" in loaded.signatures else min(loaded.signatures)
    inputs = loaded.signatures[key].structured_input_signature[1]
    names = sorted(inputs, key=_natural)

    def function(*flat: Any) -> Any:
        outputs = loaded.signatures[key](**dict(zip(names, flat, strict=True)))
        return [outputs[name] for name in sorted(outputs, key=_natural)]

    return function, [inputs[name] for name in names]


def _natural(name: str) -> str:
    """Sort output_2 before output_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _one_sample(index: int, given: Any) -> Any:
    shape = tf.TensorShape(given.shape)
    sizes = [None, None] if shape.rank is None else shape.as_list()
    if None in sizes[1:]:
        raise TflpackError(
            f"input {index} has the open shape {shape}, and a microcontroller needs a fixed one. "
            "Save the model with every size but the batch's given."
        )
    return tf.TensorSpec([size or 1 for size in sizes], given.dtype, f"x{index}")


def _samples(dataset: Dataset) -> Iterator[list[Array]]:
    """Spread them over the whole file, which may be sorted by class."""
    stride = -(-dataset.count // _MAX_SAMPLES)
    for batch in dataset.batches(stride):
        sample = [np.array(each[0]) for each in batch.inputs]
        if not all(np.isfinite(each).all() for each in sample):
            raise TflpackError("the data holds NaN or infinity. Remove those samples.")
        yield sample


@contextmanager
def _refusals(failure: str, advice: str) -> Iterator[None]:
    """TensorFlow and Keras raise errors of every type, some of them pages long."""
    try:
        yield
    except TflpackError:
        raise
    except Exception as error:
        text = re.sub(r"\x1b\[\d+m", "", str(error))
        if "Lambda" in text and "safe_mode" in text:
            raise TflpackError(
                "it has a Lambda layer with Python code, which tflpack never runs. Replace it "
                "with built-in layers, or save the model with model.export() and give that folder."
            ) from None
        reason = " ".join(text.split())[:_MAX_REASON].rstrip(".")
        raise TflpackError(f"TensorFlow {failure}: {reason}. {advice}") from None


def _forbid_unpickling(event: str, _: object) -> None:
    if event == "pickle.find_class":
        raise TflpackError("it holds pickled objects, which tflpack never loads. Save it again.")


if __name__ == "__main__":
    model_path, data_path, result, refusal = sys.argv[1:]
    sys.addaudithook(_forbid_unpickling)
    try:
        Path(result).write_bytes(convert(Path(model_path), data_path))
    except TflpackError as error:
        Path(refusal).write_text(str(error), "utf-8", "replace")
