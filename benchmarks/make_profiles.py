"""Writes targets/builtin/ from targets/sheets/, through `calibrate` where times are published.

Run it after changing a sheet or the cost model. With --time-wheel it first measures the
tflite-micro wheel on this machine, for the x86-64 profile.
"""

import csv
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import published
from measure import ROOT

from tflpack.targets.calibration.calibrating import calibrate
from tflpack.targets.figures import Figure
from tflpack.targets.profiles import BUILT_IN_FOLDER, Target, find_target

SHEETS = ROOT / "targets" / "sheets"
WHEEL_TIMES = SHEETS / "x86-64-times.csv"
_WHEEL_MODELS = (
    *("ad_autoencoder_int8", "dtln_lstm_int8", "ic_resnet8_float", "ic_resnet8_int8"),
    *("keyword_scrambled_8bit", "kws_dscnn_int8", "micro_speech", "person_detect"),
    "vww_mobilenet_int8",
)
# A profile for a core stands for boards and library versions that were not measured. Each entry
# holds the least range for it, and why.
_OTHER_BUILDS = {
    "generic32": (
        2,
        "Espressif's published reference builds take 2.6 and 4.6 times as many cycles",
    ),
    "cortex-m4": (2, "That is a CMSIS-NN of 2020, and later ones ran up to twice as fast there"),
    "cortex-m33": (1.4, "Other boards and versions of CMSIS-NN differ"),
    "cortex-m85": (1.4, "Other boards and versions of CMSIS-NN differ"),
    "x86-64": (2, "Other PCs differ"),
}


def make(name: str) -> str:
    sheet = SHEETS / f"{name}.toml"
    rows, sources = _measurements(name)
    if not rows:
        return find_target(sheet).toml()
    with tempfile.TemporaryDirectory() as folder:
        times, output = published.write_times(Path(folder, "t.csv"), rows), Path(folder, sheet.name)
        calibrate(times, base=sheet, output=output, source=" and ".join(dict.fromkeys(sources)))
        return _widened(find_target(output)).toml()


def _measurements(name: str) -> tuple[list[dict[str, object]], list[str]]:
    rows: list[dict[str, object]] = []
    sources = []
    if name in ("esp32", "nrf52840"):
        rows, sources = published.operator_times(name), ["avionicharshit-byte/mcufit-bench"]
    elif name == "fusion-f1":
        rows = list(published.fusion_f1_operators())
    elif name == "x86-64":
        with WHEEL_TIMES.open() as file:
            timed = list(csv.DictReader(file))
        rows = [{**row, "model": published.model_path(row["model"])} for row in timed]
        sources = ["runs of the wheel on one x86-64 server core"]
    boards: dict[str, dict[str, None]] = {}
    for row in published.published_rows():
        if row.target == name and row.fitted:
            times = {"cycles": round(row.cycles or 0), "energy_uj": row.energy_uj}
            rows.append({"model": row.model, "operator": "total", **times})
            board = "Fusion F1 simulator" if "F1" in row.board else row.board.split(" (")[0]
            boards.setdefault(row.origin, {})[board] = None
    return rows, sources + [f"{origin} ({', '.join(each)})" for origin, each in boards.items()]


def _widened(target: Target) -> Target:
    if target.name not in _OTHER_BUILDS:
        return target
    least, reason = _OTHER_BUILDS[target.name]
    figures = dict(target.figures)
    if target["range.fitted"] < least:
        figures["range.fitted"] = Figure(least, "assumed", "boards and builds differ")
    return replace(target, evidence=f"{target.evidence} {reason}.", figures=figures)


def _time_wheel() -> None:
    from tflite_micro import runtime

    lines = ["model,operator,total_us"]
    for name in _WHEEL_MODELS:
        interpreter = runtime.Interpreter.from_file(str(published.model_path(name)))
        seconds = []
        for _ in range(30):
            start = time.thread_time()
            interpreter.invoke()
            seconds.append(time.thread_time() - start)
        lines.append(f"{name},total,{1e6 * min(seconds):.1f}")
    WHEEL_TIMES.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    if "--time-wheel" in sys.argv:
        _time_wheel()
    # A sheet may build on a fitted profile, and a target is read only once, so those go first.
    names = sorted(
        (path.stem for path in SHEETS.glob("*.toml")), key=lambda n: not _measurements(n)[0]
    )
    for name in names:
        (BUILT_IN_FOLDER / f"{name}.toml").write_text(make(name), encoding="utf-8")
