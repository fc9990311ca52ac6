"""`tflpack nnr encode`, `decode` and `dump`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from .options import JsonFlag, ModelArgument, OutputModel
from .output import print_json, print_line, print_table

if TYPE_CHECKING:
    from ..converter.nnr.dump import DumpedUnit

app = Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Send a model as one NNR bitstream, for updates over the air.",
)


@app.command()
def encode(
    model: ModelArgument,
    output: Annotated[Path, Option("--output", "-o", help="The bitstream to write.")],
    max_unit_bytes: Annotated[
        str | None, Option(metavar="SIZE", help="Send longer units in parts, to fit packets.")
    ] = None,
    aggregate: Annotated[
        bool, Option("--aggregate", help="Group each layer's tensors in one unit.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Encode a model as a bitstream that decodes to the very same file."""
    from ..converter.nnr.encode import encode as run
    from ..targets.sizes import parse_size

    limit = None if max_unit_bytes is None else parse_size(max_unit_bytes, "--max-unit-bytes")
    result = run(model, output, max_unit_bytes=limit, aggregate=aggregate)
    if json:
        print_json(result)
    else:
        print_line(
            f"{output}: {result.input_bytes:,} -> {result.output_bytes:,} bytes, "
            f"{result.data_units} data units, decoded and checked."
        )


@app.command()
def decode(
    stream: Annotated[Path, Argument(metavar="STREAM", help="What `nnr encode` wrote.")],
    output: OutputModel,
    json: JsonFlag = False,
) -> None:
    """Check a bitstream, and write the model that it carries."""
    from ..converter.nnr.decode import decode as run

    result = run(stream, output)
    if json:
        print_json(result)
    else:
        print_line(
            f"{output}: {result.input_bytes:,} -> {result.output_bytes:,} bytes, "
            f"CRC-32 {result.crc32:08x} as encoded."
        )


@app.command()
def dump(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A bitstream, or a .tflite file with NNR metadata.")
    ],
    json: JsonFlag = False,
) -> None:
    """List the units of a bitstream, or of a model's NNR metadata."""
    from ..converter.nnr.dump import dump as run

    result = run(file)
    if json:
        print_json(result)
        return
    checked = "" if result.model_crc32 is None else ", checksum correct"
    print_line(f"{file}: {len(result.units)} units in {result.stream_bytes:,} bytes{checked}")
    print_table((">offset", ">bytes", "unit", ">part", "fields"), map(_row, result.units))


def _row(unit: "DumpedUnit") -> tuple[object, ...]:
    fields = " ".join(
        f"{name}={value:08x}" if name.endswith("crc32") else f"{name}={value}"
        for name, value in unit.fields.items()
    )
    return unit.offset, unit.bytes, unit.name, unit.part or "", fields
