"""What a model costs, and the limits that it has to meet."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..schema.errors import TflpackError
from ..targets.sizes import ByteSize, parse_size


@dataclass(frozen=True)
class Figures:
    flash_bytes: int
    # These are None for a model whose memory TFLM cannot plan.
    arena_bytes: int | None  # What AllocateTensors needs.
    latency_ms: float | None


class BudgetError(TflpackError):
    """No model meets the budgets. `nearest` holds the figures of the one that came closest."""

    def __init__(self, message: str, nearest: Figures) -> None:
        super().__init__(message)
        self.nearest = nearest


@dataclass(frozen=True)
class Budgets:
    flash_bytes: int | None = None
    arena_bytes: int | None = None
    latency_ms: float | None = None
    accuracy_drop: float | None = None  # From 0 to 1.

    @classmethod
    def parse(
        cls,
        flash: ByteSize | None = None,
        arena: ByteSize | None = None,
        latency_ms: float | None = None,
        accuracy_drop_points: float | None = None,
    ) -> "Budgets":
        for what, value in (("latency", latency_ms), ("accuracy drop", accuracy_drop_points)):
            if value is not None and not (math.isfinite(value) and value >= 0):
                raise TflpackError(f"the {what} budget is {value}. Give a number of 0 or more.")
        return cls(
            None if flash is None else parse_size(flash, "the flash budget"),
            None if arena is None else parse_size(arena, "the arena budget"),
            latency_ms,
            None if accuracy_drop_points is None else accuracy_drop_points / 100,
        )

    @property
    def only_time(self) -> bool:
        """Whether time is the one reason that they could give to change values."""
        return self.latency_ms is not None and self.flash_bytes is self.accuracy_drop is None

    def missed(self, figures: Figures) -> list[str]:
        return list(self._missed(figures))

    def error(self, nearest: Figures, advice: str) -> BudgetError:
        missed = "; ".join(self.missed(nearest))
        return BudgetError(f"it cannot be made to fit. At best, {missed}. {advice}", nearest)

    def _missed(self, figures: Figures) -> Iterator[str]:
        for what, unit, form, value, limit in (
            ("flash", "bytes", ",", figures.flash_bytes, self.flash_bytes),
            ("the arena", "bytes", ",", figures.arena_bytes, self.arena_bytes),
            ("an inference", "ms", ".4g", figures.latency_ms, self.latency_ms),
        ):
            if limit is not None and value is None:
                yield f"what {what} takes is unknown (`tflpack estimate` says why)"
            elif limit is not None and value is not None and value > limit:
                yield f"{what} takes {value:{form}} {unit}, over the budget of {limit:{form}}"
