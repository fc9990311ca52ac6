"""Whether values change, and how: not at all, as the user says, or as a search finds."""

from dataclasses import dataclass, replace

from ..schema.encoding import LUT_MAX_BITS
from ..schema.errors import TflpackError
from ..schema.files import FilePath
from ..schema.graph import Model, Tensor, label_tensors
from ..schema.nnr.quantizer import Quantizer
from ..schema.spec import Binning, spec_error
from ..schema.tensor_types import TensorType
from .budgets import BudgetError, Figures
from .lossless import solve
from .lossy.fitting import Fitted, Fitter
from .lossy.layers import Layer, find_layers
from .lossy.search import Candidate, Progress, Search, binnable_layers, realise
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
    converted: bool = False  # The model came from Keras, and was made int8 with `data`.

    def __post_init__(self) -> None:
        if self.bits is not None and self.bits not in range(1, LUT_MAX_BITS + 1):
            raise TflpackError(f"--bits is {self.bits}. Use 1 to {LUT_MAX_BITS}.")
        if self.quantizer and self.bits is not None:
            raise TflpackError("--qp and --bits are two ways to quantize. Give one of them.")
        if self.per_channel and self.bits is None:
            raise TflpackError("--per-channel says how --bits bins the weights. Add --bits N.")


def lossless_candidate(model: Model, options: Options, before: Figures) -> Candidate:
    copy = model.copy()
    return Candidate(Fitted(copy, {}), solve(copy, options, before))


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
        return _within_drop(realise(fitter, binnings, options, before), options)
    lossless = lossless_candidate(model, options, before)
    # Changing values saves only flash, so it cannot help with another budget.
    only_flash = not replace(budgets, flash_bytes=None).missed(lossless.figures)
    too_large = budgets.flash_bytes is not None and bool(budgets.missed(lossless.figures))
    open_ended = budgets.flash_bytes is None and budgets.accuracy_drop is not None
    if changes.forbidden or options.spec or not only_flash or not (too_large or open_ended):
        return lossless
    search = Search(model, changes.data, options, before, progress)
    _checked(search.fitter, options)
    if too_large:
        plain_ms = options.device.figures(model, 0).latency_ms or 0
        return _within_drop(search.most_accurate(lossless, plain_ms), options)
    return search.smallest_within(budgets.accuracy_drop or 0, lossless)


def _requested(
    model: Model, options: Options, changes: Changes
) -> tuple[list[Layer], dict[Tensor, Binning]]:
    """Return the binning that --bits, --qp and the spec ask for. The spec has the last word."""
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
    if spec and any(entry.binning for entry in spec.entries):
        if spec.needs_data and changes.data is None:
            raise TflpackError(f"{spec.source} was fitted on data. Give the same --data again.")
        entries = select(model, options).entries
        weights = {layer.weights for layer in find_layers(model, entries)}
        for tensor, entry in entries.items():
            if entry.binning and tensor in weights:
                binnings[tensor] = entry.binning
            elif entry.binning and entry.pattern is None:
                problem = f"{label_tensors(model)[tensor]} is not a layer's weights."
                raise spec_error(spec, entry, f"{problem} Remove its binning.")
    if binnings and changes.forbidden:
        raise TflpackError("--lossless forbids the binning that is asked for. Drop one of the two.")
    return find_layers(model, binnings), binnings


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
