"""`compress`: from a model as the user has it to the files and the report."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..schema.errors import about
from ..schema.files import FilePath, refuse_overwrite, write_atomically
from ..schema.graph import Model
from ..schema.nnr.quantizer import Quantizer
from ..schema.source import LoadedModel, ModelSource, file_content, graph_of, path_of
from ..schema.spec import read_spec
from ..targets.checks.findings import Findings
from ..targets.checks.graph_rules import unsupported_operator
from ..targets.obstacles import breaks_on, check_backend
from ..targets.profiles import profile_path, recommended_arena_bytes
from ..targets.sizes import ByteSize
from . import ram
from .budgets import Budgets
from .device import Device
from .keras.conversion import CONVERTED_FIRST, load_converted, needs_conversion
from .lossy.candidate import Candidate
from .lossy.search import Progress
from .options import Options, default_container
from .report import CompressResult, checked_result, list_tensors, runtime_of
from .strategy import Changes, best_candidate, map_data
from .unpacking import Unpacked, unpack

_POOR_AGREEMENT = 0.8
_MUCH_SLOWER = 3


def compress(
    model: ModelSource,
    output: FilePath | None = None,
    *,
    spec: FilePath | bytes | None = None,
    save_spec: FilePath | None = None,
    target: FilePath | None = None,
    decompression_memory: ByteSize | Sequence[ByteSize] = (),
    container: str | None = None,
    runtime: str | None = None,
    codec: str | None = None,
    smallest: bool = False,
    keep_names: bool = False,
    only: Sequence[str] = (),
    exclude: Sequence[str] = (),
    zero_stride: bool = True,
    bits: int | None = None,
    per_channel: bool = False,
    qp: int | None = None,
    qp_density: int | None = None,
    dependent: bool = False,
    relative: bool = False,
    sparsity: float | None = None,
    low_rank: float | None = None,
    performance_map: bool | None = None,
    data: FilePath | None = None,
    lossless: bool = False,
    max_flash: ByteSize | None = None,
    max_arena: ByteSize | None = None,
    max_latency_ms: float | None = None,
    max_accuracy_drop: float | None = None,
    progress: Progress | None = None,
) -> CompressResult:
    """Compress a model's constants, and write the result if `output` is given.

    The arguments are those of `tflpack compress`. Values change only for `bits`, `qp`,
    `sparsity`, `low_rank`, a spec's binning, `max_accuracy_drop`, or a `max_flash` or
    `max_latency_ms` that no lossless file meets. `progress` is called with a stage's name, its
    steps done and its steps in all.

    A path to a Keras file or a SavedModel is first converted to int8 with `data`.

    Raises BudgetError if nothing fits, and TflpackError on bad input. Both leave every file as
    it was.
    """
    refuse_overwrite(
        [path_of(model), path_of(spec), data, profile_path(target)], [output, save_spec]
    )
    parsed = None if spec is None else read_spec(spec)
    device = Device.named(target, decompression_memory)
    quantizer = Quantizer.asked(qp, qp_density, dependent, relative)
    entries = parsed.entries if parsed else ()
    # Stock TFLM can store quantized floats only if they take few values.
    has_qp = quantizer or any(entry.binning and entry.binning.quantizer for entry in entries)
    options = Options(
        container=container or (parsed and parsed.container) or default_container(device),
        runtime=runtime or ("tflpack" if has_qp else None),
        codec=codec,
        spec=parsed,
        only=(only,) if isinstance(only, str) else tuple(only),
        exclude=(exclude,) if isinstance(exclude, str) else tuple(exclude),
        keep_names=keep_names,
        zero_stride=zero_stride,
        smallest=smallest,
        device=device,
        budgets=Budgets.parse(max_flash, max_arena, max_latency_ms, max_accuracy_drop),
    )
    changes = Changes(
        bits,
        per_channel,
        data,
        forbidden=lossless,
        quantizer=quantizer,
        sparsity=sparsity,
        low_rank=low_rank,
        performance_map=performance_map,
        converted=needs_conversion(model),
    )
    loaded = load_converted(model, data)
    with about(loaded.name):
        result = _compress(
            loaded, options, changes, target is not None, progress or (lambda *_: None)
        )
    files = {} if output is None else {output: file_content(result.data, output)}
    write_atomically(files if save_spec is None else {**files, save_spec: result.spec.encode()})
    return result


def _compress(
    loaded: LoadedModel, options: Options, changes: Changes, targeted: bool, progress: Progress
) -> CompressResult:
    graph = graph_of(loaded)
    before = options.device.figures(graph, len(loaded.data))
    source = unpack(graph)
    inherited = (*source.warnings, *_refusal(source.model))
    options = replace(options, map_data=map_data(source.model, options, changes))
    candidate = best_candidate(source.model, options, changes, before, progress)
    result = checked_result(candidate, options, before)
    written = candidate.solution.packed.graph
    grew = result.output_bytes > result.input_bytes
    if (
        grew
        and result.lossless
        and _will_do(source, options)
        and not options.budgets.missed(before)
    ):
        result, written = _copy_of_input(result, loaded, source), graph
    elif options.budgets.missed(result.after):
        raise options.budgets.error(result.after, _advice(result, options, changes))
    notes = [*_remarks(result, candidate, options, changes), *_thin_margin(written, options)]
    notes += _backend_faults(written, options.device) if targeted else breaks_on(written)
    return replace(result, warnings=(*inherited, *result.warnings, *notes))


def _refusal(plain: Model) -> list[str]:
    fault = unsupported_operator(plain)
    return [f"TFLM cannot run this model, compressed or not: {fault}"] if fault else []


def _thin_margin(graph: Model, options: Options) -> Iterator[str]:
    """The budget bounds the required arena, but firmware allocates the recommended one."""
    limit, device = options.budgets.arena_bytes, options.device
    if limit is not None and (plan := device.plan(graph)):
        recommended = recommended_arena_bytes(plan, device.target)
        if recommended > limit:
            yield (
                f"the arena fits, but to suit other versions of TFLM `export` allocates "
                f"{recommended:,} bytes, {recommended - limit:,} over the budget. For that to fit "
                f"too, lower --max-arena by {recommended - plan.required_bytes:,}."
            )


def _backend_faults(graph: Model, device: Device) -> list[str]:
    """What we compress suits a named target, but the model's own layers may not."""
    findings = Findings()
    check_backend(graph, device.target, findings)
    return findings.problems


def _will_do(source: Unpacked, options: Options) -> bool:
    """Whether the input, as it stands, is sound and meets every option."""
    if options.spec is not None or options.map_data is not None or source.misread:
        return False
    obstacles = options.obstacles(source.model)
    return source.container is None or (
        source.container == options.container
        and not (options.only or options.exclude)
        and options.zero_stride
        and all(s.codec in options.codecs and t not in obstacles for t, s in source.storage.items())
    )


def _copy_of_input(result: CompressResult, loaded: LoadedModel, source: Unpacked) -> CompressResult:
    names = {tensor: tensor.name for _, _, tensor in source.model.tensors()}
    tensors = list_tensors(source.model, names, source.storage, {})
    return replace(
        result,
        output_bytes=result.input_bytes,
        after=result.before,
        container=source.container,
        runtime=runtime_of(tensors),
        tensors=tensors,
        warnings=("the model cannot be made smaller, so the output is a copy of the input.",),
        data=loaded.data,
    )


def _advice(result: CompressResult, options: Options, changes: Changes) -> str:
    too_slow = Budgets(latency_ms=options.budgets.latency_ms).missed(result.after)
    if too_slow and (changes.data is None or changes.forbidden):
        return "Raise that budget, or let it factor layers: give --data and no --lossless."
    if replace(options.budgets, flash_bytes=None).missed(result.after):
        return "Activations and layers need that much, however they are stored; raise that budget."
    if changes.forbidden or options.spec or changes.are_named:
        return (
            "Raise the budget, or leave out --lossless, --bits, --qp, --sparsity, --low-rank and "
            "--spec to let it search."
        )
    if options.runtime is None and options.container == "decode":
        return "Raise the budget, or try --runtime tflpack, whose codecs go below a bit a weight."
    return "Raise the budget, or train a smaller model."


def _remarks(
    result: CompressResult, candidate: Candidate, options: Options, changes: Changes
) -> Iterator[str]:
    if result.output_bytes > result.input_bytes:
        yield (
            f"as asked, the output is {result.output_bytes - result.input_bytes} bytes larger "
            "than the input. Without a spec or other options it never is."
        )
    ram_bound = ram.REASON in candidate.solution.packed.layout.left_alone.values()
    binned = any(binning.rounds for binning in candidate.fitted.binnings.values())
    if (options.codec or binned) and result.container is None:
        cause = "add --smallest to spend RAM on it" if ram_bound else "`tflpack inspect` says why"
        yield f"no tensor was worth compressing; {cause}."
    if changes.converted:
        yield CONVERTED_FIRST
    if result.lossless:
        if changes.data is not None and not changes.converted and options.map_data is None:
            yield "no value had to change, so the data was not needed."
    elif result.accuracy is None:
        need = "Give --data to fit and check it" if changes.data is None else "Give more samples"
        yield f"weights were changed, and accuracy is unchecked. {need}."
    elif (agreement := result.accuracy.agreement) is not None and agreement < _POOR_AGREEMENT:
        yield f"it agrees with the original on only {agreement:.0%} of the held-out samples."
    before, after = result.before.latency_ms, result.after.latency_ms
    if before and after and after > _MUCH_SLOWER * before and options.budgets.latency_ms is None:
        yield (
            f"decoding makes an inference about {after / before:.1f} times as slow. "
            "Bound that with --max-latency-ms, or decode once with `export --decode boot`."
        )
