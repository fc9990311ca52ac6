"""`tflpack compress`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..schema.errors import TflpackError
from . import fitting, nnr, options
from .output import print_json, print_line, print_table, print_warnings, shorten, tensor_id
from .progress import shown_progress

if TYPE_CHECKING:
    from ..converter.report import CompressedTensor, CompressResult


def compress(
    output: options.OutputModel,
    model: options.OptionalModelArgument = None,
    input_: Annotated[
        Path | None, Option("--input", help="MODEL, as upstream's converter takes it.")
    ] = None,
    target: options.TargetOption = None,
    max_flash: Annotated[
        str | None,
        Option(metavar="SIZE", help="A limit on the file. Weights change if they must to meet it."),
    ] = None,
    max_arena: options.MaxArena = None,
    max_latency_ms: options.MaxLatency = None,
    max_accuracy_drop: Annotated[
        float | None, Option(metavar="POINTS", help="The percentage points that may be lost.")
    ] = None,
    data: fitting.FittingData = None,
    bits: Annotated[
        int | None, Option(metavar="N", help="Bin every layer's weights to 2^N values.")
    ] = None,
    per_channel: Annotated[
        bool, Option("--per-channel", help="With --bits: each channel gets its own values.")
    ] = False,
    qp: nnr.QpOption = None,
    qp_density: nnr.QpDensityOption = None,
    dependent: nnr.DependentFlag = False,
    relative: nnr.RelativeFlag = False,
    sparsity: Annotated[
        float | None, Option(metavar="SHARE", help="Prune this share of every layer's weights.")
    ] = None,
    low_rank: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Factor layers in two, keeping this share of their outputs' variance.",
        ),
    ] = None,
    performance_map: Annotated[
        bool | None,
        Option(
            "--performance-map/--no-performance-map",
            help="Store the accuracy at several pruning thresholds. On with --sparsity and labels.",
            show_default=False,
        ),
    ] = None,
    lossless: Annotated[
        bool, Option("--lossless", help="Fail rather than change a value to meet a budget.")
    ] = False,
    smallest: Annotated[
        bool, Option("--smallest", help="Choose by file size alone, whatever the RAM.")
    ] = False,
    decompression_memory: options.DecompressionMemory = None,
    container: fitting.ContainerOption = None,
    runtime: fitting.RuntimeOption = None,
    codec: fitting.CodecOption = None,
    spec: Annotated[
        Path | None, Option(help="A YAML file that says which tensors to compress, and how.")
    ] = None,
    save_spec: Annotated[Path | None, Option(help="Write the chosen plan as a spec.")] = None,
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
    json: options.JsonFlag = False,
) -> None:
    """Shrink a model. The result is decoded and compared before it is written.

    MODEL may also be a Keras file or a SavedModel, which --data converts to int8.
    """
    from ..converter.compress import compress as run

    source = model or input_
    if source is None or (model and input_):
        raise TflpackError("name one model, as in: tflpack compress model.tflite -o small.tflite")
    with fitting.exit_1_over_budget(json), shown_progress() as progress:
        result = run(
            source,
            output,
            spec=spec,
            save_spec=save_spec,
            target=target,
            decompression_memory=decompression_memory or (),
            container=container and container.lower(),
            runtime=runtime and runtime.lower(),
            codec=codec and codec.lower(),
            smallest=smallest,
            keep_names=keep_names,
            only=only or (),
            exclude=exclude or (),
            zero_stride=not no_zero_stride,
            bits=bits,
            per_channel=per_channel,
            qp=qp,
            qp_density=qp_density,
            dependent=dependent,
            relative=relative,
            sparsity=sparsity,
            low_rank=low_rank,
            performance_map=performance_map,
            data=data,
            lossless=lossless,
            max_flash=max_flash,
            max_arena=max_arena,
            max_latency_ms=max_latency_ms,
            max_accuracy_drop=max_accuracy_drop,
            progress=progress,
        )
    print_warnings(result.warnings)
    if json:
        print_json(result)
    else:
        _print_tensors(result)
        _print_summary(result, output)


def _print_tensors(result: "CompressResult") -> None:
    rows = [
        (
            tensor_id(t.subgraph, t.tensor),
            shorten(t.name),
            ", ".join([t.codec, *_treatments(t)]),
            t.original_bytes,
            t.stored_bytes,
        )
        for t in result.tensors
    ]
    if rows:
        print_table(("tensor", "name", "codec", ">before", ">after"), rows)
        print_line("")


def _treatments(tensor: "CompressedTensor") -> Iterator[str]:
    if tensor.rank:
        yield f"rank {tensor.rank}"
    if tensor.sparsity:
        yield f"{tensor.sparsity:.0%} pruned"
    if tensor.binned and not (tensor.rank or tensor.sparsity):
        yield "binned"
    if tensor.pieces > 1:
        yield f"{tensor.pieces} pieces"


def _print_summary(result: "CompressResult", output: Path) -> None:
    before, after = result.before, result.after

    def row(label: str, old: float | None, new: float | None) -> tuple[object, ...]:
        shown = (v if isinstance(v, int) else fitting.milliseconds(v) for v in (old, new))
        return label, *shown, f"{new / old - 1:+.1%}" if old and new else "-"

    print_table(
        (f"on {result.target}", ">before", ">after", ">change"),
        [
            row("flash, bytes", before.flash_bytes, after.flash_bytes),
            row("arena, bytes", before.arena_bytes, after.arena_bytes),
            row("latency, ms (estimate)", before.latency_ms, after.latency_ms),
        ],
    )
    print_line("")
    state = "lossless" if result.lossless else "weights changed"
    print_line(f"Wrote {output}: {state}. Its bytes decode as they should.")
    if result.accuracy:
        print_line(fitting.accuracy_sentence(result.accuracy))
    elif not result.lossless:
        print_line("Accuracy is unchecked.")
    if result.runtime == "tflpack":
        print_line("Firmware: `tflpack export` writes the decoders that this model needs.")
    elif result.container == "decode":
        joins = " and AddConcatenation()" * any(tensor.pieces > 1 for tensor in result.tensors)
        print_line(
            f"Firmware: call AddDecode(){joins} on the op resolver, or use `tflpack export`."
        )
    elif result.container == "metadata":
        joins = ", and call AddConcatenation()" * any(t.pieces > 1 for t in result.tensors)
        print_line(f"Firmware: build TFLM with USE_TFLM_COMPRESSION{joins}.")
