"""Budgets: flash against RAM, the lossy search, its frontier beside plain k-means, and GLCH.

Everything is fitted on the calibration files. The test files are only ever scored.
"""

import itertools
import subprocess
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import upstream
from measure import ROOT, TFLPACK, print_table, shared, time_process
from tflite_micro.python.tflite_micro import runtime

import tflpack
from tflpack.converter.budgets import Figures
from tflpack.converter.lossy import glch, kmeans
from tflpack.converter.lossy.candidate import binnable_layers, realise
from tflpack.converter.lossy.fitting import Fitter
from tflpack.converter.options import Options
from tflpack.runtime.run import run
from tflpack.schema.reader import read_model
from tflpack.schema.spec import Binning
from tflpack.schema.writer import write_model

# Each model's data set, and its first budget. The second is a quarter of the input.
MODELS = {"kws_dscnn_int8": ("kws", 19_500), "ic_resnet8_int8": ("cifar10", 34_000)}


def on_wheel(model: Path, data_set: str) -> str:
    samples = dict(np.load(shared(f"data/{data_set}_test.npz")))
    interpreter = runtime.Interpreter.from_file(str(model), arena_size=1 << 20)
    correct = 0
    for x, y in zip(samples["x"], samples["y"], strict=True):
        interpreter.set_input(x[None], 0)
        interpreter.invoke()
        correct += interpreter.get_output(0).argmax() == y
    return f"{100 * correct / len(samples['y']):.2f}"


def on_emulator(model: Path | bytes, data_set: str) -> str:
    result = run(model, shared(f"data/{data_set}_test.npz"), None, lambda *_: None)
    return f"{100 * result.correct / result.samples:.2f}"


def ram_rows() -> Iterator[tuple[object, ...]]:
    """The wheel must run each file in the arena that is predicted for it, with the same output."""
    original = shared("models/ad_autoencoder_int8.tflite").read_bytes()
    files = {"input": original}
    for label, options in [
        ("`--smallest`", {"smallest": True}),
        ("default", {}),
        ("`--max-arena 16K`", {"max_arena": "16K"}),
        ("`--max-arena 8K`", {"max_arena": "8K"}),
    ]:
        files[label] = tflpack.compress(original, **options).data
    sample = np.random.default_rng(0).integers(-128, 128, (1, 640), np.int8)
    outputs = []
    for label, data in files.items():
        device, host = (tflpack.estimate(data, target=t).arena for t in ("generic32", "x86-64"))
        interpreter = runtime.Interpreter.from_bytes(data, arena_size=host.recommended_bytes)
        interpreter.set_input(sample, 0)
        interpreter.invoke()
        outputs.append(interpreter.get_output(0))
        same = "yes" if np.array_equal(outputs[0], outputs[-1]) else "no"
        yield label, len(data), device.required_bytes, host.recommended_bytes, same


def budget_rows(folder: Path) -> Iterator[tuple[object, ...]]:
    output = folder / "small.tflite"
    for name, (data_set, budget) in MODELS.items():
        model, data = shared(f"models/{name}.tflite"), shared(f"data/{data_set}_calibration.npz")
        size = model.stat().st_size
        yield name, "input", size, "", on_wheel(model, data_set), "", ""
        command = (*TFLPACK, "compress", model, "-o", output, "--data", data)
        for limit, own in ((budget, False), (size // 4, False), (size // 4, True)):
            options = ("--max-flash", limit, "--runtime", "tflpack" if own else "stock")
            process = time_process(*command, *options, runs=1)
            yield (
                name,
                f"{limit:,}" + ", `--runtime tflpack`" * own,
                output.stat().st_size,
                f"{size / output.stat().st_size:.2f}x",
                (on_emulator if own else on_wheel)(output, data_set),
                f"{process.seconds:.1f}",
                round(process.peak_megabytes),
            )


def frontier_rows(name: str, folder: Path) -> Iterator[tuple[object, ...]]:
    data_set = MODELS[name][0]
    model, data = shared(f"models/{name}.tflite"), shared(f"data/{data_set}_calibration.npz")
    ours = [
        (point.flash_bytes, on_emulator(point.data, data_set))
        for point in tflpack.explore(model, data=data).points
    ]
    theirs = [through_upstream(model, bits, data_set, folder) for bits in (5, 4, 3, 2, 1)]
    for point, other in itertools.zip_longest(ours, theirs):
        yield *point, *(other or ("", "", ""))


def through_upstream(model: Path, bits: int, data_set: str, folder: Path) -> tuple[object, ...]:
    """Bin with optimal k-means for each table that upstream writes. Depthwise layers only grow."""
    graph = read_model(model.read_bytes())
    weights = {at: t for at, t in upstream.layer_weights(graph).items() if t.shape[0] > 1}
    for tensor in weights.values():
        rows = tensor.values().reshape(tensor.quantization.scale.size, -1)
        levels = [kmeans.centres(row, 1 << bits, whole=True) for row in rows]
        binned = [
            own[abs(row[:, None] - own).argmin(1)] for row, own in zip(rows, levels, strict=True)
        ]
        tensor.data = np.array(binned, np.int8).tobytes()
    files = {"--input": "binned.tflite", "--spec": "spec.yaml", "--output": "theirs.tflite"}
    (folder / files["--input"]).write_bytes(write_model(graph))
    upstream.write_spec(folder / files["--spec"], weights, bits)
    arguments = [*upstream.CONVERTER, *itertools.chain(*files.items())]
    subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
    output = folder / files["--output"]
    return bits, output.stat().st_size, on_emulator(output, data_set)


def glch_rows() -> Iterator[tuple[object, ...]]:
    """Every node is a real fit of the example model's three largest layers, at 1 to 5 bits."""
    model = read_model((ROOT / "examples/gestures_int8.tflite").read_bytes())
    options = Options(smallest=True)
    layers = [layer for layer in binnable_layers(model, options) if layer.weights.count >= 2048]
    fitter = Fitter(model, layers, ROOT / "examples/gestures_samples.npz")

    @cache
    def evaluate(node: glch.Node) -> glch.Point:
        binnings = {each.weights: Binning(at + 1) for each, at in zip(layers, node, strict=True)}
        candidate = realise(fitter, binnings, options, Figures(1 << 30, None, None))
        return glch.Point(candidate.figures.flash_bytes, candidate.fitted.divergence)

    levels = (5,) * len(layers)
    everything = {node: evaluate(node) for node in itertools.product(*map(range, levels))}
    true_hull = glch.lower_hull(everything)
    sizes, least = np.array([everything[node] for node in true_hull]).T
    for label, visited in [
        ("exhaustive", everything),
        ("GLCH, unconstrained", glch.trace_hull(levels, evaluate, constrained=False)),
        ("GLCH, constrained", glch.trace_hull(levels, evaluate, constrained=True)),
    ]:
        hull = np.array([visited[node] for node in glch.lower_hull(visited)]).T
        excess = np.interp(sizes, *hull) / least - 1
        found = f"{len(visited.keys() & set(true_hull))} of {len(true_hull)}"
        yield label, len(visited), found, f"{excess.mean():.1%}"


def main() -> None:
    columns = ("Options", "File", "Arena, 32-bit", "Arena given to the wheel", "Same output")
    print_table("ad_autoencoder_int8, lossless", columns, ram_rows())
    with TemporaryDirectory() as name:
        folder = Path(name)
        columns = (
            "Model",
            "`--max-flash`",
            "Bytes",
            "Smaller",
            "Accuracy, %",
            "Seconds",
            "Peak MB",
        )
        print_table("Budgets", columns, budget_rows(folder))
        columns = ("tflpack bytes", "Accuracy, %", "k-means bits", "Upstream bytes", "Accuracy, %")
        for model in MODELS:
            print_table(f"Frontier of {model}", columns, frontier_rows(model, folder))
    columns = ("Search", "Evaluations", "Hull points reached", "Mean excess divergence")
    print_table("GLCH", columns, glch_rows())


if __name__ == "__main__":
    main()
