"""Trains and saves the models of test_keras.py, in a process of its own: keras_child.py FOLDER."""

import json
import sys
from pathlib import Path

import keras
import numpy as np
from keras import layers

import tflpack
from tflpack.converter.keras.child import convert

folder = Path(sys.argv[1])
rng = np.random.default_rng(0)
# The class depends on 4 of the 32 inputs.
x = rng.normal(size=(1536, 32)).astype(np.float32)
y = (x[:, 0] + x[:, 1] > 0) + 2 * (x[:, 2] - x[:, 3] > 0)
train, test = (x[:1024], y[:1024]), (x[1024:], y[1024:])


def classifier(regularizer=None):
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(96, "relu", kernel_regularizer=regularizer)
    scores = layers.Dense(4, "softmax", kernel_regularizer=regularizer)
    return keras.Sequential([keras.Input((32,)), hidden, scores])


def fit(model):
    """Train, set the small weights to zero, and return what is left."""
    rate = keras.optimizers.schedules.CosineDecay(0.02, 320)
    model.compile(
        keras.optimizers.Adam(rate), "sparse_categorical_crossentropy", steps_per_execution=8
    )
    model.fit(*train, batch_size=128, epochs=40, verbose=0)
    kernels = [layer.kernel for layer in model.layers]
    for kernel in kernels:
        kernel.assign(np.where(np.abs(kernel) < 0.01 * np.abs(kernel).max(), 0, kernel))
    zeros = np.mean(np.concatenate([np.ravel(kernel) for kernel in kernels]) == 0)
    return {"zeros": zeros, "accuracy": np.mean(np.argmax(model(test[0]), 1) == test[1])}


plain, sparse = classifier(), classifier(tflpack.compressibility_regularizer(0.015))
report = {"plain": fit(plain), "per_layer": fit(sparse)}
sparse.save(folder / "sparse.keras")
np.savez(folder / "sparse.npz", x=test[0], y=test[1])

task_loss = plain.evaluate(*test, verbose=0)
tflpack.add_compressibility_loss(plain, task_loss=task_loss, ratio=3)
report["ratio"] = float(sum(plain.losses)) / task_loss
report["joint"] = fit(plain)
report["ternary"] = float(tflpack.compressibility_regularizer(1)(np.array([5.0, -5, 0] * 8)))

frames, extra = keras.Input((3, 2), name="b"), keras.Input((4,), name="a")
joined = layers.Concatenate()([layers.GRU(4)(frames), extra])
recurrent = keras.Model([frames, extra], [layers.Dense(5)(joined), layers.Dense(2)(joined)])
recurrent.save(folder / "recurrent.h5")
inputs = [rng.normal(size=(40, *shape)).astype(np.float32) for shape in ((3, 2), (4,))]
np.savez(folder / "recurrent.npz", x0=inputs[0], x1=inputs[1], expected=recurrent(inputs)[0])

scaled = keras.Sequential([keras.Input((32,)), layers.Lambda(lambda v: v / 2), layers.Dense(3)])
scaled.save(folder / "lambda.keras")
scaled.save(folder / "lambda.h5")
scaled.export(folder / "exported", verbose=False)
np.savez(folder / "exported.npz", x=test[0], expected=scaled(test[0]))
keras.Sequential([keras.Input((None, 2)), layers.Dense(3)]).save(folder / "open.keras")
scaled.save_weights(folder / "only.weights.h5")
(folder / "cut.keras").write_bytes((folder / "sparse.keras").read_bytes()[:500])

# Converted here, since each process of its own would spend seconds importing TensorFlow.
for name in ("recurrent.h5", "exported"):
    path = folder / name
    path.with_suffix(".tflite").write_bytes(convert(path, path.with_suffix(".npz")))
for name in ("lambda.h5", "open.keras", "only.weights.h5", "cut.keras", "recurrent.h5"):
    try:
        convert(folder / name, folder / "sparse.npz")
    except tflpack.TflpackError as error:
        report[name] = str(error)
(folder / "report.json").write_text(json.dumps(report))
