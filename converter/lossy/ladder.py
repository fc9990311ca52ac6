"""Each layer's choices, from coarse to lossless, with what each costs and loses.

Running the network for every choice would take too long. The output error that a choice
causes in its own layer comes for free, and the divergence at the network's end grows about in
proportion to it. So two runs from cached activations find a layer's sensitivity, for each kind
of choice, and the other choices are read off that.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse, product

import numpy as np

from ...schema.encoding import LUT_MAX_BITS
from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.spec import Binning, Method
from ...schema.tensor_types import Array, TensorType
from .. import file_cost
from ..encoder import Encoder
from ..options import Options
from .binning import Binned
from .calibration import Cut
from .fitting import Changer, Fitter
from .layers import Layer
from .low_rank import OPERATOR_BYTES, Factored
from .objective import Objective
from .structure import Usual, structural_families

# Steps, as multiples of the weights' RMS: from about one bit a weight to six.
_STEP_RATIOS = np.geomspace(2.6, 0.07, 22)
# Where along a list of choices the network is run: coarse enough to drown its own rounding noise.
_PROBES = (0.05, 0.25)
_RANK_PROBES = (0.1, 0.3, 0.5, 0.7, 0.9)  # Lost directions matter less evenly than rounding does.
_FULL_LADDER_WORK = 1e9  # Beyond this, in weights times columns, a ladder has fewer rungs.
_SCALE_BYTES = 4

# For each codec: file bytes, and milliseconds more than the plain layer takes.
_Stores = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Rung:
    binning: Binning | None  # None leaves the layer as it is.
    divergence: float
    stores: _Stores

    @property
    def factors(self) -> bool:
        return bool(self.binning and self.binning.rank)

    def store(self, bytes_per_ms: float) -> tuple[int, float]:
        return min(self.stores, key=lambda each: each[0] + bytes_per_ms * each[1])


@dataclass(frozen=True)
class _Trial:
    binning: Binning
    binned: Binned
    stores: _Stores


def build_ladders(
    fitter: Fitter, layers: Sequence[Layer], options: Options, advance: Callable[[], None]
) -> list[list[Rung]]:
    cut = fitter.calibration.start() if fitter.calibration else None
    work = sum(layer.weights.count * min(layer.matrix().shape[1], 1024) for layer in layers)
    thinning = int(np.clip(np.ceil(work / _FULL_LADDER_WORK), 1, 3))
    ladders = []
    for layer in layers:
        changer = fitter.changer(layer, cut)
        rungs = [Rung(None, 0.0, _stores(layer.weights, options))]
        for trials in _contenders(changer, rungs[0].stores, options, thinning):
            errors = np.array([trial.binned.output_error for trial in trials])
            if fitter.calibration and cut and fitter.is_in_main_graph(layer):
                losses = _measured(fitter, cut, layer, trials, errors)
            else:
                losses = _guessed(changer.objective, errors)
            rungs += [
                Rung(trial.binning, float(loss), trial.stores)
                for trial, loss in zip(trials, losses, strict=True)
                if np.isfinite(loss)
            ]
        ladders.append(rungs)
        advance()
    return ladders


def undecoded(rungs: list[Rung]) -> list[Rung]:
    """Price every rung with no codec. Factoring still saves bytes, and so does a single scale."""
    return [replace(rung, stores=rung.stores[:1]) for rung in rungs]


def unfactored(rungs: list[Rung]) -> list[Rung]:
    return [rung for rung in rungs if not rung.factors]


def tilted(ladders: list[list[Rung]], tilt: float) -> list[list[Rung]]:
    """Count the first layer's errors `tilt` times less than the last one's."""
    weights = np.geomspace(1 / tilt, 1, len(ladders))
    return [
        [replace(rung, divergence=rung.divergence * weight) for rung in rungs]
        for rungs, weight in zip(ladders, weights, strict=True)
    ]


def _contenders(
    changer: Changer, unchanged: _Stores, options: Options, thinning: int
) -> Iterator[list[_Trial]]:
    """Yield the binnings, then the pruned and factored forms that no binning beats outright."""
    families = () if options.budgets.only_time else _families(changer.layer, options, thinning)
    binnings = [list(_try_all(changer, family, options)) for family in families]
    yield from binnings
    rivals = [(0.0, *store) for store in unchanged]
    rivals += [(t.binned.output_error, *s) for each in binnings for t in each for s in t.stores]
    costs = np.array(rivals)

    def is_beaten(trial: _Trial) -> bool:
        if options.budgets.arena_bytes is not None and not trial.binning.rounds:
            return False  # There may be no RAM to decode its rivals.
        own = [(trial.binned.output_error, *store) for store in trial.stores]
        return all((costs <= each).all(axis=1).any() for each in own)

    usual = [
        [Usual(t.binning, t.binned.output_error, min(t.stores)[0]) for t in each]
        for each in binnings
    ]
    for family in structural_families(changer, usual, options):
        yield list(filterfalse(is_beaten, _try_all(changer, family[::thinning], options)))


def _families(layer: Layer, options: Options, thinning: int) -> Iterator[list[Binning]]:
    """Yield lists of choices of one kind, the coarsest first."""
    entropy_coded = layer.weights.type is not TensorType.FLOAT32 and options.codecs != ["lut"]
    fractional = not set(options.codecs) <= {"lut", "prune", "huffman"}
    if not entropy_coded or options.budgets.latency_ms is not None:
        widths = range(1, LUT_MAX_BITS + 1)
        per_channel = options.bins_per_channel(layer.weights)
        yield [Binning(bits=bits, per_channel=per_channel) for bits in widths]
    if not entropy_coded and not fractional:
        return
    stored, scales = layer.matrix(), layer.row_scales()
    for single_scale in (False, True) if layer.rescalable else (False,):
        relative = stored * (scales / scales.max())[:, None] if single_scale else stored
        spread = np.sqrt(np.square(relative, dtype=np.float64).mean())
        steps = [float(f"{spread * ratio:.3g}") for ratio in _STEP_RATIOS[::thinning]]
        yield [
            Binning(step=step, single_scale=single_scale, fractional_bits=fractional)
            for step in steps
            if step > 0
        ]


def _try_all(changer: Changer, family: list[Binning], options: Options) -> Iterator[_Trial]:
    # The first step that is too fine ends the list.
    with suppress(TflpackError):
        for binning in family:
            binned = changer.change(binning, quick=True)
            if isinstance(binned, Factored):
                stores = _factored_stores(changer.layer, binned, options)
            else:
                stores = _stores(binned.replacements[changer.layer.weights], options)
            yield _Trial(binning, binned, stores)


def _measured(fitter: Fitter, cut: Cut, layer: Layer, trials: list[_Trial], errors: Array) -> Array:
    assert fitter.calibration is not None
    places = _PROBES if any(trial.binning.rounds for trial in trials) else _RANK_PROBES
    probes = {int(place * len(trials)) for place in places if trials}
    known = []
    for at in (at for at in probes if errors[at] > 0):
        with fitter.applied(layer, trials[at].binned):
            divergence = fitter.calibration.divergence(cut.compute(fitter.calibration.ends))
        known.append((np.log(errors[at]), np.log(max(divergence, 1e-9) / errors[at])))
    if not known:
        return errors
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(errors * np.exp(np.interp(np.log(errors), *np.array(sorted(known)).T)))


def _guessed(objective: Objective, errors: Array) -> Array:
    """With nothing to run, take every layer's relative error to count alike."""
    return errors / (objective.output_error(np.zeros_like(objective.targets)) or 1)


def _stores(weights: Tensor, options: Options) -> _Stores:
    scales = _SCALE_BYTES * weights.quantization.scale.size if weights.quantization else 0
    stores = [(file_cost.buffer_cost(weights.dense_bytes) + scales, 0.0)]
    encoder = Encoder(options.allows_zero_stride)
    for codec in options.codecs:
        with suppress(TflpackError):
            encoded = encoder.encode(weights, Method(codec))
            size = file_cost.encodings_cost([encoded], options.container) + scales
            size += file_cost.reference_cost(1, options.container)
            timed = options.budgets.latency_ms is not None
            stores.append((size, options.device.decode_ms(weights, encoded) if timed else 0.0))
    return tuple(stores)


def _factored_stores(layer: Layer, factored: Factored, options: Options) -> _Stores:
    """Both factors in every pair of codecs. The time is less that of the layer they replace."""
    inner_bias = factored.operators[0].input(2)
    size = OPERATOR_BYTES + (inner_bias.dense_bytes if inner_bias else 0)
    time = 0.0
    if options.budgets.latency_ms is not None:
        compute_ms = options.device.compute_ms
        time = compute_ms(factored.operators) - compute_ms([layer.operator])
    pairs = product(*(_stores(factor, options) for factor in factored.factors))
    return tuple((size + a[0] + b[0], time + a[1] + b[1]) for a, b in pairs)
