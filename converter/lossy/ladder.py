"""Each layer's choices, from coarse to lossless, with what each costs and loses.

Running the network for every choice would take too long. The output error that a choice
causes in its own layer comes for free, and the divergence at the network's end grows about in
proportion to it. So two runs from cached activations find a layer's sensitivity, for each kind
of choice, and the other choices are read off that.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...schema.encoding import LUT_MAX_BITS
from ...schema.errors import TflpackError
from ...schema.graph import Tensor
from ...schema.spec import Binning, Method
from ...schema.tensor_types import Array, TensorType
from .. import file_cost
from ..encoder import Encoder
from ..options import Options
from .binning import Binned, bin_layer
from .calibration import Cut
from .fitting import Fitter, replaced
from .layers import Layer
from .objective import Objective

# Steps, as multiples of the weights' RMS: from about one bit a weight to six.
_STEP_RATIOS = np.geomspace(2.6, 0.07, 22)
_PROBES = (0.1, 0.4)  # Where along a list of choices the network is run.
_FULL_LADDER_WORK = 1e9  # Beyond this, in weights times columns, a ladder has fewer rungs.
_SCALE_BYTES = 4


@dataclass(frozen=True)
class Rung:
    binning: Binning | None  # None leaves the layer as it is.
    divergence: float
    stores: tuple[tuple[int, float], ...]  # File bytes and decoding milliseconds, for each codec.

    def store(self, bytes_per_ms: float) -> tuple[int, float]:
        return min(self.stores, key=lambda each: each[0] + bytes_per_ms * each[1])


def build_ladders(
    fitter: Fitter, layers: Sequence[Layer], options: Options, advance: Callable[[], None]
) -> list[list[Rung]]:
    cut = fitter.calibration.start() if fitter.calibration else None
    work = sum(layer.weights.count * min(layer.matrix().shape[1], 1024) for layer in layers)
    thinning = int(np.clip(np.ceil(work / _FULL_LADDER_WORK), 1, 3))
    ladders = []
    for layer in layers:
        objective = fitter.objective(layer, cut)
        rungs = [Rung(None, 0.0, _stores(layer.weights, options))]
        for family in _families(layer, options, thinning):
            results = list(_try_all(layer, objective, family))
            errors = np.array([binned.output_error for _, binned in results])
            if fitter.calibration and cut and fitter.is_in_main_graph(layer):
                losses = _measured(fitter, cut, [binned for _, binned in results], errors)
            else:
                losses = _guessed(objective, errors)
            rungs += [
                Rung(binning, float(loss), _stores(binned.replacements[layer.weights], options))
                for (binning, binned), loss in zip(results, losses, strict=True)
                if np.isfinite(loss)
            ]
        ladders.append(rungs)
        advance()
    return ladders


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


def _try_all(
    layer: Layer, objective: Objective, family: list[Binning]
) -> Iterator[tuple[Binning, Binned]]:
    # The first step that is too fine ends the list.
    with suppress(TflpackError):
        for binning in family:
            yield binning, bin_layer(layer, objective, binning, quick=True)


def _measured(fitter: Fitter, cut: Cut, results: list[Binned], errors: Array) -> Array:
    assert fitter.calibration is not None
    probes = {int(place * len(results)) for place in _PROBES if results}
    known = []
    for at in (at for at in probes if errors[at] > 0):
        with replaced(results[at].replacements):
            divergence = fitter.calibration.divergence(cut.compute(fitter.calibration.ends))
        known.append((np.log(errors[at]), np.log(max(divergence, 1e-9) / errors[at])))
    if not known:
        return errors
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(errors * np.exp(np.interp(np.log(errors), *np.array(sorted(known)).T)))


def _guessed(objective: Objective, errors: Array) -> Array:
    """With nothing to run, take every layer's relative error to count alike."""
    return errors / (objective.output_error(np.zeros_like(objective.targets)) or 1)


def _stores(weights: Tensor, options: Options) -> tuple[tuple[int, float], ...]:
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
