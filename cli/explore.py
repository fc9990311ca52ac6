"""`tflpack explore`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..schema.files import FilePath, refuse_overwrite, write_with_folders
from . import fitting
from .options import AnyModelArgument, DecompressionMemory, JsonFlag, MaxArena, TargetOption
from .output import print_json, print_line, print_table, print_warnings
from .progress import shown_progress

if TYPE_CHECKING:
    from ..converter.exploration import Exploration, FrontierPoint


def explore(
    model: AnyModelArgument,
    data: fitting.FittingData = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="A folder for each point's spec and a plot."),
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the frontier: .svg, .png or .pdf.")] = None,
    points: Annotated[int, Option(help="How many models to build.")] = 8,
    target: TargetOption = None,
    decompression_memory: DecompressionMemory = None,
    container: fitting.ContainerOption = None,
    runtime: fitting.RuntimeOption = None,
    codec: fitting.CodecOption = None,
    max_arena: MaxArena = None,
    json: JsonFlag = False,
) -> None:
    """Show what each size costs in accuracy and latency, from lossless to the smallest."""
    from ..converter.exploration import explore as run
    from ..targets.profiles import profile_path
    from . import frontier_plot

    warnings = []
    if plot is not None:
        frontier_plot.check(plot)
    elif output is not None and frontier_plot.is_available():
        plot = output / "frontier.svg"
    elif output is not None:
        warnings.append(f"no plot was drawn. {frontier_plot.HOW_TO_INSTALL}")
    refuse_overwrite([model, data, profile_path(target)], [output, plot])
    with fitting.exit_1_over_budget(json), shown_progress() as progress:
        result = run(
            model,
            data=data,
            points=points,
            target=target,
            decompression_memory=decompression_memory or (),
            container=container and container.lower(),
            runtime=runtime and runtime.lower(),
            codec=codec and codec.lower(),
            max_arena=max_arena,
            progress=progress,
        )
    specs = [output and output / f"{point.flash_bytes}.yaml" for point in result.points]
    files: dict[FilePath, bytes] = {
        path: point.spec.encode() for path, point in zip(specs, result.points, strict=True) if path
    }
    if plot is not None:
        files[plot] = frontier_plot.draw(result, plot.suffix)
    write_with_folders(files)
    print_warnings([*result.warnings, *warnings])
    if json:
        print_json(_as_json(result, specs))
    else:
        _print_table(result, specs)


def _as_json(result: "Exploration", specs: list[Path | None]) -> dict[str, Any]:
    document = asdict(result)
    for point, spec in zip(document["points"], specs, strict=True):
        del point["data"]
        point["spec"] = spec and str(spec)
    return document


def _print_table(result: "Exploration", specs: list[Path | None]) -> None:
    def row(point: "FrontierPoint", spec: Path | None) -> list[object]:
        accuracy, change = point.accuracy, "-"
        if accuracy and accuracy.change_interval and not point.lossless:
            change = "{:+.1f} to {:+.1f}".format(*(100 * end for end in accuracy.change_interval))
        shares = (
            (accuracy.compressed, accuracy.agreement, accuracy.relative_error)
            if accuracy
            else (None,) * 3
        )
        return [
            point.flash_bytes,
            f"{result.before.flash_bytes / point.flash_bytes:.2f}x",
            point.arena_bytes or "-",
            fitting.milliseconds(point.latency_ms),
            *("-" if share is None else f"{share:.1%}" for share in shares),
            "lossless" if point.lossless else change,
            spec or "",
        ]

    columns = (">flash", ">smaller", ">arena", ">ms", ">accuracy", ">agreement", ">output error")
    print_table((*columns, "change, 95%", "spec" * any(specs)), map(row, result.points, specs))
    print_line("")
    if accuracy := result.points[0].accuracy:
        print_line(f"Accuracy is from {accuracy.samples:,} held-out samples.")
    print_line(f"Arena and latency are estimates for {result.target}.")
    if any(specs):
        print_line("To build one: compress --spec SPEC, with the same --data and --target.")
    else:
        print_line("-o DIR saves each point's spec, and a plot.")
