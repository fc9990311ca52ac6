"""The settings of NNR's scalar quantizers."""

import math
from dataclasses import dataclass

from ..errors import TflpackError

DENSITIES = range(8)
DEFAULT_DENSITY = 2  # What both annexes ask for.
QP_OCTAVE_BITS = 6


@dataclass(frozen=True)
class Quantizer:
    """Values are whole multiples of a step, which doubles every 2**density of `qp`."""

    qp: int
    density: int = DEFAULT_DENSITY
    dependent: bool = False  # A state machine allows either the even multiples or the odd ones.

    def __post_init__(self) -> None:
        if self.density not in DENSITIES:
            raise TflpackError(f"the qp density is {self.density}. Use 0 to {DENSITIES[-1]}.")
        if self.qp not in (allowed := qp_range(self.density)):
            raise TflpackError(
                f"qp is {self.qp}. At density {self.density}, use {allowed[0]} to {allowed[-1]}; "
                f"{-8 << self.density} gives steps of 1/256."
            )

    def __str__(self) -> str:
        return f"qp {self.qp}" + f"/{1 << self.density}" * (self.density != DEFAULT_DENSITY)

    @property
    def step(self) -> float:
        return math.ldexp(*split_step(self.qp, self.density))

    @classmethod
    def asked(cls, qp: int | None, density: int | None, dependent: bool) -> "Quantizer | None":
        """Return what --qp, --qp-density and --dependent ask for, if anything."""
        if qp is not None:
            return cls(qp, DEFAULT_DENSITY if density is None else density, dependent)
        if dependent or density is not None:
            raise TflpackError("--dependent and --qp-density say how --qp quantizes. Add --qp N.")
        return None


def qp_range(density: int) -> range:
    half = 1 << QP_OCTAVE_BITS + density - 1
    return range(-half, half)


def split_step(qp: int, density: int) -> tuple[int, int]:
    """Return the step size as a whole multiplier and a power of two."""
    octave, fraction = divmod(qp, 1 << density)
    return (1 << density) + fraction, octave - density
