"""Time and memory of each command on a heavy and on a long model, at two sizes each.

The larger is four times the smaller, so linear growth is a ratio of at most 4, and quadratic 16.
"""

import sys
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measure import ROOT, TFLPACK, print_table, time_process

sys.path.insert(0, str(ROOT / "tests"))
from support.layers import bell, dense_chain
from tflpack.schema.writer import write_model

# The layers of a chain, and the rows and columns of each.
SIZES = {
    "10 MB and 40 MB": ((10, 1000), (10, 2000)),
    "1,250 and 5,000 operators": ((1250, 32), (5000, 32)),
}
# Each reads plain.tflite, or what the command before it made.
COMMANDS = {
    "compress": "compress plain.tflite -o default.tflite",
    "compress --smallest": "compress plain.tflite -o small.tflite --smallest",
    "compress --runtime tflpack": "compress plain.tflite -o own.tflite --runtime tflpack",
    "inspect": "inspect plain.tflite",
    "decompress": "decompress small.tflite -o back.tflite",
    "verify": "verify small.tflite --original plain.tflite",
    "estimate": "estimate small.tflite --target esp32",
    "export": "export small.tflite -o firmware",
}


def chain(layers: int, side: int) -> bytes:
    rng = np.random.default_rng(0)
    weights = [bell(rng, (side, side), rng.uniform(2, 12)) for _ in range(layers)]
    return write_model(dense_chain(weights))


def rows(sizes: tuple[tuple[int, int], ...]) -> Iterator[tuple[object, ...]]:
    with TemporaryDirectory() as first, TemporaryDirectory() as second:
        for folder, size in zip((first, second), sizes, strict=True):
            Path(folder, "plain.tflite").write_bytes(chain(*size))
        for name, command in COMMANDS.items():
            runs = []
            for folder in (first, second):
                with chdir(folder):
                    runs.append(time_process(*TFLPACK, *command.split(), runs=1))
            small, large = runs
            yield (
                f"`{name}`",
                *(f"{run.cpu_seconds:.1f}" for run in runs),
                f"{large.cpu_seconds / small.cpu_seconds:.1f}",
                *(round(run.peak_megabytes) for run in runs),
            )


def main() -> None:
    columns = ("Command", "CPU s, smaller", "larger", "Ratio", "Peak MB, smaller", "larger")
    for title, sizes in SIZES.items():
        print_table(title, columns, rows(sizes))


if __name__ == "__main__":
    main()
