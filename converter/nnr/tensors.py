"""Any format's tensors to units, and back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...schema import limits
from ...schema.errors import TflpackError, about, unknown_name
from ...schema.nnr.bits import damaged
from ...schema.nnr.quantizer import DEFAULT_DENSITY, DENSITIES
from ...schema.nnr.units import (
    CODEBOOK,
    DEFAULT_UNARY_LENGTH,
    MAX_U16,
    UNIFORM,
    Data,
    ModelParameters,
    Opaque,
    PayloadType,
    Unit,
    UnitType,
)
from ...schema.nnr.writer import write_unit
from ...schema.tensor_types import Array
from ..codecs.grid import find_grid
from . import apc_payload, payloads
from .approximation import Approximation
from .factor_fit import Factors
from .factoring import Factoring, factor_ids

# What holds inside NNEF and ONNX, where there need be no model parameter set.
EMBEDDED_PARAMETERS = ModelParameters(quantization_methods=UNIFORM, qp_density=DEFAULT_DENSITY)
_CODECS = ("cabac", "apc")
_METHODS: dict[int, int] = {PayloadType.FLOAT32: UNIFORM, PayloadType.CODEBOOK: CODEBOOK}


@dataclass(frozen=True)
class ChangedTensor:
    ref_id: str
    relative_error: float  # The error's norm over the weights'.
    rank: int | None = None
    reshape_mode: int | None = None


@dataclass
class Contents:
    """What a format puts in a bitstream."""

    documents: list[Unit]
    tensors: dict[str, list[Unit]]  # By ref_id.
    layers: list[list[str]]  # The ref_ids of what each operator reads.
    checked: bytes = field(repr=False)  # What the decoder's result is checked by.


class TensorEncoder:
    def __init__(self, approximation: Approximation, embedded: bool, codec: str = "cabac") -> None:
        """For a bitstream that is `embedded` in NNEF or ONNX, the annexes fix two settings."""
        if codec not in _CODECS:
            raise unknown_name("codec", codec, _CODECS)
        if embedded and codec != "cabac":
            raise TflpackError(f"inside ONNX and NNEF, NNR has no {codec}. Leave --codec out.")
        self._codec = codec
        self.approximation = approximation
        self.changed: list[ChangedTensor] = []
        self._factors: dict[tuple[tuple[int, ...], bytes], Factors] = {}
        self._unary_length = DEFAULT_UNARY_LENGTH if embedded else None
        # The highest density has every step size that the others have.
        density = DEFAULT_DENSITY if embedded else DENSITIES[-1]
        if quantizer := approximation.quantizer:
            if embedded and quantizer.density != density:
                raise TflpackError(f"--embed needs density {density}. Leave --qp-density out.")
            density = quantizer.density
        self._parameters = ModelParameters(quantization_methods=UNIFORM, qp_density=density)

    @property
    def is_lossy(self) -> bool:
        return self.approximation != Approximation()

    def approximate(self, ref_id: str, weights: Array, channels_last: bool = False) -> Array:
        """Return a layer's weights, changed as was asked if they are a matrix of finite floats."""
        suitable = weights.dtype == np.float32 and weights.ndim >= 2 and weights.size
        if not (self.is_lossy and suitable and np.isfinite(weights).all()):
            return weights
        with about(f"tensor {ref_id}"):
            values, factors = self.approximation.apply(weights, channels_last)
        if values is not weights:
            exact = weights.astype(np.float64)
            error = float(np.linalg.norm(values - exact) / (np.linalg.norm(exact) or 1))
            form = (factors.factoring.rank, factors.factoring.mode) if factors else ()
            self.changed.append(ChangedTensor(ref_id, error, *form))
        if factors:
            self._factors[values.shape, values.tobytes()] = factors
        return values

    def units(self, ref_id: str, values: Array) -> list[Unit]:
        """Return the shortest units that give exactly these values; none if no payload can."""
        if self._factors and (factors := self._factors.get((values.shape, values.tobytes()))):
            g, h = map(self.units, factor_ids(ref_id), (factors.g, factors.h))
            return [factors.factoring.unit(ref_id), *g, *h]
        candidates: list[Unit] = [*self._candidates(ref_id, values)] if values.size else []
        return sorted(candidates, key=lambda unit: len(write_unit(unit)))[:1]

    def uniform_unit(self, ref_id: str, values: Array) -> Data | None:
        """Return a FLOAT32 payload of float32 values, if they lie on a grid."""
        if (grid := find_grid(values, self._parameters.qp_density)) is None:
            return None
        candidates = []
        for dependent in (False, True):
            with suppress(TflpackError):
                unit = payloads.uniform_unit(
                    ref_id,
                    grid[0].reshape(values.shape),
                    grid[1].qp,
                    self._parameters,
                    dependent=dependent,
                    unary_length=self._unary_length,
                )
                candidates.append(unit)
        return min(candidates, key=lambda unit: len(unit.payload))

    def parameters(self, units: Sequence[Unit], carries_topology: bool) -> ModelParameters:
        """Return the model parameter set that these units need."""
        used = {_METHODS.get(unit.payload_type, 0) for unit in units if isinstance(unit, Data)}
        return replace(
            self._parameters, quantization_methods=sum(used), carries_topology=carries_topology
        )

    def _candidates(self, ref_id: str, values: Array) -> Iterator[Data]:
        if values.dtype == np.float32:
            yield payloads.raw_unit(ref_id, values)
            if uniform := self.uniform_unit(ref_id, values):
                yield uniform
            if np.unique(values.view("<u4")).size <= MAX_U16:
                yield payloads.codebook_unit(ref_id, values, unary_length=self._unary_length)
        elif values.dtype.kind in "iu" and -(2**31) <= values.min() <= values.max() < 2**31:
            yield payloads.integer_unit(ref_id, values, unary_length=self._unary_length)
        if self._codec == "apc" and apc_payload.holds(values):
            yield payloads.apc_unit(ref_id, values)


class TensorDecoder:
    def __init__(self, units: Sequence[Unit], implied: ModelParameters | None = None) -> None:
        """`units` are whole. `implied` serves if they have no model parameter set."""
        given = (unit for unit in units if isinstance(unit, ModelParameters))
        self._parameters = next(given, implied or ModelParameters())
        self._data = {unit.ref_ids: unit for unit in units if isinstance(unit, Data)}
        self._factorings = dict(map(Factoring.read, own_units(units, UnitType.FACTORING)))
        self._decoded_bytes = 0

    def __contains__(self, ref_id: str) -> bool:
        return (ref_id,) in self._data or ref_id in self._factorings

    def values(self, ref_id: str, shape: tuple[int, ...], floats: bool | None = None) -> Array:
        """Return int32 or float32 values. `floats` says which they must be, if that is known."""
        # Integers count as the narrowest type that they may be stored in.
        is_wide = floats or ref_id in self._factorings
        self._decoded_bytes += abs(math.prod(shape)) * (4 if is_wide else 1)
        limits.CONSTANTS.check(self._decoded_bytes)
        if (factoring := self._factorings.get(ref_id)) is None:
            values = self._plain(ref_id, shape)
        else:
            (rows, columns), rank = factoring.matrix_shape, factoring.rank
            _check_count(ref_id, rows * columns, shape)
            g, h = map(self._plain, factor_ids(ref_id), ((rows, rank), (rank, columns)))
            values = factoring.tensor(g, h).reshape(shape)
        if floats not in (None, values.dtype.kind == "f"):
            raise damaged(f"the data unit of tensor {ref_id} has the wrong type")
        return values

    def _plain(self, ref_id: str, shape: tuple[int, ...]) -> Array:
        if (unit := self._data.get((ref_id,))) is None:
            raise damaged(f"no data unit gives tensor {ref_id}")
        _check_count(
            ref_id, math.prod(shape if unit.dimensions is None else unit.dimensions), shape
        )
        return payloads.decode_unit(unit, self._parameters, shape).reshape(shape)


def own_units(units: Sequence[Unit], kind: UnitType) -> list[Opaque]:
    return [unit for unit in units if isinstance(unit, Opaque) and unit.type == kind]


def joined_values(tensors: Mapping[str, bytes]) -> bytes:
    """What is checked where another package writes the file, which it may do in several ways."""
    return b"".join(tensors[ref_id] for ref_id in sorted(tensors))


def _check_count(ref_id: str, count: int, shape: tuple[int, ...]) -> None:
    if count != math.prod(shape) or min(shape, default=0) < 0:
        raise damaged(f"tensor {ref_id} has {count} values for the shape {list(shape)}")
