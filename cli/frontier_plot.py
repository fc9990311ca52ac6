"""The plot of `tflpack explore`: accuracy and latency against flash."""

import io
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..converter.exploration import Exploration, FrontierPoint
from ..schema.errors import TflpackError, unknown_name

HOW_TO_INSTALL = "Plots need matplotlib: install tflpack with its `plot` extra."
# Each format's field for the time of writing, which would make two runs differ.
_FORMATS = {".svg": "Date", ".png": "Creation Time", ".pdf": "CreationDate"}


def is_available() -> bool:
    return find_spec("matplotlib") is not None


def check(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise unknown_name("plot format", path.suffix, _FORMATS)
    if not is_available():
        raise TflpackError(HOW_TO_INSTALL)


def draw(result: Exploration, suffix: str) -> bytes:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 6), layout="constrained")
    quality, latency = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    sizes = [point.flash_bytes / 1024 for point in result.points]
    _draw_quality(quality, sizes, result.points)
    latency.plot(sizes, [point.latency_ms for point in result.points], "o-", label="compressed")
    if result.before.latency_ms is not None:
        latency.axhline(result.before.latency_ms, color="gray", linestyle=":", label="input")
    latency.set(xlabel="Flash, KiB", ylabel="Estimated latency, ms")
    latency.legend()
    title = f"Input: {result.before.flash_bytes / 1024:.1f} KiB. Target: {result.target}"
    figure.suptitle(title, parse_math=False)
    for axes in (quality, latency):
        axes.grid(alpha=0.3)
    file = io.BytesIO()
    with rc_context({"svg.hashsalt": "tflpack"}):
        figure.savefig(file, format=suffix[1:].lower(), metadata={_FORMATS[suffix.lower()]: None})
    return file.getvalue()


def _draw_quality(axes: Any, sizes: list[float], points: tuple[FrontierPoint, ...]) -> None:
    measured = [point.accuracy for point in points if point.accuracy]
    if not measured:
        axes.text(
            0.5, 0.5, "Accuracy is unchecked without --data", ha="center", transform=axes.transAxes
        )
        axes.set_yticks([])
        return
    original = measured[0].original
    if original is not None:
        label, values = "Accuracy", [each.compressed for each in measured]
        ranges = [[original + end for end in each.change_interval or ()] for each in measured]
        ranges[0] = [original, original]
        axes.axhline(100 * original, color="gray", linestyle=":", label="input")
    elif measured[0].agreement is not None:
        label, values = "Agreement with the input", [each.agreement for each in measured]
        ranges = [list(each.agreement_interval or ()) for each in measured]
    else:
        label, values, ranges = "Output error", [each.relative_error for each in measured], []
    axes.plot(sizes, [100 * (value or 0) for value in values], "o-", label="compressed")
    if ranges:
        low, high = ([100 * min(end, 1) for end in ends] for ends in zip(*ranges, strict=True))
        axes.fill_between(sizes, low, high, alpha=0.15, label="95% range")
    axes.set_ylabel(f"{label}, % ({measured[0].samples} held-out samples)")
    axes.legend()
