"""`tflpack compress`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..schema.errors import TflpackError
from .options import JsonFlag, OptionalModelArgument, OutputModel
from .output import print_json, print_line, print_table, print_warnings, shorten, tensor_id

if TYPE_CHECKING:
    from ..converter.compress import CompressResult


def compress(
    output: OutputModel,
    model: OptionalModelArgument = None,
    input_: Annotated[
        Path | None, Option("--input", help="MODEL, as upstream's converter takes it.")
    ] = None,
    spec: Annotated[
        Path | None, Option(help="A YAML file that says which tensors to compress, and how.")
    ] = None,
    save_spec: Annotated[Path | None, Option(help="Write the chosen plan as a spec.")] = None,
    container: Annotated[
        str | None, Option(metavar="decode|metadata", help="How the file holds encoded tensors.")
    ] = None,
    runtime: Annotated[
        str | None,
        Option(metavar="stock|tflpack", help="tflpack allows codecs that need our C library."),
    ] = None,
    codec: Annotated[
        str | None, Option(metavar="NAME", help="Use only this codec, wherever it saves bytes.")
    ] = None,
    smallest: Annotated[bool, Option("--smallest", help="Choose by file size alone.")] = False,
    only: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Compress only tensors so named. Repeatable."),
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Leave such tensors alone. Repeatable.")
    ] = None,
    keep_names: Annotated[bool, Option("--keep-names", help="Keep every tensor's name.")] = False,
    no_zero_stride: Annotated[
        bool, Option("--no-zero-stride", help="Give each channel of a LUT its own table.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Shrink a model. The result is decoded and compared before it is written."""
    from ..converter.compress import compress as run

    source = model or input_
    if source is None or (model and input_):
        raise TflpackError("name one model, as in: tflpack compress model.tflite -o small.tflite")
    result = run(
        source,
        output,
        spec=spec,
        save_spec=save_spec,
        container=container and container.lower(),
        runtime=runtime and runtime.lower(),
        codec=codec and codec.lower(),
        smallest=smallest,
        only=only or (),
        exclude=exclude or (),
        keep_names=keep_names,
        zero_stride=not no_zero_stride,
    )
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_summary(result, output)


def _print_summary(result: "CompressResult", output: Path) -> None:
    rows: list[tuple[str, str, str, int, int]] = [
        (
            tensor_id(t.subgraph, t.tensor),
            shorten(t.name),
            t.codec,
            t.original_bytes,
            t.stored_bytes,
        )
        for t in result.tensors
    ]
    print_table(("tensor", "name", "codec", ">before", ">after"), rows)
    print_line("")
    saved = 1 - result.output_bytes / result.input_bytes
    print_line(
        f"{output}: {result.input_bytes:,} -> {result.output_bytes:,} bytes "
        f"({abs(saved):.1%} {'smaller' if saved >= 0 else 'larger'}), decoded and checked."
    )
    if result.runtime == "tflpack":
        print_line("Firmware: `tflpack export` writes the decoders that this model needs.")
    elif result.container == "decode":
        print_line("Firmware: call AddDecode() on the op resolver.")
    elif result.container == "metadata":
        print_line("Firmware: build TFLM with USE_TFLM_COMPRESSION.")
