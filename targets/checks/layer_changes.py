"""How the constants, options and quantization of matched layers differ."""

from dataclasses import dataclass, field

import numpy as np

from ...runtime.arena.build import scale_count
from ...schema.graph import Model, Operator, Tensor
from ...schema.layouts import layout
from ...schema.operators import WEIGHTED_INPUTS
from ...schema.splitting import is_plain_layer
from ...schema.tensor_types import Array, TensorType
from .matching import Matching, encoding_of
from .measures import differences


@dataclass
class LayerChanges:
    """Operators are the original's."""

    changed: dict[Operator, str] = field(default_factory=dict)  # With the first change in each.
    rebuilt: list[Operator] = field(default_factory=list)  # These could not be compared.
    constants_compared: int = 0
    constants_changed: int = 0
    weight_error: float = 0.0  # The worst constant's RMS error, relative to its RMS.


@np.errstate(all="ignore")  # A scale may be infinite, and `differences` copes with the result.
def layer_changes(original: Model, matching: Matching) -> LayerChanges:
    changes = LayerChanges()
    for graph in original.subgraphs:
        for layer in graph.operators:
            parts = matching.layers.get(layer)
            if parts and layer in matching.narrowings:
                _compare_factors(layer, matching.narrowings[layer], parts, changes)
            elif not parts or not _compare_constants(layer, parts, changes):
                changes.rebuilt.append(layer)
            elif change := _changed_setting(layer, parts, matching):
                changes.changed.setdefault(layer, change)
    return changes


def _changed_setting(layer: Operator, parts: list[Operator], matching: Matching) -> str | None:
    for part in parts:
        if (layer.custom_options or b"") != (part.custom_options or b""):
            return "its custom options differ"
        for options in filter(None, (layer.options, part.options)):
            for name in layout(options.table):
                if not np.array_equal(layer.option(name), part.option(name)):
                    return f"its option {name} differs"
    for tensor in filter(None, (*layer.inputs, *layer.outputs)):
        twin = matching.tensors.get(tensor)
        if twin and not tensor.is_constant and encoding_of(tensor) != encoding_of(twin):
            return "the quantization of its inputs or outputs differs"
    return None


def _compare_constants(layer: Operator, parts: list[Operator], changes: LayerChanges) -> bool:
    """Return whether every constant has a counterpart."""
    _, weights_at, bias_at = WEIGHTED_INPUTS.get(layer.kind, (None, None, None))
    for position in range(max(len(each.inputs) for each in (layer, *parts))):
        tensor, pieces = layer.input(position), [part.input(position) for part in parts]
        is_weighted = position in (weights_at, bias_at)
        if len(parts) > 1 and layer.kind == "TRANSPOSE_CONV" and position == 0:
            continue  # Each part has its own output shape.
        if tensor is None or not tensor.is_constant:
            if any(piece and piece.is_constant for piece in pieces):
                return False
            continue
        constants = [piece for piece in pieces if piece and piece.is_constant]
        # Kernels add a bias as it is stored, so its quantization may have been dropped.
        before, *after = (_meaning(t, position != bias_at) for t in (tensor, *constants))
        if len(constants) < len(parts) or (joined := _joined(after, before.shape)) is None:
            return False
        changes.constants_compared += 1
        gaps = differences(before, joined)
        if count := int(np.count_nonzero(gaps)):
            role = ("bias" if position == bias_at else "weights") if is_weighted else "input"
            changes.changed.setdefault(
                layer, f"{count:,} of {gaps.size:,} values differ in its {role} (input {position})"
            )
            changes.constants_changed += 1
            if position != bias_at:
                _note_weight_error(before, gaps, changes)
    return True


def _compare_factors(
    layer: Operator, narrowing: list[Operator], widening: list[Operator], changes: LayerChanges
) -> None:
    whole, first, second = map(_weight_matrix, ([layer], narrowing, widening))
    if whole is None or first is None or second is None or second.shape != (len(whole), len(first)):
        changes.rebuilt.append(layer)
        return
    changes.changed[layer] = f"it is factored in two, at rank {len(first)}"
    changes.constants_compared += 1
    changes.constants_changed += 1
    _note_weight_error(whole, differences(whole, second @ first), changes)


def _weight_matrix(parts: list[Operator]) -> Array | None:
    """Return the real weights of a layer's pieces, a row for each output channel."""
    if not all(map(is_plain_layer, parts)):
        return None
    pieces = [_meaning(weights, True) for part in parts if (weights := part.input(1))]
    if len({piece.shape[1:] for piece in pieces}) > 1 or not all(piece.size for piece in pieces):
        return None
    return np.vstack([piece.reshape(len(piece), -1) for piece in pieces])


def _note_weight_error(before: Array, gaps: Array, changes: LayerChanges) -> None:
    if size := np.linalg.norm(differences(before, 0 * before)):
        changes.weight_error = max(changes.weight_error, float(np.linalg.norm(gaps) / size))


def _meaning(tensor: Tensor, scaled: bool) -> Array:
    """Return a constant's real values, or its bytes if it is no plain array of numbers."""
    dtype = tensor.type.dtype
    numeric = tensor.type is TensorType.INT4 or (dtype is not None and dtype.kind != "c")
    if not numeric or tensor.sparsity is not None:
        return np.frombuffer(tensor.data or b"", np.uint8)
    values, q, channels = tensor.values(), tensor.quantization, scale_count(tensor)
    if not (scaled and q and channels):
        return values
    axis = q.axis if 0 <= q.axis < values.ndim else 0
    if channels == 1 or values.shape[axis : axis + 1] != (channels,):
        scale, zero_point = encoding_of(tensor)
        return np.asarray((values.astype(np.float64) - zero_point) * scale)
    shape = (channels, *[1] * (values.ndim - axis - 1))
    zero_points = q.zero_point.reshape(shape) if q.zero_point.size == channels else q.zero_point[0]
    return np.asarray((values.astype(np.float64) - zero_points) * q.scale.reshape(shape))


def _joined(pieces: list[Array], shape: tuple[int, ...]) -> Array | None:
    """Put the pieces of a split constant together again."""
    if len(pieces) == 1:
        return pieces[0] if pieces[0].shape == shape else None
    for axis in range(len(shape)):
        across = {(p.ndim, *p.shape[:axis], *p.shape[axis + 1 :]) for p in pieces}
        if across == {(len(shape), *shape[:axis], *shape[axis + 1 :])}:
            joined = np.concatenate(pieces, axis)
            return joined if joined.shape == shape else None
    return None
