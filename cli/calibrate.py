"""`tflpack calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .figures import rounded
from .options import JsonFlag
from .output import print_json, print_line, print_table, print_warnings

if TYPE_CHECKING:
    from ..targets.calibration.calibrating import Calibration


def calibrate(
    times: Annotated[
        list[Path],
        Argument(metavar="TIMES...", help="CSV files (model,operator,total_us) or profiler logs."),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The TOML profile to write.")],
    base: Annotated[
        str, Option(metavar="NAME|FILE", help="The target most like the board, with its kernels.")
    ] = "generic32",
    model: Annotated[
        list[Path] | None, Option(help="The model that a log is of. Once for each log, in order.")
    ] = None,
    clock_mhz: Annotated[
        float | None, Option(metavar="MHZ", help="The board's clock, if it is not the base's.")
    ] = None,
    ticks_per_second: Annotated[
        float | None, Option(metavar="HZ", help="The rate of a log's ticks, if it does not show.")
    ] = None,
    source: Annotated[
        str | None, Option(metavar="TEXT", help="What to cite for the times. [the files' names]")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Fit a target profile to operator times measured on a board."""
    from ..targets.calibration.calibrating import calibrate as run

    result = run(
        times,
        base=base,
        output=output,
        models=model or (),
        clock_mhz=clock_mhz,
        ticks_per_second=ticks_per_second,
        source=source,
    )
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_summary(result, output)


def _print_summary(result: "Calibration", output: Path) -> None:
    def error(predicted: float | None, measured: float) -> str:
        return "" if predicted is None else f"{predicted / measured - 1:+.1%}"

    print_table(
        ("model", "operator", ">measured ms", ">fit"),
        (
            (t.model, t.operator, rounded(t.measured_ms), error(t.fitted_ms, t.measured_ms))
            for t in result.times
        ),
    )
    print_line("")
    print_table(
        ("model", ">measured ms", ">fit", ">held out"),
        (
            (
                m.model,
                rounded(m.measured_ms),
                *(error(ms, m.measured_ms) for ms in (m.fitted_ms, m.held_out_ms)),
            )
            for m in result.models
        ),
    )
    print_line("")
    print_line(
        f"Wrote {output}: {len(result.fitted_figures)} figures fitted, the others from "
        f"{result.base}. Latencies will range by a factor of {result.range_factor:g} or more."
    )
