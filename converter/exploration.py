"""`explore`: real models along the frontier of size, accuracy and latency."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..schema.errors import TflpackError, about
from ..schema.files import FilePath
from ..schema.source import ModelSource, graph_of
from ..targets.sizes import ByteSize
from .budgets import Budgets, Figures
from .device import Device
from .keras.conversion import CONVERTED_FIRST, load_converted, needs_conversion
from .lossy.calibration import Accuracy
from .lossy.candidate import Candidate
from .lossy.frontier import Prediction
from .lossy.search import Progress, Search
from .options import Options, default_container
from .report import checked_result
from .strategy import lossless_candidate
from .unpacking import unpack

_POINTS = range(2, 65)


@dataclass(frozen=True)
class FrontierPoint:
    flash_bytes: int
    arena_bytes: int | None
    latency_ms: float | None
    lossless: bool
    divergence: float | None  # From the original's outputs, on the samples that were fitted.
    accuracy: Accuracy | None
    data: bytes = field(repr=False)  # The .tflite file.
    spec: str = field(repr=False)  # With the same data, `compress` makes that file from it.


@dataclass(frozen=True)
class Exploration:
    target: str
    before: Figures
    points: tuple[FrontierPoint, ...]  # From the largest, which is lossless, to the smallest.
    warnings: tuple[str, ...]


def explore(
    model: ModelSource,
    *,
    data: FilePath | None = None,
    points: int = 8,
    target: FilePath | None = None,
    decompression_memory: ByteSize | Sequence[ByteSize] = (),
    container: str | None = None,
    runtime: str | None = None,
    codec: str | None = None,
    max_arena: ByteSize | None = None,
    progress: Progress | None = None,
) -> Exploration:
    """Build up to `points` models from lossless down to the smallest. Nothing is written."""
    if points not in _POINTS:
        raise TflpackError(f"--points is {points}. Use {_POINTS[0]} to {_POINTS[-1]}.")
    device = Device.named(target, decompression_memory)
    options = Options(
        container or default_container(device),
        runtime,
        codec,
        smallest=True,
        device=device,
        budgets=Budgets.parse(arena=max_arena),
    )
    progress = progress or (lambda *_: None)
    loaded = load_converted(model, data)
    with about(loaded.name):
        graph = graph_of(loaded)
        before = device.figures(graph, len(loaded.data))
        source = unpack(graph)
        lossless = lossless_candidate(source.model, options, before)
        if options.budgets.missed(lossless.figures):
            raise options.budgets.error(lossless.figures, "Raise that budget.")
        search = Search(source.model, data, options, before, progress)
        unchanged = search.fitter.fit({})
        found = [_point(Candidate(unchanged, lossless.solution), options, before)]
        chosen = _spread(search.predictions(), points - 1)
        for done, prediction in enumerate(chosen):
            progress("Fitting", done, len(chosen))
            point = _point(search.build(prediction), options, before)
            if point.flash_bytes < found[-1].flash_bytes:
                found.append(point)
        progress("Fitting", len(chosen), len(chosen))
    warnings = list(source.warnings)
    if needs_conversion(model):
        warnings.append(CONVERTED_FIRST)
    if found[0].accuracy is None:
        warnings.append("accuracy is unchecked. Give --data with more than a few samples.")
    return Exploration(device.target.name, before, tuple(found), tuple(warnings))


def _spread(predictions: Sequence[Prediction], count: int) -> list[Prediction]:
    """Pick sizes in even ratios, so that points lie closer where accuracy starts to fall."""
    if len(predictions) < 2:
        return []
    sizes = np.array([each.size for each in predictions])
    wanted = np.geomspace(sizes[0], sizes[-1], count + 1)[-2::-1]
    return [predictions[at] for at in dict.fromkeys(abs(sizes - each).argmin() for each in wanted)]


def _point(candidate: Candidate, options: Options, before: Figures) -> FrontierPoint:
    result = checked_result(candidate, options, before)
    return FrontierPoint(
        result.after.flash_bytes,
        result.after.arena_bytes,
        result.after.latency_ms,
        result.lossless,
        candidate.fitted.divergence,
        candidate.fitted.accuracy,
        result.data,
        result.spec,
    )
