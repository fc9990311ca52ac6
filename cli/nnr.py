"""`tflpack nnr encode`, `decode` and `dump`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from .options import JsonFlag
from .output import print_json, print_line, print_table, print_warnings, shorten

if TYPE_CHECKING:
    from ..converter.nnr.dump import DumpedUnit

app = Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Send a model as one NNR bitstream, for updates over the air.",
)


QpOption = Annotated[
    int | None,
    Option(metavar="N", help="Quantize float weights in steps of about 2^(N/4); -32 is 1/256."),
]
QpDensityOption = Annotated[
    int | None, Option(metavar="D", help="With --qp: steps double every 2^D of it. Default 2.")
]
DependentFlag = Annotated[
    bool,
    Option("--dependent", help="With --qp: dependent quantization. Lower --qp by 3 to compare."),
]
RelativeFlag = Annotated[
    bool, Option("--relative", help="With --qp: steps count in each tensor's RMS; try --qp -10.")
]


@app.command()
def encode(
    model: Annotated[
        Path, Argument(metavar="MODEL", help="A .tflite or .onnx file, or an NNEF folder.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The bitstream to write.")],
    max_unit_bytes: Annotated[
        str | None, Option(metavar="SIZE", help="Send longer units in parts, to fit packets.")
    ] = None,
    aggregate: Annotated[
        bool, Option("--aggregate", help="Group each layer's tensors in one unit.")
    ] = False,
    codec: Annotated[
        str, Option(metavar="NAME", help="cabac, or apc: smaller, slower, and not in the draft.")
    ] = "cabac",
    embed: Annotated[
        bool, Option("--embed", help="Write ONNX or NNEF again, with its tensors NNR-coded.")
    ] = False,
    qp: QpOption = None,
    qp_density: QpDensityOption = None,
    dependent: DependentFlag = False,
    relative: RelativeFlag = False,
    bits: Annotated[
        int | None, Option(metavar="N", help="Quantize float weights to a codebook of 2^N values.")
    ] = None,
    low_rank: Annotated[
        float | None,
        Option(metavar="SHARE", help="Send float weights as factors with this share of values."),
    ] = None,
    displacement: Annotated[
        bool, Option("--displacement", help="With --low-rank: low displacement rank.")
    ] = False,
    reshape_mode: Annotated[
        int | None,
        Option(metavar="1-4", help="With --low-rank: how filters become matrices. Default: best."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Encode a model as NNR. It is lossless without --qp, --bits and --low-rank."""
    from ..converter.nnr.encode import encode_nnr
    from ..targets.sizes import parse_size

    limit = None if max_unit_bytes is None else parse_size(max_unit_bytes, "--max-unit-bytes")
    result = encode_nnr(
        model,
        output,
        max_unit_bytes=limit,
        aggregate=aggregate,
        codec=codec,
        embed=embed,
        qp=qp,
        qp_density=qp_density,
        dependent=dependent,
        relative=relative,
        bits=bits,
        low_rank=low_rank,
        displacement=displacement,
        reshape_mode=reshape_mode,
    )
    print_warnings(result.warnings)
    if json:
        print_json(result)
        return
    if result.changed:
        rows = (
            (shorten(t.ref_id), f"{t.relative_error:.2%}", t.rank or "-", t.reshape_mode or "-")
            for t in result.changed
        )
        print_table(("tensor", ">error", ">rank", ">mode"), rows)
    print_line(
        f"{output}: {result.input_bytes:,} -> {result.output_bytes:,} bytes, "
        f"{result.data_units} data units, decoded and checked."
    )


@app.command()
def decode(
    stream: Annotated[Path, Argument(metavar="STREAM", help="What `nnr encode` wrote.")],
    output: Annotated[Path, Option("--output", "-o", help="The file or NNEF folder to write.")],
    json: JsonFlag = False,
) -> None:
    """Check a bitstream, and write the model that it carries."""
    from ..converter.nnr.decode import decode_nnr

    result = decode_nnr(stream, output)
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        print_line(
            f"{output}: {result.input_bytes:,} -> {result.output_bytes:,} bytes of "
            f"{result.format}, CRC-32 {result.crc32:08x}."
        )


@app.command()
def dump(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A bitstream, or a model with NNR units in it.")
    ],
    json: JsonFlag = False,
) -> None:
    """List the units of a bitstream, or those inside a model."""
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
