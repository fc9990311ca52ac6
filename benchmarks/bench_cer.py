"""When cer and cser win: on the entropy-sparsity plane, on pruned models, and on real cores.

The plane is also drawn to build/cer_plane.png.
"""

import sys
from collections import Counter
from dataclasses import astuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from measure import ROOT, print_table, shared

sys.path.insert(0, str(ROOT / "tests"))

import tflpack
from support import decoder_programs as programs
from support.cer_layers import pruned, real_jobs
from support.matrix_formats import FORMATS, cost_of
from tflpack.converter.codecs.weights import entropy_bits
from tflpack.schema.cer import CODECS
from tflpack.schema.direct_layers import direct_weights
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model
from tflpack.targets.decode_costs import DIRECT_LAYER, direct_layer_instructions
from tflpack.targets.macs import operator_macs

CRITERIA = ("bytes", "operations", "picojoules")
PLANE_SHAPE, PLANE_VALUES = (100, 100), 128
SPARSITIES, ENTROPIES = np.arange(1, 40) / 40, np.arange(1, 70) / 10
PRUNED_MODELS = ("ad_autoencoder_int8", "kws_dscnn_int8", "person_detect")
# The share of weights that is kept, and the step to which they are rounded.
PRUNINGS = {"as it is": (1, 1), "30% kept": (0.3, 1), "10% kept": (0.1, 1)}
PRUNINGS["10% kept, step 16"] = (0.1, 16)
SURVEYED_MODELS = (
    *(*PRUNED_MODELS, "dtln_lstm_int8", "ic_resnet8_int8", "micro_speech", "vww_mobilenet_int8"),
    *("wakeword_streaming_int8", "mobilenet_v2_int8"),
)


def distribution(sparsity, entropy):
    """Return chances that fall geometrically after that of 0, or None if 0 would not be first."""
    decays = np.geomspace(1e-3, 10, 400)[:, None]
    tails = np.exp(-decays * np.arange(PLANE_VALUES - 1))
    tails *= (1 - sparsity) / tails.sum(axis=1, keepdims=True)
    chances = np.insert(tails, 0, sparsity, axis=1)
    misses = np.abs(entropy_bits(chances * 1e9) / 1e9 - entropy)
    best = chances[misses.argmin()]
    return best if misses.min() < 0.05 and best.argmax() == 0 else None


def plane():
    """Return the best format's index by criterion, entropy and sparsity; NaN where no matrix is."""
    rng = np.random.default_rng(0)
    winners = np.full((len(CRITERIA), len(ENTROPIES), len(SPARSITIES)), np.nan)
    for y, x in np.ndindex(winners.shape[1:]):
        if (chances := distribution(SPARSITIES[x], ENTROPIES[y])) is not None:
            matrix = rng.choice(PLANE_VALUES, PLANE_SHAPE, p=chances).astype(np.int8)
            costs = [cost_of(matrix, form) for form in FORMATS]
            winners[:, y, x] = np.argmin([[getattr(c, k) for k in CRITERIA] for c in costs], axis=0)
    return winners


def draw(winners):
    colours = ("#bbbbbb", "#4477aa", "#ee7733", "#228833")
    figure = Figure(figsize=(12, 4), layout="constrained")
    for axes, title, best in zip(figure.subplots(1, 3), CRITERIA, winners, strict=True):
        axes.pcolormesh(SPARSITIES, ENTROPIES, best, cmap=ListedColormap(colours), vmin=0, vmax=3)
        axes.set(title=f"Fewest {title}", xlabel="Share of zeros", ylabel="Entropy, bits")
    patches = [Patch(color=c, label=form) for c, form in zip(colours, FORMATS, strict=True)]
    figure.legend(handles=patches, loc="outside right upper")
    (ROOT / "build").mkdir(exist_ok=True)
    figure.savefig(ROOT / "build" / "cer_plane.png")


def plane_rows(winners):
    for title, best in zip(CRITERIA, winners, strict=True):
        known = best[~np.isnan(best)]
        yield title, *(f"{np.mean(known == index):.0%}" for index in range(len(FORMATS)))


def pruned_model(name, share, step):
    """Prune by magnitude every layer that can be direct. Accuracy is not looked at."""
    model = read_model(shared(f"models/{name}.tflite").read_bytes())
    for tensor in direct_weights(model) if share < 1 else ():
        tensor.data = pruned(tensor.values(), share, step).tobytes()
    return model


def matrix_row(model):
    """Storage, and the operations and energy of one inference, as shares of the dense format's."""
    totals = np.zeros((len(FORMATS), 3))
    for tensor, layers in direct_weights(model).items():
        matrix = tensor.values().reshape(tensor.shape[0], -1)
        positions = sum(map(operator_macs, layers)) // matrix.size
        costs = np.array([astuple(cost_of(matrix, form))[1:] for form in FORMATS])
        totals += costs * [1, positions, positions]
    return [" / ".join(f"{share:.2f}" for share in each) for each in (totals[1:] / totals[0]).T]


def file_rows(data):
    arena = tflpack.estimate(data).arena.required_bytes
    for label, options in {
        "plain": {"exclude": "*"},
        "`--smallest`": {"runtime": "tflpack", "smallest": True},
        "default": {"runtime": "tflpack"},
        "`--max-arena` as plain": {"runtime": "tflpack", "max_arena": arena},
    }.items():
        result = tflpack.compress(data, **options)
        estimates = [tflpack.estimate(result.data, target=t) for t in ("generic32", "cortex-m4")]
        direct = sum(each.codec in CODECS for each in result.tensors)
        times = (f"{each.latency_ms:.1f}" for each in estimates)
        yield label, direct, result.output_bytes, estimates[0].arena.required_bytes, *times


def survey_row(name):
    data, cells = shared(f"models/{name}.tflite").read_bytes(), []
    arena = tflpack.estimate(data).arena.required_bytes
    for options in ({"smallest": True}, {}, {"max_arena": arena}):
        result = tflpack.compress(data, runtime="tflpack", **options)
        codecs = Counter(each.codec for each in result.tensors)
        cells.append(f"{sum(codecs[codec] for codec in CODECS)} of {codecs.total()}")
    return name, *cells


def kernel_rows():
    for job in real_jobs():
        macs, cells = operator_macs(job.direct), []
        for isa in programs.INSTRUCTION_SETS:
            run, check = job.instructions(isa)
            error = direct_layer_instructions(job.direct, isa) / run - 1
            cells += [f"{run / macs:.2f}", check, f"{error:+.1%}"]
        yield job.label, macs, *cells


def code_rows():
    job = next(real_jobs())
    for isa in programs.INSTRUCTION_SETS:
        code = [programs.section_bytes(DIRECT_LAYER, isa, level)[0] for level in ("-O2", "-Os")]
        yield isa, *code, programs.emulate(job, job.expected, isa).stack_bytes


def main():
    shared("models")
    draw(winners := plane())
    print_table("Share of the plane in which each is best", ("By", *FORMATS), plane_rows(winners))
    rows = (
        (name, label, *matrix_row(pruned_model(name, *pruning)))
        for name in PRUNED_MODELS
        for label, pruning in PRUNINGS.items()
    )
    columns = ("Model", "Weights", "Storage", "Operations", "Energy")
    print_table("CSR / CER / CSER, against dense", columns, rows)
    rows = (
        (name, *row)
        for name in PRUNED_MODELS[::2]
        for row in file_rows(write_model(pruned_model(name, 0.1, 16)))
    )
    columns = ("Model", "Options", "cer or cser", "File", "Arena", "generic32, ms", "cortex-m4, ms")
    print_table("Whole files, 10% kept, step 16", columns, rows)
    columns = ("Model", "`--smallest`", "Default", "`--max-arena` as plain")
    print_table("Tensors that get cer or cser, unpruned", columns, map(survey_row, SURVEYED_MODELS))
    columns = [
        f"{isa}{c}" for isa in programs.INSTRUCTION_SETS for c in ("", " check", " estimate")
    ]
    print_table("Instructions for each MAC, 15% kept", ("Layer", "MACs", *columns), kernel_rows())
    columns = ("Core", "Code, -O2", "Code, -Os", "Stack")
    print_table("Bytes of the layer, with its test wrapper", columns, code_rows())


if __name__ == "__main__":
    main()
