"""The search's choices that change a layer's structure: pruning it, and factoring it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...schema.spec import Binning
from ..options import Options
from .fitting import Changer
from .low_rank import most_rank

_SPARSITIES = (0.92, 0.85, 0.75, 0.6, 0.4)
_SPARSE_BITS = (None, 4, 2)
_PLAIN_RANKS = 16
# When time counts too, a direction must be this many times as strong to be worth keeping.
_HASTE = (4, 16)


class Usual(NamedTuple):
    """What a binning of the whole layer gave."""

    binning: Binning
    output_error: float
    size: int


def structural_families(
    changer: Changer, usual: Sequence[Sequence[Usual]], options: Options
) -> Iterator[list[Binning]]:
    """Yield lists of choices of one kind, the coarsest first. Without data there are none."""
    if not changer.objective.blocks:
        return
    if not options.budgets.only_time:
        for bits in _SPARSE_BITS:
            yield [Binning(bits=bits, sparsity=share) for share in _SPARSITIES]
    if not (most := most_rank(changer.layer)):
        return
    timed = options.budgets.latency_ms is not None
    # Factors that are stored plain need neither time nor RAM to decode.
    if timed or options.budgets.arena_bytes is not None:
        ranks = np.unique(np.ceil(np.linspace(0, most, _PLAIN_RANKS + 1)[1:]))
        yield [Binning(rank=int(rank)) for rank in ranks]
    # A factor's steps always have a single scale, so the family with several adds nothing.
    for family in {bool(each[0].binning.bits): each for each in usual if each}.values():
        for haste in (1, *_HASTE) if timed else (1,):
            matched = (replace(u.binning, rank=_rank_for(changer, u, haste)) for u in family[::2])
            yield [binning for binning in matched if (binning.rank or 0) <= most]


def _rank_for(changer: Changer, usual: Usual, haste: float) -> int:
    """Keep the directions whose loss would cost more error than their bits could buy elsewhere.

    A bit more for each weight quarters the error, so one bit is worth 2 ln(2) of a weight's.
    """
    rows, columns = changer.objective.targets.shape
    error_per_bit = 2 * math.log(2) * usual.output_error / (rows * columns)
    bits = 8 * usual.size * (rows + columns) / (rows * columns)
    return max(1, int((changer.factoring.variances > haste * bits * error_per_bit).sum()))
