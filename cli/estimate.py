"""`tflpack estimate`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from .figures import arena_parts, by_name, latency_basis, latency_range, rounded, share
from .options import (
    DecompressionMemory,
    JsonFlag,
    MaxArena,
    MaxLatency,
    ModelArgument,
    TargetOption,
)
from .output import print_json, print_line, print_table, print_warnings, tensor_id

if TYPE_CHECKING:
    from ..targets.estimation import Estimate


def estimate(
    model: ModelArgument,
    target: TargetOption = None,
    decompression_memory: DecompressionMemory = None,
    html: Annotated[Path | None, Option(help="Also write a report as one HTML page.")] = None,
    original: Annotated[
        Path | None, Option(help="The model that it was made from, to show as 'before'.")
    ] = None,
    data: Annotated[
        Path | None, Option(help="Labelled samples, to measure the drop from --original.")
    ] = None,
    max_flash: Annotated[str | None, Option(metavar="SIZE", help="A limit on the file.")] = None,
    max_arena: MaxArena = None,
    max_latency_ms: MaxLatency = None,
    max_accuracy_drop: Annotated[
        float | None,
        Option(metavar="POINTS", help="A limit on the percentage points lost."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Show whether a model fits and runs on a target, and its latency and energy.

    Exits 1 if it is over a limit, or would not run on the target that is named.
    """
    from ..schema.files import refuse_overwrite, write_atomically
    from ..targets.estimation import estimate as run
    from ..targets.profiles import profile_path

    refuse_overwrite([model, original, data, profile_path(target)], [html])
    result = run(
        model,
        target=target,
        decompression_memory=decompression_memory or (),
        original=original,
        data=data,
        max_flash=max_flash,
        max_arena=max_arena,
        max_latency_ms=max_latency_ms,
        max_accuracy_drop=max_accuracy_drop,
    )
    if html:
        from .report import report_page

        page = report_page(result, model.name, original.name if original else None)
        write_atomically({html: page.encode()})
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_tables(result)
        _print_summary(result, model)
    if not result.ok:
        raise Exit(1)


def _print_tables(result: "Estimate") -> None:
    print_table(
        (
            "operator",
            "name",
            ">MACs",
            ">flash",
            ">live arena",
            ">cycles",
            ">ms",
            ">decode ms",
            ">uJ",
        ),
        (
            (
                *(tensor_id(each.subgraph, each.operator), each.name, each.macs, each.flash_bytes),
                *(each.arena_bytes, each.cycles),
                *(f"{figure:,.3f}" for figure in (each.latency_ms, each.decode_ms, each.energy_uj)),
            )
            for each in result.operators
        ),
    )
    print_line("")
    totals = [
        (name, len(ops), sum(op.cycles for op in ops)) for name, ops in by_name(result).items()
    ]
    print_table(
        ("name", ">count", ">cycles", ">share"),
        ((*row, share(row[2], result.cycles)) for row in totals),
    )
    print_line("")
    print_table(
        ("arena", ">bytes", ">share"),
        ((*part, share(part[1], result.arena.used_bytes)) for part in arena_parts(result)),
    )


def _print_summary(result: "Estimate", model: Path) -> None:
    def entry(label: str, *lines: str) -> None:
        wrapped = (
            part for line in lines for part in textwrap.wrap(line, 88, break_on_hyphens=False)
        )
        for at, line in enumerate(wrapped):
            print_line(f"  {'' if at else label:<8} {line}")

    arena = result.arena
    print_line("")
    print_line(f"{model} on {result.target} at {result.clock_mhz:g} MHz:")
    entry("flash", f"{result.flash_bytes:,} bytes, without TFLM's code")
    entry(
        "arena",
        f"{arena.required_bytes:,} bytes required, {arena.recommended_bytes:,} recommended, "
        "aligned to 16",
        f"{arena.used_bytes:,} used: {arena.persistent_bytes:,} persistent, "
        f"{arena.non_persistent_bytes:,} non-persistent",
        *(
            f"{n:,} used in decompression region {i}"
            for i, n in enumerate(arena.decompression_bytes)
        ),
        arena.basis,
    )
    entry("MACs", f"{result.macs:,}")
    entry(
        "latency",
        f"{rounded(result.latency_ms)} ms ({latency_range(result)})",
        latency_basis(result),
    )
    if result.decode_ms:
        part = share(result.decode_ms, result.latency_ms)
        entry("decoding", f"{rounded(result.decode_ms)} ms, {part} of that")
    entry("energy", f"{rounded(result.energy_uj)} uJ", result.energy_basis)
    if result.accuracy_drop is not None:
        entry("accuracy", f"{0 - result.accuracy_drop:+.2f} points against the original, measured")
    for problem in result.problems:
        print_line(f"problem: {problem}")
