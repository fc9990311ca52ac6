"""`tflpack verify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from .options import JsonFlag, ModelArgument, TargetOption
from .output import print_json, print_line, print_warnings

if TYPE_CHECKING:
    from ..targets.checks.comparison import Comparison
    from ..targets.verification import Verification

_PROBLEMS_SHOWN = 10


def verify(
    model: ModelArgument,
    original: Annotated[
        Path | None, Option(help="The model that it was made from, to compare with.")
    ] = None,
    data: Annotated[
        Path | None, Option(help="Samples to run, as for `run`. Without them, seeded noise.")
    ] = None,
    lossy: Annotated[
        bool, Option("--lossy", help="It differs from the original on purpose: just measure.")
    ] = False,
    target: TargetOption = None,
    json: JsonFlag = False,
) -> None:
    """Check that a model would work on TFLM. Exits 1 if it would not."""
    from ..targets.verification import verify as run

    result = run(model, original=original, data=data, lossy=lossy, target=target)
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_summary(result, model)
    if not result.ok:
        raise Exit(1)


def _print_summary(result: "Verification", model: Path) -> None:
    if result.decoded_tensors:
        print_line(f"Decoded {result.decoded_tensors:,} tensors.")
    if result.samples:
        print_line(
            f"Ran {result.samples:,} {'seeded ' * result.seeded_inputs}samples, "
            f"{result.tflm_samples:,} of them on the real TFLM interpreter."
        )
    if result.accuracy is not None:
        print_line(f"Accuracy {result.accuracy:.2%}.")
    if result.comparison:
        _print_comparison(result.comparison)
    for problem in result.problems[:_PROBLEMS_SHOWN]:
        print_line(f"problem: {problem}")
    if len(result.problems) > _PROBLEMS_SHOWN:
        print_line(f"... and {len(result.problems) - _PROBLEMS_SHOWN} more; --json lists them all.")
    print_line(f"{model}: {'ok' if result.ok else 'FAILED'}")


def _print_comparison(found: "Comparison") -> None:
    verdict = f"first differs at {found.first_difference}"
    print_line(f"Against the original: {'no difference' if found.identical else verdict}.")
    print_line(f"  constants changed     {found.constants_changed} of {found.constants_compared}")
    for label, value, style in (
        ("worst weight error", found.weight_error or None, ".2%"),
        ("largest logit error", found.logit_error, ".4g"),
        ("largest output error", found.output_error, ".4g"),
        ("same class", found.agreement, ".2%"),
        ("original's accuracy", found.original_accuracy, ".2%"),
    ):
        if value is not None:
            print_line(f"  {label:<21} {value:{style}}")
