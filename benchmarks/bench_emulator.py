"""The batched path beside the real TFLM interpreter and LiteRT's optimized kernels."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ai_edge_litert.interpreter import Interpreter as LiteRT
from measure import TFLPACK, print_table, shared, time_process
from tflite_micro.python.tflite_micro.runtime import Interpreter as Tflm

import tflpack
from tflpack.runtime.batch import evaluate
from tflpack.runtime.kernels.vectorized import instruction_sets
from tflpack.schema.source import graph_of

MLPERF = ("ad_autoencoder_int8", "ic_resnet8_int8", "kws_dscnn_int8", "vww_mobilenet_int8")

TFLM_SCRIPT = """
import sys, numpy as np
from tflite_micro.python.tflite_micro.runtime import Interpreter
interpreter, rows = Interpreter.from_file(sys.argv[1]), []
for sample in np.load(sys.argv[2])["x"]:
    interpreter.set_input(sample[None], 0)
    interpreter.invoke()
    rows.append(interpreter.get_output(0)[0].copy())
np.savez(sys.argv[3], output0=rows)
"""
LITERT_SCRIPT = """
import os, sys, numpy as np
from ai_edge_litert.interpreter import Interpreter
interpreter, rows = Interpreter(sys.argv[1], num_threads=os.cpu_count()), []
interpreter.allocate_tensors()
(source,), (output,) = interpreter.get_input_details(), interpreter.get_output_details()
for sample in np.load(sys.argv[2])["x"]:
    interpreter.set_tensor(source["index"], sample[None])
    interpreter.invoke()
    rows.append(interpreter.get_tensor(output["index"])[0])
np.savez(sys.argv[3], output0=rows)
"""


def microseconds(run: Callable[[np.ndarray], object], samples: np.ndarray) -> str:
    """Return the CPU time of all threads for a sample, in the best of five runs."""
    times = []
    for _ in range(5):
        start = time.process_time()
        run(samples)
        times.append(time.process_time() - start)
    return f"{min(times) / len(samples) * 1e6:,.1f}"


def one_by_one(set_input: Callable[..., None], invoke: Callable[[], None], samples) -> None:
    for sample in samples:
        set_input(sample)
        invoke()


def kernel_row(name: str) -> Iterator[str]:
    path = str(shared(f"models/{name}.tflite"))
    model = graph_of(tflpack.load(path))
    (source,), outputs = model.subgraphs[0].inputs, model.subgraphs[0].outputs
    samples = np.random.default_rng(0).integers(-128, 128, (500, *source.shape), np.int8)
    real, ours, fast = Tflm.from_file(path), tflpack.Interpreter(path), LiteRT(path, num_threads=1)
    fast.allocate_tensors()
    yield name
    yield microseconds(
        partial(one_by_one, partial(real.set_input, index=0), real.invoke), samples[:10]
    )
    feed = partial(fast.set_tensor, fast.get_input_details()[0]["index"])
    yield microseconds(partial(one_by_one, feed, fast.invoke), samples)
    for instruction_set in instruction_sets():
        os.environ["TFLPACK_CPU"] = instruction_set
        yield microseconds(lambda x: evaluate(model, {source: x}, outputs), samples)
    del os.environ["TFLPACK_CPU"]
    yield microseconds(partial(one_by_one, ours.set_input, ours.invoke), samples[:100])


def process_rows(folder: Path) -> Iterator[tuple[object, ...]]:
    model, data = shared("models/ic_resnet8_int8.tflite"), shared("data/cifar10_test.npz")
    output, many = folder / "output.npz", folder / "many.npz"
    images = np.load(data)["x"]
    np.savez_compressed(
        many, x=np.broadcast_to(images, (100, *images.shape)).reshape(-1, 32, 32, 3)
    )
    real = time_process(sys.executable, "-c", TFLM_SCRIPT, model, data, output, runs=1)
    expected = np.load(output)["output0"]
    for name, repeats, command in [
        ("TFLM", 1, None),
        ("LiteRT", 1, (sys.executable, "-c", LITERT_SCRIPT, model, data, output)),
        ("tflpack run", 1, (*TFLPACK, "run", model, "--data", data, "-o", output)),
        ("tflpack run", 100, (*TFLPACK, "run", model, "--data", many, "-o", output)),
    ]:
        process = time_process(*command, runs=5 if repeats == 1 else 1) if command else real
        same = (np.load(output)["output0"] == np.tile(expected, (repeats, 1))).all(1)
        speed = f"{real.seconds * repeats / process.seconds:.1f}x"
        yield (
            name,
            len(same),
            f"{process.seconds:.2f}",
            speed,
            round(process.peak_megabytes),
            f"{same.mean():.1%}",
        )


if __name__ == "__main__":
    print_table(
        "CPU microseconds a sample",
        ["Model", "TFLM", "LiteRT", *instruction_sets(), "`Interpreter`"],
        (list(kernel_row(name)) for name in MLPERF),
    )
    with TemporaryDirectory() as scratch:
        print_table(
            "ic_resnet8_int8 on CIFAR-10, as a whole process",
            ["Program", "Samples", "Seconds", "Throughput", "Peak MB", "Outputs as TFLM's"],
            process_rows(Path(scratch)),
        )
