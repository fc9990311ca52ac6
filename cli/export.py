"""`tflpack export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from .options import JsonFlag, ModelArgument, TargetOption
from .output import print_json, print_line, print_table, print_warnings

if TYPE_CHECKING:
    from ..targets.export import Export


def export(
    model: ModelArgument,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="A folder for this model's files.")
    ],
    target: TargetOption = None,
    name: Annotated[
        str | None,
        Option("--name", metavar="NAME", help="Starts every C symbol. Default: the file's name."),
    ] = None,
    decode: Annotated[
        str,
        Option(metavar="WHEN", help="inference: into the arena, each time. boot: once, into RAM."),
    ] = "inference",
    own_decoder: Annotated[
        bool,
        Option("--own-decoder", help="Run TFLM_DECODE with tflpack's kernel, for an older TFLM."),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Write a model as C source, with its op resolver, decoders, self-test and build files."""
    from ..targets.export import export as run
    from ..targets.profiles import DEFAULT_TARGET

    target = DEFAULT_TARGET if target is None else target
    result = run(model, output, target=target, name=name, decode=decode, own_decoder=own_decoder)
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_summary(result, output)


def _print_summary(result: "Export", output: Path) -> None:
    print_line(f"{output}: {len(result.files)} files; example/main.cc shows how to use them")
    print_line(f"  operators  {', '.join(result.operators) or 'none'}")
    print_line(f"  decoders   {', '.join(result.decoders) or 'none'}")
    if result.removed:
        print_line(f"  removed    {', '.join(result.removed)}")
    print_line("")
    print_line(f"Bytes on {result.target}, without code; the arena from TFLM's allocation rules:")
    print_table(
        ("--decode", ">flash", ">arena", ">weight RAM", ">all RAM"),
        (
            (
                f"{each.decode} (exported)" if each is result else each.decode,
                each.flash_bytes,
                each.arena_bytes,
                each.weight_ram_bytes,
                each.arena_bytes + each.weight_ram_bytes,
            )
            for each in (result, result.alternative)
            if each
        ),
    )
