"""`tflpack targets`."""

from typing import Annotated

from typer import Argument

from .options import JsonFlag
from .output import print_json, print_line, print_table


def targets(
    target: Annotated[
        str | None,
        Argument(metavar="[NAME|FILE]", help="Print this whole profile.", show_default=False),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """List the built-in targets, or print one as a profile to edit."""
    from ..targets.profiles import built_in_targets, find_target

    chosen = built_in_targets() if target is None else [find_target(target)]
    if json:
        print_json({"targets": chosen})
    elif target is not None:
        for line in chosen[0].toml().splitlines():
            print_line(line)
    else:
        print_table(
            ("target", ">MHz", "backend", "latency", "description"),
            ((t.name, f"{t['clock_mhz']:g}", t.backend, t.basis, t.description) for t in chosen),
        )
