"""An operator as its kernel sees it while being prepared, with the checks that kernels share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...schema.errors import TflpackError
from ...schema.graph import Operator, Tensor
from ...schema.tensor_types import Array, TensorType

# Takes an array for each input (None if omitted), and returns one array, or a list of them if the
# operator has several outputs. Arrays have a leading sample axis, of length 1 if all samples share
# the value. A kernel keeps no state, and writes to no input but a variable.
Kernel = Callable[..., Any]
Builder = Callable[["Node"], Kernel]

BOOL, FLOAT32 = TensorType.BOOL, TensorType.FLOAT32
INT4, INT8, UINT8 = TensorType.INT4, TensorType.INT8, TensorType.UINT8
INT16, INT32, INT64 = TensorType.INT16, TensorType.INT32, TensorType.INT64

_ACTIVATION_LIMITS = {1: (0.0, np.inf), 2: (-1.0, 1.0), 3: (0.0, 6.0)}


class NeedsValuesError(Exception):
    """A kernel is built around an input whose values are known only at run time."""

    def __init__(self, position: int) -> None:
        self.position = position


def malformed(problem: str) -> TflpackError:
    return TflpackError(f"{problem}. The model is malformed; convert it again.")


def refused(problem: str) -> TflpackError:
    return TflpackError(f"{problem}, which TFLM refuses. Change the layer or its quantization.")


def miscomputed(problem: str) -> TflpackError:
    return TflpackError(
        f"{problem}, which TFLM accepts but computes wrongly. Change the layer or its quantization."
    )


def require(condition: object, problem: str) -> None:
    if not condition:
        raise malformed(problem)


def dtype_of(tensor: Tensor) -> np.dtype[Any]:
    if tensor.type.dtype is None:
        raise refused(f"it has a tensor of type {tensor.type.name}")
    return tensor.type.dtype


def limits(tensor: Tensor) -> tuple[int, int]:
    info = np.iinfo(dtype_of(tensor))
    return int(info.min), int(info.max)


def every_value(tensor: Tensor) -> Array:
    """Return all values of an 8- or 16-bit tensor as int64, in the order of their bits."""
    dtype = dtype_of(tensor)
    return np.arange(256**dtype.itemsize).astype(dtype).astype(np.int64)


def scales(tensor: Tensor) -> Array:
    q = tensor.quantization
    if q is None or not tensor.is_quantized:
        raise malformed(f"its {tensor.type.name} tensor {list(tensor.shape)} has no quantization")
    require(0 <= q.scale.min() <= q.scale.max() < np.inf, "a scale is negative or not finite")
    return q.scale


def scale(tensor: Tensor) -> float:
    first = float(scales(tensor)[0])
    require(first > 0, "a scale is 0")
    return first


def zero_point(tensor: Tensor) -> int:
    q = tensor.quantization
    value = int(q.zero_point[0]) if q and tensor.is_quantized else 0
    low, high = (-8, 7) if tensor.type is INT4 else limits(tensor)
    require(low <= value <= high, f"zero point {value} lies outside {tensor.type.name}")
    return value


def symmetric_if_int16(*tensors: Tensor) -> None:
    if any(tensor.type is INT16 and zero_point(tensor) for tensor in tensors):
        raise refused("an INT16 tensor has a zero point other than 0")


def same_quantization(*tensors: Tensor) -> None:
    if len({t.is_quantized and (scale(t), zero_point(t)) for t in tensors}) > 1:
        raise refused("its tensors differ in scale or zero point")


def axis_in(axis: int, rank: int) -> int:
    require(-rank <= axis < rank, f"axis {axis} lies outside {rank} dimensions")
    return int(axis) % rank


def round_away(values: Any) -> Any:
    """Round as C does, with ties away from zero."""
    whole = np.trunc(values)
    return whole + np.trunc((values - whole) * 2)


def same_samples(arrays: Sequence[Array]) -> Sequence[Array]:
    """Repeat the arrays that all samples share, to the length of the others."""
    count = max(map(len, arrays))
    return [a if len(a) == count else np.broadcast_to(a, (count, *a.shape[1:])) for a in arrays]


@dataclass(frozen=True)
class Node:
    operator: Operator

    def input(self, position: int) -> Tensor:
        tensor = self.operator.input(position)
        if tensor is None:
            raise malformed(f"input {position} is missing")
        return tensor

    @property
    def inputs(self) -> list[Tensor]:
        return [self.input(at) for at in range(max(1, len(self.operator.inputs)))]

    @property
    def output(self) -> Tensor:
        outputs = self.operator.outputs
        require(len(outputs) == 1, f"it has {len(outputs)} outputs instead of 1")
        return outputs[0]

    def option(self, name: str) -> Any:
        return self.operator.option(name)

    def values(self, position: int) -> Array:
        """Return an input to build the kernel around, such as weights. It need not be constant."""
        tensor = self.input(position)
        if not tensor.is_constant or tensor.value_table:
            raise NeedsValuesError(position)
        return tensor.values()

    def integers(self, position: int, *, constant: bool = False, wide: bool = False) -> list[int]:
        """Return a shape or axis input. TFLM wants some `constant`, and reads INT64 if `wide`."""
        tensor = self.input(position)
        self.typed([tensor], INT32, *[INT64] * wide)
        if tensor.value_table or (constant and not tensor.is_constant):
            raise refused(f"input {position} is not a plain constant")
        return [int(value) for value in self.values(position).ravel()]

    def axis(self, position: int, rank: int, *, constant: bool = False) -> int:
        values = self.integers(position, constant=constant)
        require(len(values) == 1, f"it has {len(values)} axes instead of 1")
        return axis_in(values[0], rank)

    def typed(self, tensors: Sequence[Tensor], *allowed: TensorType) -> TensorType:
        """Return the one type of `tensors`, which must be among `allowed`."""
        self.signature(tensors, *[(kind,) * len(tensors) for kind in allowed])
        return tensors[0].type

    def signature(self, tensors: Sequence[Tensor], *allowed: tuple[TensorType, ...]) -> None:
        found = tuple(tensor.type for tensor in tensors)
        if found not in allowed:
            given, *valid = ("/".join(kind.name for kind in each) for each in (found, *allowed))
            hybrid = FLOAT32 in found and INT8 in found
            raise TflpackError(
                f"TFLM has no kernel for {'the hybrid ' * hybrid}types {given}, only for "
                f"{', '.join(valid)}. Convert the model with full integer quantization, or none."
            )

    def shaped(self, position: int, *ranks: int) -> tuple[int, ...]:
        """Return the shape of an input that must not be empty, and has one of `ranks` if given."""
        shape = self.input(position).shape
        fits = all(shape) and (len(shape) in ranks if ranks else shape)
        require(fits, f"input {position} cannot have the shape {list(shape)}")
        return shape

    def produces(self, *shapes: Sequence[int]) -> None:
        """Hold the outputs to the shapes that the inputs lead to, axes of length 1 aside."""
        outputs = self.operator.outputs
        require(len(outputs) == len(shapes), f"it has {len(outputs)} outputs, not {len(shapes)}")
        for output, shape in zip(outputs, shapes, strict=True):
            require(
                [size for size in shape if size != 1] == [s for s in output.shape if s != 1],
                f"its output has the shape {list(output.shape)}, its inputs give {list(shape)}",
            )

    def clamp_range(self) -> tuple[Any, Any]:
        """Return the limits that the fused activation puts on the output's stored values."""
        output = self.output
        real = _ACTIVATION_LIMITS.get(self.option("fused_activation_function"))
        bounds = np.nan_to_num(np.array(real or (-np.inf, np.inf), np.float32))
        if output.type is FLOAT32:
            return bounds[0], bounds[1]
        if output.type is not INT32 and real:
            steps = np.clip(bounds / scale(output), -(2**20), 2**20)
            bounds = round_away(steps) + zero_point(output)
        low, high = np.clip(bounds.astype(np.float64), *limits(output)).tolist()
        return int(low), int(high)
