"""What `compress` returns, once the written bytes have been decoded and compared."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..schema.encoding import STOCK_CODECS, Encoded
from ..schema.errors import TflpackError
from ..schema.graph import Model, Tensor
from ..schema.indexed_metadata import drop_offline_plan
from ..schema.nnr.record import with_record
from ..schema.reader import read_model
from ..schema.spec import UNCOMPRESSED, Binning, Entry, Method, Spec, format_spec
from ..schema.writer import same_content
from . import file_cost
from .budgets import Figures
from .codecs import CODECS
from .lossless import Solution
from .lossy.calibration import Accuracy
from .lossy.candidate import Candidate
from .lossy.fitting import Binnings
from .options import Options
from .passes.slim import slim
from .unpacking import Storage, unpack


@dataclass(frozen=True)
class CompressedTensor:
    subgraph: int
    tensor: int
    name: str
    codec: str
    original_bytes: int
    stored_bytes: int  # The stream, plus its share of the tables that it uses.
    pieces: int  # More than 1 if its layer was split to save RAM.
    binned: bool  # Its values were changed.
    sparsity: float | None  # The share of them that was pruned.
    rank: int | None  # If it is one of the two factors of a layer.


@dataclass(frozen=True)
class CompressResult:
    input_bytes: int
    output_bytes: int
    target: str
    before: Figures
    after: Figures
    container: str | None  # None when no tensor is compressed.
    runtime: str  # "stock", or "tflpack" if it needs the library that `export` writes.
    lossless: bool  # No value differs from the input's.
    accuracy: Accuracy | None  # None if it is lossless, or if there was too little data to check.
    tensors: tuple[CompressedTensor, ...]
    warnings: tuple[str, ...]
    data: bytes = field(repr=False)  # The .tflite file.
    spec: str = field(repr=False)  # The plan, as a spec that gives the same file again.


def checked_result(candidate: Candidate, options: Options, before: Figures) -> CompressResult:
    solution, binnings = candidate.solution, candidate.fitted.binnings
    packed = solution.packed
    storage = _read_back(solution)
    inherited = {heir: binnings[first] for heir, first in candidate.fitted.heirs.items()}
    tensors = list_tensors(solution.model, solution.names, storage, binnings | inherited)
    return CompressResult(
        input_bytes=before.flash_bytes,
        output_bytes=len(packed.data),
        target=options.device.target.name,
        before=before,
        after=packed.figures,
        container=options.container if storage else None,
        runtime=runtime_of(tensors),
        lossless=not binnings,
        accuracy=candidate.fitted.accuracy if binnings else None,
        tensors=tensors,
        warnings=(*solution.selection.warnings, *_growth(solution, storage, options.container)),
        data=packed.data,
        spec=format_spec(
            Spec(
                tuple(_entries(candidate)),
                options.container,
                packed.layout.offline_plan,
                needs_data=bool(binnings) and candidate.fitted.divergence is not None,
                performance_map=options.map_data is not None,
            )
        ),
    )


def list_tensors(
    model: Model, names: dict[Tensor, str], storage: dict[Tensor, Storage], binned: Binnings
) -> tuple[CompressedTensor, ...]:
    return tuple(
        CompressedTensor(
            subgraph,
            index,
            names[t],
            s.codec,
            t.dense_bytes,
            s.stored_bytes,
            s.pieces,
            t in binned,
            change.sparsity,
            change.rank,
        )
        for subgraph, index, t in model.tensors()
        if t in storage or t in binned
        for s in [storage.get(t) or Storage(UNCOMPRESSED, t.dense_bytes, 1)]
        for change in [binned.get(t, Binning())]
    )


def runtime_of(tensors: tuple[CompressedTensor, ...]) -> str:
    stock = all(tensor.codec in (*STOCK_CODECS, UNCOMPRESSED) for tensor in tensors)
    return "stock" if stock else "tflpack"


def _read_back(solution: Solution) -> dict[Tensor, Storage]:
    """Decode the file as the device would, and make sure that the model comes out."""
    fault = TflpackError(
        "the compressed model does not decode to the original, so nothing was written. "
        "This is a fault in tflpack: please report it, and try another --codec meanwhile."
    )
    try:
        written = unpack(read_model(solution.packed.data))
    except TflpackError as error:
        raise fault from error
    if solution.packed.layout.offline_plan:
        drop_offline_plan(written.model)
    slim(written.model, keep_names=True)
    models = (with_record(model, None) for model in (written.model, solution.model))
    if written.warnings or not same_content(*models):
        raise fault
    twins = written.model.twins(solution.model)
    return {twins[tensor]: storage for tensor, storage in written.storage.items()}


def _entries(candidate: Candidate) -> Iterator[Entry]:
    packed = candidate.solution.packed
    for subgraph, index, tensor in candidate.solution.model.tensors():
        method = packed.layout.plan.get(tensor)
        binning, split = candidate.fitted.binnings.get(tensor), packed.layout.pieces.get(tensor, 1)
        if method or binning or split > 1 or tensor in candidate.fitted.heirs:
            method = (
                _spelt_out(method, packed.encodings[tensor]) if method else Method(UNCOMPRESSED)
            )
            yield Entry(method, subgraph, index, binning=binning, split=split)


def _spelt_out(method: Method, pieces: list[Encoded]) -> Method:
    """Add the settings that the encoder chose, unless each piece chose its own."""
    chosen = CODECS[method.codec].settings_of(pieces[0]) if len(pieces) == 1 else {}
    # One table repeated for every channel reads back as per_channel; keep what was asked.
    if "per_tensor" in method.settings:
        chosen = {key: value for key, value in chosen.items() if key != "per_channel"}
    return Method(method.codec, {**method.settings, **chosen})


def _growth(solution: Solution, storage: dict[Tensor, Storage], container: str) -> Iterator[str]:
    constants = [tensor for _, _, tensor in solution.model.tensors() if tensor.is_constant]
    still_plain = {tensor.data for tensor in constants if tensor not in storage}
    for tensor in filter(solution.selection.demanded.__contains__, storage):
        stored = storage[tensor]
        cost = stored.stored_bytes + file_cost.framing_cost(container) - tensor.dense_bytes
        if tensor.data in still_plain:
            why = "another tensor shares its plain bytes, so both forms are stored"
        elif cost > 0:
            why = f"as {stored.codec} it takes about {cost} bytes more than plain"
        else:
            continue
        yield (
            f"{solution.labels[tensor]} enlarges the file: {why}. Remove it from the spec, "
            "or give it the method auto."
        )
