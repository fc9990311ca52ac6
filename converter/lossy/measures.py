"""How far a changed model's outputs are from the original's.

The search steers by divergence, which every sample moves a little. Accuracy moves only when a
sample flips, which a few hundred labels show too coarsely.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ...schema.graph import Subgraph, Tensor
from ...schema.operators import last_computations
from ...schema.tensor_types import Array
from .layers import real_values

# Softened probabilities let the confident samples count as well, which lowers the noise.
_TEMPERATURE = 2.0
_Z_95 = 1.96


class Meaning(Enum):
    CLASSES = auto()  # Logits along the last axis.
    CHANCES = auto()  # Each value is the logit of a yes or no.
    VALUES = auto()


@dataclass(frozen=True)
class Head:
    """Where an output is compared: before its softmax or sigmoid, which would saturate."""

    tensor: Tensor
    meaning: Meaning
    gain: float = 1.0

    @property
    def classifies(self) -> bool:
        """Whether it makes one decision for each sample."""
        per_decision = self.tensor.shape[-1:] if self.meaning is Meaning.CLASSES else (1,)
        return self.meaning is not Meaning.VALUES and per_decision == (self.tensor.count,)

    def divergence(self, original: Array, changed: Array) -> float:
        """Return the mean Kullback-Leibler divergence, or for plain values the relative error."""
        if self.meaning is Meaning.VALUES:
            before, after = (self._real(each) for each in (original, changed))
            spread = np.square(before - before.mean()).mean()
            result = np.square(after - before).mean() / (spread or 1)
        else:
            before, after = (self._log_chances(each, _TEMPERATURE) for each in (original, changed))
            result = (np.exp(before) * (before - after)).sum(axis=-1).mean()
        return max(0.0, float(result)) if np.isfinite(result) else math.inf

    def expected_drop(self, original: Array, changed: Array) -> float:
        """Return the accuracy lost if the original's probabilities are right, with no labels."""
        chances = np.exp(self._log_chances(original, 1))
        picked = self._log_chances(changed, 1).argmax(axis=-1)[..., None]
        return float((chances.max(-1) - np.take_along_axis(chances, picked, -1)[..., 0]).mean())

    def _real(self, values: Array) -> Array:
        return real_values(values, self.tensor).astype(np.float64) * self.gain

    def _log_chances(self, values: Array, temperature: float) -> Array:
        logits = self._real(values) / temperature
        if self.meaning is Meaning.CHANCES:
            logits = np.stack([np.zeros_like(logits), logits], axis=-1)
        return np.asarray(logits - np.logaddexp.reduce(logits, axis=-1, keepdims=True))


def find_heads(graph: Subgraph, labelled: bool) -> list[Head]:
    heads: list[Head] = []
    for output, end in zip(graph.outputs, last_computations(graph), strict=True):
        last, tensor = end or (None, output)
        kind = last and last.kind
        if kind in ("SOFTMAX", "LOG_SOFTMAX", "ARG_MAX") and tensor.shape:
            heads.append(Head(tensor, Meaning.CLASSES, (last and last.option("beta")) or 1.0))
        elif kind == "LOGISTIC":
            heads.append(Head(tensor, Meaning.CHANCES))
        elif labelled and not heads and output.count > 1:
            heads.append(Head(output, Meaning.CLASSES))
        else:
            heads.append(Head(output, Meaning.VALUES))
    return heads


def total_divergence(
    heads: Sequence[Head], original: Sequence[Array], changed: Sequence[Array]
) -> float:
    with np.errstate(all="ignore"):
        return sum(map(Head.divergence, heads, original, changed))


def share_interval(hits: int, count: int) -> tuple[float, float]:
    """Return Wilson's 95% interval for a proportion."""
    widened = count + _Z_95**2
    centre = (hits + _Z_95**2 / 2) / widened
    half = _Z_95 * math.sqrt(hits * (count - hits) / count + _Z_95**2 / 4) / widened
    return max(0.0, centre - half), min(1.0, centre + half)


def change_interval(gained: int, lost: int, count: int) -> tuple[float, float]:
    """Return Agresti and Min's 95% interval for a change in accuracy on the same samples."""
    total = count + 2
    centre = (gained - lost) / total
    half = _Z_95 * math.sqrt(gained + lost + 1 - (gained - lost) ** 2 / total) / total
    return max(-1.0, centre - half), min(1.0, centre + half)
