"""Makes the example model and its data: python examples/make_gestures.py (needs TensorFlow).

The data is synthetic: three-axis accelerometer traces of six hand gestures, each with its own
speed, strength, tilt and noise. The labels are those that the traces were generated from.
"""

from pathlib import Path

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

GESTURES = ("rest", "shake", "circle", "counter-circle", "tap", "double tap")
STEPS = 64
FOLDER = Path(__file__).parent


def trace(gesture: str, rng: np.random.Generator) -> NDArray[np.float64]:
    time = np.linspace(0, 1, STEPS)
    phase = 2 * np.pi * (rng.uniform(1.5, 3) * time + rng.random())
    start = rng.uniform(0.15, 0.55)
    motion = np.zeros((STEPS, 3))
    if gesture == "shake":
        motion[:, 0] = np.sin(2 * phase)
    elif gesture.endswith("circle"):
        motion[:, 0] = np.cos(phase)
        motion[:, 1] = np.sin(phase) * (1 if gesture == "circle" else -1)
    elif gesture.endswith("tap"):
        for moment in [start] if gesture == "tap" else [start, start + rng.uniform(0.15, 0.3)]:
            motion[:, 2] += 2 * np.exp(-(((time - moment) / 0.03) ** 2))
    tilt = np.eye(3) + rng.normal(0, 0.2, (3, 3))
    return rng.uniform(0.4, 1.2) * motion @ tilt + rng.normal(0, 0.35, (STEPS, 3))


def samples(count: int, seed: int) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    rng = np.random.default_rng(seed)
    labels = rng.integers(len(GESTURES), size=count)
    traces = np.array([trace(GESTURES[label], rng) for label in labels], np.float32)
    return traces[:, :, None, :], labels


def train() -> tf.keras.Model:
    layers = tf.keras.layers
    sparse = tf.keras.regularizers.L1(3e-5)
    network = tf.keras.Sequential(
        [
            layers.Input((STEPS, 1, 3), batch_size=1),
            layers.Conv2D(24, (5, 1), (2, 1), "same", activation="relu"),
            layers.Conv2D(32, (5, 1), (2, 1), "same", activation="relu", kernel_regularizer=sparse),
            layers.DepthwiseConv2D((3, 1), padding="same", activation="relu"),
            layers.Conv2D(32, 1, activation="relu"),
            layers.MaxPool2D((2, 1)),
            layers.Flatten(),
            layers.Dense(64, activation="relu", kernel_regularizer=sparse),
            layers.Dense(32, activation="relu"),
            layers.Dense(len(GESTURES), activation="softmax"),
        ]
    )
    optimizer = tf.keras.optimizers.Adam(2e-3)
    network.compile(optimizer, "sparse_categorical_crossentropy", metrics=["accuracy"])
    network.fit(*samples(8000, seed=1), batch_size=64, epochs=12, verbose=2)
    return network


def main() -> None:
    tf.keras.utils.set_random_seed(0)
    tf.config.experimental.enable_op_determinism()
    converter = tf.lite.TFLiteConverter.from_keras_model(train())
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([x[None]] for x in samples(300, seed=2)[0])
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    converter.inference_input_type = converter.inference_output_type = tf.int8
    model = converter.convert()
    (FOLDER / "gestures_int8.tflite").write_bytes(model)

    details = tf.lite.Interpreter(model_content=model).get_input_details()[0]
    scale, zero_point = details["quantization"]
    traces, labels = samples(400, seed=3)
    x = np.clip(np.round(traces / scale) + zero_point, -128, 127).astype(np.int8)
    np.savez_compressed(FOLDER / "gestures_samples.npz", x=x, y=labels)


if __name__ == "__main__":
    main()
