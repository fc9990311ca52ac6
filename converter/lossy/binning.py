"""One layer's weights to a few levels: k-means for LUTs, or uniform steps for entropy coders."""

from dataclasses import dataclass, replace

import numpy as np

from ...schema.errors import TflpackError
from ...schema.graph import Quantization, Tensor
from ...schema.nnr.quantizer import Quantizer
from ...schema.operators import WEIGHTED_INPUTS
from ...schema.spec import Binning
from ...schema.tensor_types import Array, TensorType
from . import kmeans
from .layers import Layer, scales_of
from .objective import Objective, plain_objective
from .quantizers import onto_grid
from .rates import bits_per_level
from .rounding import choose_levels, typical_curvature
from .sparsity import prune

# The squared error, in squared steps, that saving one bit is worth. A fine uniform quantizer
# trades at ln(2) / 6 when its step changes; on calibration data a little less did better.
_ERROR_PER_BIT = 0.07
_REFINING_SWEEPS = 3
_MAX_FEEDBACK_LEVELS = 256  # choose_levels answers in bytes.
_MAX_STEPS = 63  # Each way, which keeps a table within a LUT's 128 entries.
# Rescaled layers all step by this, so that they can share a Huffman table. It also keeps the
# bias, whose scale follows the weights', finer than a step.
_STORED_STEP = 8


@dataclass(frozen=True)
class Binned:
    replacements: dict[Tensor, Tensor]  # The layer's new weights, and its new bias if any.
    output_error: float


@dataclass(frozen=True)
class _Rounder:
    fractional_bits: bool
    sweeps: int

    def choose(self, objective: Objective, levels: Array, worth: Array) -> Array:
        """Alternate between pricing each level by its code length and choosing the levels."""
        choices = choose_levels(Objective(objective.targets), levels, np.zeros(levels.shape), 0)
        for sweeps in (0, self.sweeps) if self.sweeps else (0,):
            counts = np.bincount(choices.ravel(), minlength=levels.shape[1])
            prices = _ERROR_PER_BIT * worth[:, None] * bits_per_level(counts, self.fractional_bits)
            choices = choose_levels(objective, levels, prices, sweeps)
        return choices


def bin_layer(layer: Layer, objective: Objective, binning: Binning, quick: bool = False) -> Binned:
    """`quick` skips the last few percent of gain, which is enough to compare choices."""
    sweeps = 0 if quick else _REFINING_SWEEPS
    scales = layer.row_scales()
    if binning.sparsity:
        stored = prune(layer, objective, binning, sweeps)
    elif binning.quantizer:
        stored = _quantize(layer, objective, binning.quantizer, sweeps)
    elif binning.step is None:
        stored = _cluster(layer, objective, binning, sweeps)
    elif binning.single_scale:
        stored, scales = _step_and_rescale(
            layer, objective, binning.step, _Rounder(binning.fractional_bits, sweeps)
        )
    else:
        stored = _step(layer, objective, binning.step, _Rounder(binning.fractional_bits, sweeps))
    real = stored * scales[:, None]
    weights = replace(layer.weights, data=layer.tensor_bytes(stored))
    if binning.single_scale:
        weights.quantization = _one_scale(scales[0])
    replacements = {layer.weights: weights}
    if layer.bias is not None and (objective.input_means is not None or binning.single_scale):
        replacements[layer.bias] = _new_bias(layer, scales, objective.bias_shift(real), binning)
    return Binned(replacements, objective.output_error(real))


def _largest(layer: Layer) -> float:
    """Integer weights stay symmetric, as TFLite's quantization rules ask."""
    dtype = layer.weights.type.dtype
    assert dtype is not None
    return np.inf if dtype.kind == "f" else float(np.iinfo(dtype).max)


def _cluster(layer: Layer, objective: Objective, binning: Binning, sweeps: int) -> Array:
    assert binning.bits is not None
    scales = layer.row_scales()[:, None]
    whole = layer.weights.type is not TensorType.FLOAT32
    # The original values, not the refitted ones: a tensor that is binned already stays as it is.
    values = layer.matrix()
    parts = values if binning.per_channel else [values]
    levels = np.array([kmeans.centres(part, 1 << binning.bits, whole) for part in parts])
    levels = np.broadcast_to(levels.astype(np.float32), (len(values), levels.shape[1]))
    choices = choose_levels(objective, levels * scales, np.zeros(levels.shape), sweeps)
    return np.take_along_axis(levels, choices, axis=1)


def _quantize(layer: Layer, objective: Objective, quantizer: Quantizer, sweeps: int) -> Array:
    if layer.weights.type is not TensorType.FLOAT32:
        raise TflpackError("qp quantizes float32 weights only. Use bits or step.")
    quantizer = quantizer.absolute(layer.matrix())
    reach = int(np.abs(objective.targets).max() / quantizer.step) + 1
    if objective.blocks and not quantizer.dependent and 2 * reach < _MAX_FEEDBACK_LEVELS:
        grid = np.arange(-reach, reach + 1) * quantizer.step
        levels = np.broadcast_to(grid, (len(objective.targets), grid.size))
        return np.asarray(grid[choose_levels(objective, levels, np.zeros(levels.shape), sweeps)])
    # The trellis must run in the order in which the weights are stored.
    if layer.is_depthwise:
        return onto_grid(objective.targets.T, quantizer).T
    return onto_grid(objective.targets, quantizer)


def _step(layer: Layer, objective: Objective, step: float, rounder: _Rounder) -> Array:
    """Round to multiples of `step`, in the units in which the weights are stored."""
    scales = layer.row_scales()
    reach = _reach(layer.matrix(), objective.targets / scales[:, None], step)
    levels = np.clip(np.arange(-reach, reach + 1) * step, -_largest(layer), _largest(layer))
    if layer.weights.type is not TensorType.FLOAT32:
        levels = np.unique(np.rint(levels))
    # A channel with a small scale counts as much as any other: later layers often amplify it.
    worth = np.square(step * scales) * typical_curvature(objective)
    return np.asarray(levels[rounder.choose(objective, levels * scales[:, None], worth)])


def _step_and_rescale(
    layer: Layer, objective: Objective, step: float, rounder: _Rounder
) -> tuple[Array, Array]:
    """Round every channel on one real grid, whose step counts in the largest scale's units."""
    if not layer.rescalable:
        raise TflpackError(
            "single_scale needs the quantized weights of one convolution or dense layer, with a "
            "bias of its own. Remove single_scale."
        )
    real_step = step * float(layer.row_scales().max())
    reach = _reach(plain_objective(layer).targets, objective.targets, real_step)
    multiples = np.arange(-reach, reach + 1)
    rows = len(objective.targets)
    worth = np.full(rows, real_step**2 * np.exp(np.log(typical_curvature(objective)).mean()))
    levels = np.broadcast_to(multiples * real_step, (rows, multiples.size))
    chosen = multiples[rounder.choose(objective, levels, worth)]
    stored_step = _STORED_STEP
    while stored_step * np.abs(chosen).max() > _largest(layer):
        stored_step //= 2
    return chosen * stored_step, np.full(rows, real_step / stored_step, np.float32)


def _reach(weights: Array, targets: Array, step: float) -> int:
    """Only the layer's own weights can rule a step out: its targets move with earlier layers."""
    steps = np.abs(weights, dtype=np.float64).max() / step
    if steps > 2 * _MAX_STEPS:
        raise TflpackError(
            f"a step of {step:g} is too fine for it: {steps:.0f} would be needed each way, and "
            f"{_MAX_STEPS} are allowed. Use a larger step."
        )
    return int(min(np.ceil(np.abs(targets).max() / step) + 1, _MAX_STEPS))


def _one_scale(scale: float) -> Quantization:
    return Quantization(np.array([scale], np.float32), np.zeros(1, np.int64))


def _new_bias(layer: Layer, scales: Array, shift: Array, binning: Binning) -> Tensor:
    bias = layer.bias
    assert bias is not None and bias.type.dtype is not None
    values = bias.values().ravel().astype(np.float64)
    if bias.type.dtype.kind == "f":
        return replace(bias, data=(values + shift).astype(bias.type.dtype).tobytes())
    source = layer.operator.input(WEIGHTED_INPUTS.get(layer.operator.kind, (0,))[0])
    assert source is not None
    input_scale = scales_of(source)[0]
    values = (values * layer.row_scales() + shift / input_scale) / scales
    # Half the range leaves the accumulator room for the products.
    limit = min(np.iinfo(bias.type.dtype).max // 2, 2**46)
    data = np.clip(np.rint(values), -limit, limit).astype(bias.type.dtype).tobytes()
    quantization = (
        _one_scale(input_scale * scales[0]) if binning.single_scale else bias.quantization
    )
    return replace(bias, data=data, quantization=quantization)
