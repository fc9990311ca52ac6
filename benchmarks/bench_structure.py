"""Pruning and low rank: on request, and what the search gains by having them.

Everything is fitted on the calibration files. The test files are only ever scored.
"""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from unittest import mock

from measure import print_table, shared

import tflpack
from tflpack.converter.lossy import ladder
from tflpack.runtime.run import run

DATA_SETS = {"kws_dscnn_int8": "kws", "ic_resnet8_int8": "cifar10"}
TARGET = "cortex-m4"
REQUESTS = (
    {},
    {"sparsity": 0.3},
    {"sparsity": 0.5},
    {"low_rank": 0.99},
    {"low_rank": 0.95},
)
# Latencies are shares of the plain model's.
BUDGETS = {
    "kws_dscnn_int8": (
        {"max_flash": 19_500},
        {"max_flash": 23_000, "codec": "prune"},
        {"max_flash": 20_000, "codec": "cser"},
        {"max_latency_ms": 0.9},
        {"max_latency_ms": 0.8},
        {"max_latency_ms": 0.9, "max_flash": 19_500},
    ),
    "ic_resnet8_int8": (
        {"max_flash": 34_000},
        {"max_flash": 20_000},
        {"max_flash": 50_000, "codec": "prune"},
        {"max_flash": 50_000, "codec": "cser"},
        {"max_latency_ms": 0.9},
    ),
}


def compressed(name: str, **options: object) -> tflpack.CompressResult:
    data = shared(f"data/{DATA_SETS[name]}_calibration.npz")
    model = shared(f"models/{name}.tflite")
    return tflpack.compress(model, data=data, target=TARGET, smallest=True, **options)


def accuracy(name: str, model: bytes) -> str:
    result = run(model, shared(f"data/{DATA_SETS[name]}_test.npz"), None, lambda *_: None)
    return f"{100 * result.correct / result.samples:.1f}"


def flags(options: dict[str, object]) -> str:
    return " ".join(f"`--{key.replace('_', '-')} {value}`" for key, value in options.items())


def request_rows() -> Iterator[tuple[object, ...]]:
    for name in DATA_SETS:
        for options in REQUESTS:
            result = compressed(name, performance_map=False, **options)
            macs = tflpack.estimate(result.data).macs
            label = flags(options) or "lossless"
            yield name, label, result.output_bytes, macs, accuracy(name, result.data)


def feedback_rows() -> Iterator[tuple[object, ...]]:
    for name in DATA_SETS:
        for share in (0.3, 0.5):
            blind = tflpack.compress(shared(f"models/{name}.tflite"), sparsity=share)
            fitted = compressed(name, sparsity=share, performance_map=False)
            yield name, share, accuracy(name, blind.data), accuracy(name, fitted.data)


def searched(name: str, budgets: dict[str, object], structural: bool) -> tuple[object, ...]:
    """Return the accuracy, the layers pruned and factored, and the CPU seconds."""
    start = time.process_time()
    without = mock.patch.object(ladder, "structural_families", return_value=())
    try:
        with nullcontext() if structural else without:
            result = compressed(name, **budgets)
    except tflpack.BudgetError:
        return "no fit", "", "", ""
    seconds = round(time.process_time() - start)
    pruned = sum(bool(tensor.sparsity) for tensor in result.tensors)
    factored = sum(bool(tensor.rank) for tensor in result.tensors) // 2
    return accuracy(name, result.data), pruned, factored, seconds


def search_rows() -> Iterator[tuple[object, ...]]:
    for name, all_budgets in BUDGETS.items():
        plain_ms = tflpack.estimate(shared(f"models/{name}.tflite"), target=TARGET).latency_ms
        for budgets in map(dict, all_budgets):
            if "max_latency_ms" in budgets:
                budgets["max_latency_ms"] = round(budgets["max_latency_ms"] * plain_ms, 1)
            without = searched(name, budgets, structural=False)[0]
            yield name, flags(budgets), without, *searched(name, budgets, structural=True)


if __name__ == "__main__":
    print_table("On request", ("Model", "Options", "Bytes", "MACs", "Accuracy"), request_rows())
    columns = ("Model", "Sparsity", "Accuracy, no data", "With error feedback")
    print_table("Error feedback", columns, feedback_rows())
    columns = ("Model", "Budgets", "Accuracy without", "With", "Pruned", "Factored", "CPU s")
    print_table(f"The search, on {TARGET}", columns, search_rows())
