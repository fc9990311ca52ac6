"""`tflpack estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from .options import JsonFlag, ModelArgument
from .output import print_json, print_line, print_table, print_warnings, tensor_id

if TYPE_CHECKING:
    from ..targets.estimation import Estimate


def estimate(
    model: ModelArgument,
    target: Annotated[
        str, Option(metavar="NAME", help="generic32, or x86-64 for the tflite-micro wheel.")
    ] = "generic32",
    decompression_memory: Annotated[
        list[str] | None,
        Option(metavar="SIZE", help="A region outside the arena to decode into. Repeatable."),
    ] = None,
    max_flash: Annotated[
        str | None, Option(metavar="SIZE", help="Exit 1 if the file is larger: 20000, 20K, 20KiB.")
    ] = None,
    max_arena: Annotated[
        str | None, Option(metavar="SIZE", help="Exit 1 if the required arena is larger.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Show a model's flash, arena and MACs, per operator and in total."""
    from ..targets.estimation import estimate as run

    result = run(
        model,
        target=target,
        decompression_memory=decompression_memory or (),
        max_flash=max_flash,
        max_arena=max_arena,
    )
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_summary(result, model)
    if not result.ok:
        raise Exit(1)


def _print_summary(result: "Estimate", model: Path) -> None:
    print_table(
        ("operator", "name", ">MACs", ">flash", ">live arena", ">scratch", ">persistent"),
        (
            (
                tensor_id(each.subgraph, each.operator),
                each.name,
                each.macs,
                each.flash_bytes,
                each.arena_bytes,
                each.scratch_bytes,
                each.persistent_bytes,
            )
            for each in result.operators
        ),
    )
    arena = result.arena
    print_line("")
    print_line(f"{model} on {result.target}, worked out from TFLM's allocation rules:")
    print_line(f"  flash  {result.flash_bytes:,} bytes, without TFLM's code")
    print_line(f"  arena  {arena.required_bytes:,} bytes required, aligned to 16")
    print_line(
        f"         {arena.used_bytes:,} used: {arena.persistent_bytes:,} persistent, "
        f"{arena.non_persistent_bytes:,} non-persistent"
    )
    for region, size in enumerate(arena.decompression_bytes):
        print_line(f"         {size:,} used in decompression region {region}")
    print_line(f"  MACs   {result.macs:,}")
    for problem in result.problems:
        print_line(f"over budget: {problem}")
