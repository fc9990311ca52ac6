"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ModelArgument = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A .tflite file, or a C array of one.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.")]
OptionalModelArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="MODEL", help="A .tflite file, or a C array of one.", show_default=False
    ),
]
OutputModel = Annotated[
    Path,
    typer.Option("--output", "-o", help="The file to write; a C array if named .c, .cc or .h."),
]
