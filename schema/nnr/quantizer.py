"""The settings of NNR's scalar quantizers."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import TflpackError
from ..tensor_types import Array

DENSITIES = range(8)
DEFAULT_DENSITY = 2  # What both annexes ask for.
QP_OCTAVE_BITS = 6


@dataclass(frozen=True)
class Quantizer:
    """Values are whole multiples of a step, which doubles every 2**density of `qp`."""

    qp: int
    density: int = DEFAULT_DENSITY
    dependent: bool = False  # A state machine allows either the even multiples or the odd ones.
    relative: bool = False  # The step counts in a tensor's RMS. `absolute` gives its own qp.

    def __post_init__(self) -> None:
        if self.density not in DENSITIES:
            raise TflpackError(f"the qp density is {self.density}. Use 0 to {DENSITIES[-1]}.")
        if self.qp not in (allowed := qp_range(self.density)):
            raise TflpackError(
                f"qp is {self.qp}. At density {self.density}, use {allowed[0]} to {allowed[-1]}; "
                f"{-8 << self.density} gives steps of 1/256."
            )

    @property
    def step(self) -> float:
        return math.ldexp(*split_step(self.qp, self.density))

    def scaled(self, factor: float) -> "Quantizer":
        """Return one whose step is as nearly `factor` times this one's as a qp can say."""
        qp, allowed = self.qp + round(math.log2(factor) * 2**self.density), qp_range(self.density)
        return replace(self, qp=min(max(qp, allowed[0]), allowed[-1]))

    def absolute(self, values: Array) -> "Quantizer":
        if not self.relative:
            return self
        rms = math.sqrt(np.square(values, dtype=np.float64).mean())
        return replace(self.scaled(rms or 1), relative=False)

    @classmethod
    def asked(
        cls, qp: int | None, density: int | None, dependent: bool, relative: bool
    ) -> "Quantizer | None":
        """Return what --qp and its companions ask for, if anything."""
        if qp is not None:
            return cls(qp, DEFAULT_DENSITY if density is None else density, dependent, relative)
        if dependent or relative or density is not None:
            raise TflpackError(
                "--dependent, --relative and --qp-density say how --qp quantizes. Add --qp N."
            )
        return None


def qp_range(density: int) -> range:
    half = 1 << QP_OCTAVE_BITS + density - 1
    return range(-half, half)


def split_step(qp: int, density: int) -> tuple[int, int]:
    """Return the step size as a whole multiplier and a power of two."""
    octave, fraction = divmod(qp, 1 << density)
    return (1 << density) + fraction, octave - density
