"""The `tflpack` command. Exit 0: done; 1: a check or budget failed; 2: bad usage or input."""

import gc
import os
import sys
from typing import Annotated

import typer

from ..schema.errors import TflpackError
from . import (
    calibrate,
    compress,
    decompress,
    estimate,
    explore,
    export,
    inspect,
    nnr,
    run,
    targets,
    verify,
)
from .output import print_error

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(compress.compress)
app.command()(explore.explore)
app.command()(decompress.decompress)
app.command()(inspect.inspect)
app.command()(verify.verify)
app.command()(estimate.estimate)
app.command()(run.run)
app.command()(export.export)
app.command()(targets.targets)
app.command()(calibrate.calibrate)
app.add_typer(nnr.app, name="nnr")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tflpack {version('tflpack')}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Make a .tflite model fit a microcontroller, and check it before flashing."""


def main() -> None:
    # Starting BLAS's thread pool takes longer than most of our commands do.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and graphs make many objects and little garbage.
    gc.set_threshold(200_000)
    try:
        try:
            app(prog_name="tflpack")
        finally:
            print(end="", flush=True)  # At exit, a full disk would be too late to report.
    except TflpackError as error:
        _fail(str(error))
    except MemoryError:
        _fail("out of memory. Check that the input is sound, or use a machine with more memory.")
    except OSError as error:
        sys.stdout = None  # What it still holds may be what cannot be written.
        _fail(f"{error}. Check the paths, and that there is room for output and temporary files.")


def _fail(message: str) -> None:
    print_error(message)
    sys.exit(2)
