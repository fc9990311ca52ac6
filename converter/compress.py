"""`compress`: from a model as the user has it to the files and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..runtime.expand import Expansion, expand
from ..runtime.integrity import admit
from ..schema import containers
from ..schema.encoding import STOCK_CODECS, Encoded
from ..schema.errors import about
from ..schema.files import FilePath, refuse_overwrite, write_atomically
from ..schema.flash_usage import stored_bytes
from ..schema.graph import Model, Tensor
from ..schema.source import LoadedModel, ModelSource, file_content, graph_of, load, path_of
from ..schema.spec import Method, Spec, format_spec, read_spec
from . import file_cost
from .decompress import misread_warnings
from .options import Options
from .packing import Packing, plan_packing, write_checked
from .plan import spec_entries


@dataclass(frozen=True)
class CompressedTensor:
    subgraph: int
    tensor: int
    name: str
    codec: str
    original_bytes: int
    stored_bytes: int  # The stream, plus its share of the tables that it uses.


@dataclass(frozen=True)
class CompressResult:
    input_bytes: int
    output_bytes: int
    container: str | None  # None when no tensor is compressed.
    runtime: str  # "stock", or "tflpack" if it needs the library that `export` writes.
    tensors: tuple[CompressedTensor, ...]
    warnings: tuple[str, ...]
    data: bytes = field(repr=False)  # The .tflite file.
    spec: str = field(repr=False)  # The plan, as a spec that gives the same file again.


def compress(
    model: ModelSource,
    output: FilePath | None = None,
    *,
    spec: FilePath | bytes | None = None,
    container: str | None = None,
    runtime: str | None = None,
    codec: str | None = None,
    smallest: bool = False,
    keep_names: bool = False,
    only: Sequence[str] = (),
    exclude: Sequence[str] = (),
    zero_stride: bool = True,
    save_spec: FilePath | None = None,
) -> CompressResult:
    """Compress a model's constants without changing a value, and write it if `output` is given.

    The arguments are those of `tflpack compress`. Raises TflpackError on bad input, and then
    leaves every file as it was.
    """
    refuse_overwrite([path_of(model), path_of(spec)], [output, save_spec])
    parsed = None if spec is None else read_spec(spec)
    options = Options(
        container=container or (parsed and parsed.container) or "decode",
        runtime=runtime,
        codec=codec,
        spec=parsed,
        only=_patterns(only),
        exclude=_patterns(exclude),
        keep_names=keep_names,
        zero_stride=zero_stride,
    )
    loaded = load(model)
    with about(loaded.name):
        result = _compress(loaded, options)
    files = {} if output is None else {output: file_content(result.data, output)}
    write_atomically(files if save_spec is None else {**files, save_spec: result.spec.encode()})
    return result


def _patterns(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _compress(loaded: LoadedModel, options: Options) -> CompressResult:
    graph = graph_of(loaded)
    expansion = expand(graph)
    warnings = [*misread_warnings(expansion), *admit(expansion)]
    packing = plan_packing(expansion.model, options)
    data = write_checked(packing, len(loaded.data))
    input_container = containers.container_of(graph)
    if len(data) > len(loaded.data) and _input_will_do(expansion, input_container, options):
        warnings.append("the model cannot be made smaller, so the output is a copy of the input.")
        data = loaded.data
        packing.encodings = expansion.encodings
        packing.plan = {t: Method(encoded.codec) for t, encoded in expansion.encodings.items()}
    elif len(data) > len(loaded.data):
        warnings.append(
            f"as asked, the output is {len(data) - len(loaded.data)} bytes larger than the input. "
            "Without a spec or other options it never is."
        )
    if options.codec and not packing.plan:
        warnings.append(f"{options.codec} makes no tensor smaller. `tflpack inspect` says why.")
    stored = stored_bytes(packing.encodings, packing.container)
    stock = all(method.codec in STOCK_CODECS for method in packing.plan.values())
    return CompressResult(
        input_bytes=len(loaded.data),
        output_bytes=len(data),
        container=packing.container if packing.plan else None,
        runtime="stock" if stock else "tflpack",
        tensors=_report(packing.model, packing.names, packing.encodings, stored),
        warnings=(*packing.warnings, *_growth_warnings(packing, stored), *warnings),
        data=data,
        spec=format_spec(
            Spec(
                tuple(spec_entries(packing.model, packing.plan, packing.encodings)),
                packing.container,
            )
        ),
    )


def _input_will_do(expansion: Expansion, container: str | None, options: Options) -> bool:
    """Whether the input, as it stands, is sound and meets every option."""
    if options.spec is not None or expansion.misread_by_tflm:
        return False
    return container is None or (
        container == options.container
        and not (options.only or options.exclude)
        and options.zero_stride
        and all(encoded.codec in options.codecs for encoded in expansion.encodings.values())
    )


def _report(
    model: Model,
    names: Mapping[Tensor, str],
    encodings: Mapping[Tensor, Encoded],
    stored: Mapping[Tensor, int],
) -> tuple[CompressedTensor, ...]:
    return tuple(
        CompressedTensor(subgraph, index, names[t], encodings[t].codec, t.dense_bytes, stored[t])
        for subgraph, index, t in model.tensors()
        if t in encodings
    )


def _growth_warnings(packing: Packing, stored: Mapping[Tensor, int]) -> list[str]:
    constants = [t for _, _, t in packing.model.tensors() if t.is_constant]
    still_plain = {tensor.data for tensor in constants if tensor not in packing.plan}
    warnings = []
    for tensor in filter(packing.demanded.__contains__, constants):
        cost = stored[tensor] + file_cost.framing_cost(packing.container) - tensor.dense_bytes
        if tensor.data in still_plain:
            why = "another tensor shares its plain bytes, so both forms are stored"
        elif cost > 0:
            why = f"as {packing.plan[tensor].codec} it takes about {cost} bytes more than plain"
        else:
            continue
        warnings.append(
            f"{packing.labels[tensor]} enlarges the file: {why}. Remove it from the spec, "
            "or give it the method auto."
        )
    return warnings
