"""An estimate's figures in words, as the terminal and the HTML page both show them."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..targets.breakdown import OperatorEstimate
    from ..targets.estimation import Estimate


def rounded(value: float) -> str:
    """Three digits, which is more than an estimate knows, and never an exponent."""
    if value <= 0:
        return "0"
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0)}f}"


def share(part: float, whole: float) -> str:
    return f"{part / (whole or 1):.1%}"


def latency_range(result: "Estimate") -> str:
    return f"{rounded(result.latency.low_ms)} to {rounded(result.latency.high_ms)} ms"


def latency_basis(result: "Estimate") -> str:
    latency = result.latency
    text = f"{latency.basis.capitalize()}. {latency.evidence}"
    if latency.basis == "calibrated":
        text += f" Fitted figures price {latency.fitted_share:.0%} of the cycles."
    return text


def by_name(result: "Estimate") -> dict[str, list["OperatorEstimate"]]:
    groups = defaultdict(list)
    for operator in result.operators:
        groups[operator.name].append(operator)
    return groups


def arena_parts(result: "Estimate") -> list[tuple[str, int]]:
    """Return what the used bytes consist of."""
    parts = {"activations and scratch": result.arena.non_persistent_bytes}
    parts |= vars(result.arena.allocations)
    return [(name.replace("_", " "), size) for name, size in parts.items() if size]
