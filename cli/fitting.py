"""What `compress` and `explore` share: options, and the wording of their results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .output import print_error, print_json

if TYPE_CHECKING:
    from ..converter.lossy.calibration import Accuracy

ContainerOption = Annotated[
    str | None, typer.Option(metavar="decode|metadata", help="How the file holds encoded tensors.")
]
RuntimeOption = Annotated[
    str | None,
    typer.Option(metavar="stock|tflpack", help="tflpack allows codecs that need our C library."),
]
CodecOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Use only this codec, wherever it saves bytes.")
]
FittingData = Annotated[
    Path | None,
    typer.Option(help="Samples to fit changed weights on and check them with: .npz or .npy."),
]


@contextmanager
def exit_1_over_budget(json: bool) -> Iterator[None]:
    from ..converter.budgets import BudgetError

    try:
        yield
    except BudgetError as error:
        print_error(f"{error} Nothing was written.")
        if json:
            print_json({"ok": False, "problems": [str(error)], "nearest": error.nearest})
        raise typer.Exit(1) from None


def milliseconds(value: float | None) -> str:
    return "-" if value is None else f"{value:,.1f}" if value >= 100 else f"{value:.3g}"


def accuracy_sentence(accuracy: "Accuracy") -> str:
    parts = []
    if accuracy.change_interval is not None:
        low, high = (100 * end for end in accuracy.change_interval)
        parts.append(
            f"accuracy {accuracy.original:.1%} -> {accuracy.compressed:.1%} "
            f"(95% range of the change: {low:+.1f} to {high:+.1f} points)"
        )
    if accuracy.agreement_interval is not None:
        low, high = accuracy.agreement_interval
        parts.append(f"same class as before for {accuracy.agreement:.1%} ({low:.0%} to {high:.0%})")
    else:
        parts.append(f"output error {accuracy.relative_error:.1%} of its spread")
    return f"On {accuracy.samples:,} held-out samples: {'; '.join(parts)}."
