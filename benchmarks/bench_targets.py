"""How well latency and energy are predicted, and how long `estimate` takes."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import published
from measure import TFLPACK, print_table, time_process

import tflpack
from tflpack.targets.profiles import find_target

_AUTOENCODER = "ad_autoencoder_int8"
_RUNS = 5


def held_out(board: str, base: str, folder: Path) -> Iterator[tuple[str, float, tflpack.Estimate]]:
    """Calibrate on all models but one, as a user would. Yield that one's time and its estimate."""
    rows, clock = published.operator_times(board), find_target(board)["clock_mhz"]
    for model in dict.fromkeys(row["model"] for row in rows):
        times = published.write_times(folder / "t.csv", [r for r in rows if r["model"] != model])
        tflpack.calibrate(times, base=base, clock_mhz=clock, output=folder / "board.toml")
        measured = sum(float(row["total_us"]) for row in rows if row["model"] == model) / 1000
        yield model.stem, measured, tflpack.estimate(model, target=folder / "board.toml")


def _verdict(measured_ms: float, result: tflpack.Estimate) -> tuple[str, str]:
    inside = result.latency.low_ms <= measured_ms <= result.latency.high_ms
    return f"{result.latency_ms / measured_ms - 1:+.1%}", "yes" if inside else "no"


def _held_out_table(folder: Path) -> None:
    rows, summary = [], []
    for board, base in ("esp32", "generic32"), ("nrf52840", "cortex-m4"):
        errors = []
        for model, measured, result in held_out(board, base, folder):
            times = f"{measured:.1f}", f"{result.latency_ms:.1f}"
            rows.append((f"{board} from {base}", model, *times, *_verdict(measured, result)))
            if model != _AUTOENCODER:
                errors.append(abs(result.latency_ms / measured - 1))
        summary.append((board, f"{statistics.mean(errors):.1%}", f"{max(errors):.1%}"))
    columns = ("Board", "Held out", "Measured ms", "Predicted ms", "Error", "In range")
    print_table("Calibrated on three models, predicting the fourth", columns, rows)
    print_table("The three convolutional models", ("Board", "Mean error", "Worst"), summary)


def _published_table() -> None:
    rows, left_out = [], 0
    for row in published.published_rows():
        if row.target is None or row.cycles is None:
            left_out += 1
            continue
        result = tflpack.estimate(row.model, target=row.target)
        at_our_clock = row.cycles / result.clock_mhz / 1000
        energy = f"{result.energy_uj / row.energy_uj - 1:+.0%}" if row.energy_uj else ""
        board = row.board if row.runtime != "microTVM" else f"{row.board}, microTVM"
        cycles, fitted = round(row.cycles), "fitted" if row.fitted else ""
        verdict = _verdict(at_our_clock, result)
        rows.append((row.target, board, row.model.stem, cycles, *verdict, energy, fitted))
    columns = ("Target", "Board", "Model", "Cycles", "Error", "In range", "Energy error", "Row")
    print_table("Built-in profiles against published times", columns, sorted(rows))
    print(f"\n{left_out} rows have no clock, mix kernel libraries, or use X-CUBE-AI's kernels.")


def _speed_table(folder: Path) -> None:
    plain, small = published.model_path("person_detect"), folder / "small.tflite"
    small.write_bytes(tflpack.compress(plain).data)
    cases = {
        "plain": (plain,),
        "compressed": (small,),
        "compressed, with --html": (small, "--original", plain, "--html", folder / "report.html"),
    }
    rows = []
    for name, arguments in cases.items():
        before = sum(os.times()[2:4])
        run = time_process(*TFLPACK, "estimate", "--target", "hifi4", *arguments, runs=_RUNS)
        rows.append((name, f"{run.seconds:.2f}", f"{(sum(os.times()[2:4]) - before) / _RUNS:.2f}"))
    print_table("`estimate` on person_detect, whole process", ("File", "Wall s", "CPU s"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _held_out_table(Path(scratch))
        _published_table()
        _speed_table(Path(scratch))
