"""`tflpack run`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from .options import JsonFlag, ModelArgument
from .output import print_json, print_line
from .progress import shown_progress


def run(
    model: ModelArgument,
    data: Annotated[
        Path,
        typer.Option(help="A .npz with x (or x0, x1, ...) and optional labels y, or a .npy."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .npz to write output0, output1, ... to."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Run a data set through a model, with the results that TFLM gives."""
    from ..runtime.run import run as run_data

    with shown_progress(in_logs=False) as progress:
        result = run_data(model, data, output, partial(progress, "Running"))
    report: dict[str, float] = {"samples": result.samples}
    summary = f"Ran {result.samples:,} samples."
    if result.correct is not None:
        report |= {"correct": result.correct, "accuracy": result.correct / result.samples}
        summary += f" Accuracy {report['accuracy']:.2%} ({result.correct:,} correct)."
    if json:
        print_json(report)
    else:
        print_line(f"{summary} Wrote {output}." if output else summary)
