"""Whether values change, and how: not at all, as the user says, or as a search finds."""

from collections import Counter
from dataclasses import dataclass, replace

from ..schema.encoding import LUT_MAX_BITS
from ..schema.errors import TflpackError
from ..schema.files import FilePath
from ..schema.graph import Model, Tensor, label_tensors
from ..schema.nnr.quantizer import Quantizer
from ..schema.spec import Binning, Spec, spec_error
from ..schema.tensor_types import TensorType
from .budgets import BudgetError, Figures
from .lossy.candidate import Candidate, binnable_layers, realise, stored
from .lossy.fitting import Binnings, Fitted, Fitter
from .lossy.layers import Layer, find_layers
from .lossy.low_rank import most_rank
from .lossy.performance_map import can_map
from .lossy.search import Progress, Search
from .options import Options
from .selection import select


@dataclass(frozen=True)
class Changes:
    """What the user allows or asks to be done to the values."""

    bits: int | None = None
    per_channel: bool = False
    data: FilePath | None = None
    forbidden: bool = False
    quantizer: Quantizer | None = None
    sparsity: float | None = None
    low_rank: float | None = None  # The share of each layer's output variance to keep.
    performance_map: bool | None = None  # Unless given, it comes with `sparsity` and labels.
    converted: bool = False  # The model came from Keras, and was made int8 with `data`.

    def __post_init__(self) -> None:
        if self.bits is not None and self.bits not in range(1, LUT_MAX_BITS + 1):
            raise TflpackError(f"--bits is {self.bits}. Use 1 to {LUT_MAX_BITS}.")
        if self.quantizer and self.bits is not None:
            raise TflpackError("--qp and --bits are two ways to quantize. Give one of them.")
        if self.per_channel and self.bits is None:
            raise TflpackError("--per-channel says how --bits bins the weights. Add --bits N.")
        for flag, share in ("--sparsity", self.sparsity), ("--low-rank", self.low_rank):
            if share is not None and not 0 < share < 1:
                raise TflpackError(f"{flag} is {share:g}. Give a share above 0 and below 1.")
        if self.sparsity and self.quantizer:
            raise TflpackError("--sparsity goes with --bits, or alone. Leave out --qp.")

    @property
    def are_named(self) -> bool:
        return bool(self.bits or self.quantizer or self.sparsity or self.low_rank)


def map_data(model: Model, options: Options, changes: Changes) -> FilePath | None:
    """Return the samples to measure a performance map on, if one is to be stored."""
    wanted = changes.performance_map
    if wanted is None and options.spec and options.spec.performance_map:
        wanted = True
    if wanted is None:
        return changes.data if changes.sparsity and can_map(model, changes.data) else None
    if wanted and not can_map(model, changes.data):
        raise TflpackError(
            "a performance map needs a classifier and labelled samples. Give --data with labels "
            "y, or --no-performance-map."
        )
    return changes.data if wanted else None


def lossless_candidate(model: Model, options: Options, before: Figures) -> Candidate:
    return stored(Fitted(model.copy(), {}), options, before)


def best_candidate(
    model: Model, options: Options, changes: Changes, before: Figures, progress: Progress
) -> Candidate:
    """Raises BudgetError, but leaves the flash, arena and latency of the result to the caller."""
    budgets = options.budgets
    if budgets.accuracy_drop is not None and changes.data is None:
        raise TflpackError("--max-accuracy-drop needs samples to measure on. Add --data FILE.")
    layers, binnings = _requested(model, options, changes)
    if binnings:
        fitter = _checked(Fitter(model, layers, changes.data), options)
        if changes.low_rank:
            binnings = _with_ranks(fitter, binnings, changes.low_rank)
        return _within_drop(realise(fitter, binnings, options, before), options)
    lossless = lossless_candidate(model, options, before)
    # Changing values saves flash. Given data, factoring layers saves time too.
    can_hasten = changes.data is not None and lossless.figures.latency_ms is not None
    rigid = replace(
        budgets, flash_bytes=None, latency_ms=None if can_hasten else budgets.latency_ms
    )
    open_ended = budgets.flash_bytes is None and budgets.accuracy_drop is not None
    worth_searching = open_ended or budgets.missed(lossless.figures)
    if changes.forbidden or options.spec or rigid.missed(lossless.figures) or not worth_searching:
        return lossless
    search = Search(model, changes.data, options, before, progress)
    _checked(search.fitter, options)
    if open_ended:
        return _within_drop(search.smallest_within(budgets.accuracy_drop or 0, lossless), options)
    return _within_drop(search.most_accurate(lossless), options)


def _requested(model: Model, options: Options, changes: Changes) -> tuple[list[Layer], Binnings]:
    """Return the binning that the options and the spec ask for. The spec has the last word."""
    binnings: dict[Tensor, Binning] = {}
    spec = options.spec
    if changes.bits is not None:
        for layer in binnable_layers(model, options):
            per_channel = changes.per_channel or options.bins_per_channel(layer.weights)
            binnings[layer.weights] = Binning(changes.bits, per_channel)
        if not binnings:
            raise TflpackError(
                "--bits finds no weights that are large enough to gain and may be compressed. "
                "`tflpack inspect` lists them; leave --bits out."
            )
    if changes.quantizer:
        for layer in binnable_layers(model, options):
            if layer.weights.type is TensorType.FLOAT32:
                binnings[layer.weights] = Binning(quantizer=changes.quantizer)
        if not binnings:
            raise TflpackError(
                "--qp finds no float32 weights that are large enough to gain and may be "
                "compressed. Use --bits or --max-flash for integer weights."
            )
    if changes.sparsity or changes.low_rank:
        for layer in binnable_layers(model, options):
            binning = binnings.get(layer.weights, Binning())
            binnings[layer.weights] = replace(binning, sparsity=changes.sparsity)
        if not binnings:
            raise TflpackError(
                "it has no weights that are large enough to gain and may be changed. "
                "`tflpack inspect` lists them; leave out --sparsity and --low-rank."
            )
    if spec and any(entry.binning for entry in spec.entries):
        if spec.needs_data and changes.data is None:
            raise TflpackError(f"{spec.source} was fitted on data. Give the same --data again.")
        entries = select(model, replace(options, spec=_before_factoring(spec, model))).entries
        weights = {layer.weights: layer for layer in find_layers(model, entries)}
        for tensor, entry in entries.items():
            if entry.binning and tensor in weights:
                binning = entry.binning
                if entry.pattern is not None and (binning.rank or 0) > most_rank(weights[tensor]):
                    binning = replace(binning, rank=None)
                if binning.rank or binning.rounds:
                    binnings[tensor] = binning
            elif entry.binning and entry.pattern is None:
                problem = f"{label_tensors(model)[tensor]} is not a layer's weights."
                raise spec_error(spec, entry, f"{problem} Remove its binning.")
    if binnings and changes.forbidden:
        raise TflpackError("--lossless forbids the binning that is asked for. Drop one of the two.")
    return find_layers(model, binnings), binnings


def _before_factoring(spec: Spec, model: Model) -> Spec:
    """Leave out the entries for tensors that factoring has yet to add."""
    if not any(entry.binning and entry.binning.rank for entry in spec.entries):
        return spec
    count = len(model.subgraphs[0].tensors)
    known = (e for e in spec.entries if e.binning or e.subgraph or (e.tensor or 0) < count)
    return replace(spec, entries=tuple(known))


def _with_ranks(fitter: Fitter, binnings: Binnings, share: float) -> Binnings:
    """Factor each layer that then keeps `share` of its outputs' variance and gets smaller."""
    cut = fitter.calibration.start() if fitter.calibration else None
    ranked = dict(binnings)
    # Equal tensors are stored once, so factoring one of them would only add bytes.
    copies = Counter(tensor.data for _, _, tensor in fitter.model.tensors())
    for layer in (each for each in fitter.layers if copies[each.weights.data] == 1):
        if (most := most_rank(layer)) and not (binning := binnings[layer.weights]).rank:
            rank = fitter.changer(layer, cut).factoring.rank_keeping(share)
            ranked[layer.weights] = replace(binning, rank=rank if rank <= most else None)
    if not any(binning.rank for binning in ranked.values()):
        raise TflpackError(
            f"no dense or convolution layer gets smaller while it keeps {100 * share:g}% of its "
            "outputs' variance. Lower --low-rank, or leave it out."
        )
    return {tensor: each for tensor, each in ranked.items() if each.rank or each.rounds}


def _checked(fitter: Fitter, options: Options) -> Fitter:
    calibration = fitter.calibration
    if options.budgets.accuracy_drop is not None and calibration and not calibration.classifies:
        raise TflpackError(
            "its first output is not one class decision for each sample, so it has no accuracy. "
            "Give labels if it does classify; if not, use --max-flash or `tflpack explore`."
        )
    return fitter


def _within_drop(candidate: Candidate, options: Options) -> Candidate:
    limit, drop = options.budgets.accuracy_drop, candidate.fitted.accuracy_drop
    fits = not options.budgets.missed(candidate.figures)
    if fits and limit is not None and drop is not None and drop > limit:
        raise BudgetError(
            f"at {candidate.figures.flash_bytes:,} bytes it loses {100 * drop:.2f} points of "
            f"accuracy, over the budget of {100 * limit:g}. Allow more flash or a larger drop.",
            candidate.figures,
        )
    return candidate
