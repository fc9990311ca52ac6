"""The published measurements in ../shared, and which built-in profile each belongs to."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from measure import shared

# The shapes are the same, and only the variant with 8-bit state is in ../shared.
_MODEL_FILES = {"keyword_scrambled": "keyword_scrambled_8bit"}
# By core and kernels. Rows with a mixture of kernels, or another runtime, have no profile.
_TARGETS = {
    ("Xtensa LX6", "ESP-NN"): "esp32",
    ("Xtensa LX7", "ESP-NN"): "esp32-s3",
    ("HiFi Mini", "xtensa hifimini"): "hifi-mini",
    ("Fusion F1", "xa_nnlib"): "fusion-f1",
    ("Cortex-M4", "CMSIS-NN"): "cortex-m4",
    ("Cortex-M33", "CMSIS-NN"): "cortex-m33",
    ("Cortex-M7", "CMSIS-NN"): "cortex-m7",
    ("Cortex-M85", "CMSIS-NN"): "cortex-m85",
}


@dataclass(frozen=True)
class Published:
    model: Path
    board: str
    runtime: str
    target: str | None
    cycles: float | None  # None where only a time is published, and no clock.
    clock_mhz: float | None
    energy_uj: float | None
    origin: str

    @property
    def fitted(self) -> bool:
        """Other runtimes and Espressif's own ESP32 figure stay as checks.

        generic32 takes its speed from one row, and keeps the proportions of its instruction
        counts, since users calibrate from it for any compiler and core.
        """
        if self.target is None or self.cycles is None or self.runtime == "microTVM":
            return False
        if self.target == "generic32":
            return "F1" in self.board and self.model.stem == "person_detect"
        return self.board != "ESP32"


def model_path(name: str) -> Path:
    return shared(f"models/{_MODEL_FILES.get(name, name)}.tflite")


def published_rows() -> Iterator[Published]:
    with shared("hardware/published-latency.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            clock, ms, cycles, energy = (
                float(row[name]) if row[name] else None
                for name in ("clock_mhz", "latency_ms", "cycles", "energy_uj")
            )
            kernels = re.sub(r" [\d.]+$", "", row["kernels"])
            target = _TARGETS.get((row["target_core"], kernels))
            repository = re.match(r"(?:https://github.com/)?([^/ ]+/[^/ ]+)", row["source"])
            yield Published(
                model_path(row["model"]),
                row["board"],
                row["runtime"],
                "generic32" if kernels == "reference" else target,
                cycles or (ms and clock and ms * clock * 1000),
                clock,
                energy,
                repository[1] if repository else row["source"],
            )


def fusion_f1_operators() -> Iterator[dict[str, object]]:
    """Yield the cycles that TFLM's pull requests give for single operators, as calibrate's rows."""
    text = shared("hardware/targets.md").read_text(encoding="utf-8")

    def between(start: str, end: str) -> str:
        return text.partition(start)[2].partition(end)[0]

    person = {"model": model_path("person_detect")}
    layers = re.findall(r"([DC]) (\d+)", between("in graph order", "(tensorflow/"))
    kinds = {"D": "DEPTHWISE_CONV_2D", "C": "CONV_2D"}
    for index, (letter, cycles) in enumerate(layers):
        yield {**person, "operator": kinds[letter], "index": index, "cycles": cycles}
    for part in between("keyword_scrambled: ", " (PR").split("; "):
        name, figures = part.split(" ", 1)
        figures = re.sub(r"(\d+) \(four times\)", r"\1 \1 \1 \1", figures)
        cycles = sum(map(int, re.findall(r"\d+", figures)))
        yield {"model": model_path("keyword_scrambled"), "operator": name, "cycles": cycles}


def operator_times(board: str) -> list[dict[str, object]]:
    path = shared(f"hardware/{board}-operator-times.csv")
    with path.open(encoding="utf-8") as file:
        return [{**row, "model": path.parent / row["model"]} for row in csv.DictReader(file)]


def write_times(path: Path, rows: list[dict[str, object]]) -> Path:
    columns = ("model", "operator", "index", "total_us", "cycles", "energy_uj")
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)
    return path
