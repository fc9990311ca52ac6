"""What `nnr encode` does to float weights, if it is asked to change them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...schema.errors import TflpackError
from ...schema.nnr.quantizer import Quantizer
from ...schema.nnr.record import Change
from ...schema.tensor_types import Array
from ..lossy.quantizers import onto_codebook, onto_grid
from .factor_fit import Factors, best_factors
from .factoring import MODES, modes_for

_CODEBOOK_BITS = range(1, 9)


@dataclass(frozen=True)
class Approximation:
    quantizer: Quantizer | None = None
    bits: int | None = None  # Of a codebook.
    low_rank: float | None = None  # The factors' share of a tensor's number of values.
    displacement: bool = False
    reshape_mode: int | None = None

    def __post_init__(self) -> None:
        if self.quantizer and self.bits is not None:
            raise TflpackError("--qp and --bits are two ways to quantize. Give one of them.")
        if self.bits is not None and self.bits not in _CODEBOOK_BITS:
            raise TflpackError(f"--bits is {self.bits}. Use 1 to {_CODEBOOK_BITS[-1]}.")
        if self.low_rank is None and (self.displacement or self.reshape_mode is not None):
            raise TflpackError(
                "--displacement and --reshape-mode say how --low-rank works. Add --low-rank SHARE."
            )
        if self.low_rank is not None and not 0 < self.low_rank < 1:
            raise TflpackError(
                f"--low-rank is {self.low_rank:g}. Give the share of the values to keep, such "
                "as 0.5; each tensor's rank follows from it."
            )
        if self.reshape_mode not in (None, *MODES):
            raise TflpackError(f"--reshape-mode is {self.reshape_mode}. Use 1 to {len(MODES)}.")

    def changes(self, factored: bool) -> Iterator[Change]:
        if factored:
            yield Change("low displacement rank" if self.displacement else "low rank")
        if self.quantizer:
            yield Change("uniform")
        if self.bits:
            yield Change("codebook", f"{self.bits} bits")

    def apply(self, values: Array, channels_last: bool) -> tuple[Array, Factors | None]:
        """Return the values that a decoder will get, and their factors if they have any."""
        factors = None
        if self.low_rank:
            modes = modes_for(values.shape)
            modes = [self.reshape_mode] if self.reshape_mode in modes else modes
            factors = best_factors(values, channels_last, self.low_rank, modes, self.displacement)
        quantizer = self.quantizer and self.quantizer.absolute(values)
        if factors is None:
            return self._quantized(values, quantizer), None
        # The factors' step is the one that adds to the tensor what its own step would.
        quantizer = quantizer and quantizer.scaled(1 / (factors.noise_gain() or 1))
        g, h = (self._quantized(factor, quantizer) for factor in (factors.g, factors.h))
        factors = replace(factors, g=g, h=h)
        return factors.tensor(), factors

    def _quantized(self, values: Array, quantizer: Quantizer | None) -> Array:
        if quantizer:
            return onto_grid(values, quantizer)
        return onto_codebook(values, self.bits) if self.bits else values
