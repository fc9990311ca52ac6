"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ModelArgument = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A .tflite file, or a C array of one.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.")]
_ANY_MODEL = "A .tflite file, a C array of one, a Keras file or a SavedModel."
AnyModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help=_ANY_MODEL)]
OptionalModelArgument = Annotated[
    Path | None, typer.Argument(metavar="MODEL", help=_ANY_MODEL, show_default=False)
]
OutputModel = Annotated[
    Path,
    typer.Option("--output", "-o", help="The file to write; a C array if named .c, .cc or .h."),
]
TargetOption = Annotated[
    str | None,
    typer.Option(
        "--target", metavar="NAME", help="A name from `tflpack targets`, or a TOML profile."
    ),
]
DecompressionMemory = Annotated[
    list[str] | None,
    typer.Option(metavar="SIZE", help="A region outside the arena to decode into. Repeatable."),
]
MaxArena = Annotated[
    str | None, typer.Option(metavar="SIZE", help="A limit on the arena: 20000, 20K or 20KiB.")
]
MaxLatency = Annotated[
    float | None, typer.Option(metavar="MS", help="A limit on the estimated time of one inference.")
]
