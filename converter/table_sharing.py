"""Grouping int8 tensors that do better with one Huffman table between them.

A table takes about 560 bytes, which is more than Huffman saves on most small layers. This is a
heuristic: a greedy first grouping by entropy, then a few rounds of moving each tensor to the
real code that suits it best.
"""

import numpy as np

from ..schema.encoding import HEADER_BYTES
from ..schema.tensor_types import Array
from .codecs.huffman import design_code, stream_bytes
from .codecs.weights import entropy_bits
from .file_cost import carrier_cost

_ROUNDS = 4
_MAX_GROUPS = 64  # Keeps the time linear in the number of tensors.
_TABLE_BYTES_PER_SYMBOL = 2.2
_ALONE = -1


def find_groups(histograms: Array, budgets: Array) -> list[list[int]]:
    """Return lists of rows of `histograms` that should share a table.

    `budgets` holds the file bytes that each tensor takes if it joins no group.
    """
    hopeful = np.flatnonzero(carrier_cost(_least_stream_bytes(histograms)) < budgets)
    if hopeful.size < 2:
        return []
    histograms, budgets = histograms[hopeful], budgets[hopeful]
    labels = _first_grouping(histograms)
    best: list[Array] = []
    best_saving = 0.0
    for _ in range(_ROUNDS):
        groups = [np.flatnonzero(labels == label) for label in set(labels.tolist()) - {_ALONE}]
        if not groups:
            break
        costs, table_costs = _real_costs(histograms, groups)
        savings = [
            float((budgets[rows] - costs[rows, at]).sum() - table_costs[at])
            for at, rows in enumerate(groups)
        ]
        paying = [at for at, rows in enumerate(groups) if savings[at] > 0 and rows.size > 1]
        if (saving := sum(savings[at] for at in paying)) > best_saving:
            best, best_saving = [groups[at] for at in paying], saving
        labels = _regroup(costs, budgets, table_costs)
    return sorted(hopeful[rows].tolist() for rows in best)


def _least_stream_bytes(histograms: Array) -> Array:
    return np.asarray(np.maximum(entropy_bits(histograms), histograms.sum(axis=-1)) / 8)


def _estimate(histograms: Array) -> Array:
    tables = HEADER_BYTES + _TABLE_BYTES_PER_SYMBOL * np.count_nonzero(histograms, axis=-1)
    return np.asarray(_least_stream_bytes(histograms) + carrier_cost(tables))


def _first_grouping(histograms: Array) -> Array:
    labels = np.full(len(histograms), _ALONE)
    pools = histograms[:0]
    for row in np.argsort(-histograms.sum(axis=1), kind="stable"):
        growth = _estimate(pools + histograms[row]) - _estimate(pools)
        if len(pools) == _MAX_GROUPS or (growth < _estimate(histograms[row])).any():
            labels[row] = growth.argmin()
            pools[labels[row]] += histograms[row]
        else:
            labels[row] = len(pools)
            pools = np.vstack([pools, histograms[row]])
    return labels


def _real_costs(histograms: Array, groups: list[Array]) -> tuple[Array, Array]:
    """Return each tensor's cost under each group's code, and the cost of each code's tables."""
    codes = [design_code(histograms[rows].sum(axis=0)) for rows in groups]
    lengths = np.array([code.lengths for code in codes]).T
    costs = carrier_cost(stream_bytes(histograms @ lengths))
    uncoded = histograms @ (lengths == 0) > 0
    table_costs = carrier_cost(np.array([code.ancillary_bytes for code in codes]))
    return np.where(uncoded, np.inf, costs), table_costs


def _regroup(costs: Array, budgets: Array, table_costs: Array) -> Array:
    """Give each tensor its cheapest choice, closing the tables that do not earn their bytes."""
    choices = np.column_stack([budgets, costs])
    while True:
        labels = choices.argmin(axis=1) - 1
        first, second = np.sort(choices, axis=1)[:, :2].T
        earned = np.bincount(labels + 1, np.where(labels < 0, 0, second - first), choices.shape[1])
        profits = np.where(np.isinf(choices[:, 1:]).all(axis=0), 0, earned[1:] - table_costs)
        if profits.min() >= 0:
            return np.asarray(labels)
        choices[:, profits.argmin() + 1] = np.inf
