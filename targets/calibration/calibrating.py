"""`calibrate`: a base profile and measured times, to a profile of that board."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...schema.errors import TflpackError, about
from ...schema.files import FilePath, decode_text, read_bytes, refuse_overwrite, write_atomically
from ...schema.limits import TEXT_FILE
from ...schema.tensor_types import Array
from ..costs.latency import price
from ..figures import LIMITS, Figure
from ..profiles import DEFAULT_TARGET, Target, find_target, profile_path
from .csv_times import is_times_table, read_csv_times
from .fitting import PRICES, fit_energy
from .profiler_log import is_profiler_log, read_profiler_log
from .rows import FittedModel, Rows, miss
from .timings import TimedModel, Timing

_PJ = 1e-6  # In microjoules. A time or an energy below one cycle or picojoule counts as none.
_LEAST_RANGE = 1.1
_RANGE_OF_FEW_MODELS = 1.5  # With fewer than three, holding one out says little.
_POOR_FIT = 1.25


@dataclass(frozen=True)
class FittedTime:
    model: str
    operator: str  # A name, an index and a name, or "total".
    measured_ms: float
    fitted_ms: float


@dataclass(frozen=True)
class Calibration:
    target: str
    base: str
    clock_mhz: float
    range_factor: float
    fitted_figures: tuple[str, ...]
    models: tuple[FittedModel, ...]
    times: tuple[FittedTime, ...]
    warnings: tuple[str, ...]
    profile: str = field(repr=False)  # The TOML text.


def calibrate(
    times: FilePath | Sequence[FilePath],
    *,
    base: FilePath = DEFAULT_TARGET,
    output: FilePath | None = None,
    models: Sequence[FilePath] = (),
    clock_mhz: float | None = None,
    ticks_per_second: float | None = None,
    source: str | None = None,
) -> Calibration:
    """Fit `base` to CSV files or TFLM profiler logs. `models` holds one model for each log."""
    paths = [times] if isinstance(times, str | os.PathLike) else times
    prior = _at_clock(find_target(base), clock_mhz)
    if ticks_per_second is not None and not 1 <= ticks_per_second <= 1e12:
        raise TflpackError(f"--ticks-per-second is {ticks_per_second:g}. Give 1 or more.")
    timings = _read_timings(paths, models, prior["clock_mhz"], ticks_per_second)
    inputs = [*paths, profile_path(base), *(timing.model.path for timing in timings)]
    refuse_overwrite(inputs, [output])
    source = source or ", ".join(Path(path).name for path in paths)
    rows = Rows(timings, prior)
    prices = rows.fit()
    fitted, per_model = rows.units @ prices, rows.by_model(prices)
    figures = _fitted_figures(rows, prices, source)
    figures |= _fitted_energy(rows, source)
    figures["range.fitted"] = spread = _range(per_model, rows.model_count)
    count = f"{rows.model_count} model{'s' * (rows.model_count > 1)}"
    target = replace(
        prior,
        name=Path(output).stem if output else prior.name,
        basis="calibrated",
        evidence=f"Fitted to the times of {count} in {source}.",
        figures={**prior.figures, **figures},
    )
    result = Calibration(
        target=target.name,
        base=prior.name,
        clock_mhz=prior["clock_mhz"],
        range_factor=spread.value,
        fitted_figures=tuple(
            key for key in LIMITS if key in figures and figures[key].note == source
        ),
        models=per_model,
        times=tuple(
            FittedTime(t.model.name, t.label, rows.ms(t.cycles), rows.ms(cycles))
            for t, cycles in zip(timings, fitted, strict=True)
        ),
        warnings=tuple(_warnings(per_model, prior)),
        profile=target.toml(),
    )
    if output is not None:
        write_atomically({output: result.profile.encode()})
    return result


def _at_clock(target: Target, clock_mhz: float | None) -> Target:
    if clock_mhz is None:
        return target
    least, most = LIMITS["clock_mhz"]
    if not least <= clock_mhz <= most:
        raise TflpackError(f"--clock-mhz is {clock_mhz:g}. Give the core's clock, such as 240.")
    clock = Figure(clock_mhz, "source", "given to calibrate")
    return replace(target, figures={**target.figures, "clock_mhz": clock})


def _read_timings(
    paths: Sequence[FilePath], models: Sequence[FilePath], clock: float, tick_rate: float | None
) -> list[Timing]:
    timings, unused = [], list(models)
    for path in paths:
        text = decode_text(read_bytes(path, TEXT_FILE))
        with about(str(path)):
            if is_times_table(text):
                found = read_csv_times(text, Path(path).parent, clock)
            elif not is_profiler_log(text):
                raise TflpackError(
                    "it is neither a CSV file with the header model,operator,total_us nor a log "
                    "of TFLM's MicroProfiler."
                )
            elif unused:
                found = read_profiler_log(text, TimedModel.read(unused.pop(0)), clock, tick_rate)
            else:
                raise TflpackError(
                    "it has no header such as model,operator,total_us. If it is a profiler log, "
                    "give the model that was run with --model, once for each log."
                )
            # An operator that is quicker than the timer tells nothing.
            found = [timing for timing in found if timing.cycles >= 1]
            if not found:
                raise TflpackError("it holds no time above 0 cycles. Check the board's timer.")
        timings += found
    if unused or not timings:
        raise TflpackError("give a CSV file, or one --model for each profiler log.")
    return timings


def _rounded(value: float, key: str) -> float:
    least, most = LIMITS[key]
    return min(max(float(f"{value:.4g}"), least), most)


def _fitted_figures(rows: Rows, prices: Array, source: str) -> dict[str, Figure]:
    figures = {}
    for key, cycles, told in zip(PRICES, prices, rows.told(prices), strict=True):
        before = rows.base.figures[key]
        value = _rounded(price(key, cycles), key)
        if told:
            figures[key] = Figure(value, "fitted", source)
        elif value != before.value or before.origin == "fitted":
            note = f"{before.value:g} before calibration, and moved along with the fitted figures"
            figures[key] = Figure(value, "assumed", note)
    return figures


def _fitted_energy(rows: Rows, source: str) -> dict[str, Figure]:
    chosen = [at for at, timing in enumerate(rows.timings) if (timing.energy_uj or 0) >= _PJ]
    if not chosen:
        return {}
    picojoules = np.array([rows.timings[at].energy_uj for at in chosen]) / _PJ
    values = fit_energy(rows.operations[chosen], rows.measured[chosen], picojoules)
    return {
        key: Figure(_rounded(value, key), "fitted", source)
        for key, value in zip(
            ("energy.operation_scale", "energy.pj_per_cycle"), values, strict=True
        )
    }


def _range(models: Sequence[FittedModel], count: int) -> Figure:
    worst = max(each.miss for each in models)
    least = _LEAST_RANGE if count >= 3 else _RANGE_OF_FEW_MODELS
    if worst < least:
        return Figure(least, "assumed", "the least that so few models allow")
    return Figure(math.ceil(worst * 100) / 100, "fitted", "the worst miss on a held-out model")


def _warnings(models: Sequence[FittedModel], base: Target) -> list[str]:
    warnings = [
        f"{each.model} took {each.measured_ms:.4g} ms, and the closest fit is "
        f"{each.fitted_ms:.4g} ms. Check the times' unit, and that --base has the board's kernels."
        for each in models
        if miss(each.fitted_ms, each.measured_ms) > _POOR_FIT
    ]
    if base.figures["clock_mhz"].origin == "assumed":
        warnings.append(
            f"the clock is assumed to be {base['clock_mhz']:g} MHz, and the time of anything not "
            "measured, such as decoding, depends on it. Give the board's with --clock-mhz."
        )
    return warnings
