"""Dense, CSR, CER and CSER as their paper counts them: entries, bytes, operations and energy.

Indices take the fewest of 1, 2 or 4 bytes. Weights and inputs are int8, and sums int32.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tflpack.converter.codecs.cer import cer_arrays, cser_arrays
from tflpack.converter.codecs.weights import Weights

FORMATS = ("dense", "csr", "cer", "cser")
# Picojoules at 45 nm, from the paper's Table I: arithmetic, and a byte of an array under each size.
_ARITHMETIC = {"add": 0.2, "multiply": 0.6}
_ACCESS = ((8 << 10, 1.25), (32 << 10, 2.5), (1 << 20, 12.5), (math.inf, 250.0))


def arrays_of(matrix, form):
    """Return the format's arrays by their names in the paper."""
    if form == "dense":
        return {"W": matrix.ravel()}
    if form == "csr":
        starts = np.concatenate([[0], np.cumsum(np.count_nonzero(matrix, axis=1))])
        return {"W": matrix[matrix != 0], "colI": np.nonzero(matrix)[1], "rowPtr": starts}
    found = (cer_arrays if form == "cer" else cser_arrays)(Weights(matrix))
    arrays = {"Ω": found.values, "colI": found.columns, "ΩI": found.value_indices}
    arrays |= {"ΩPtr": found.group_starts, "rowPtr": found.row_starts}
    return {name: array for name, array in arrays.items() if array is not None}


def dot_row(arrays, row, vector):
    """Compute one row's product step by step. Return it, and a count of each kind of step."""
    steps = Counter(write=1)

    def load(name, at):
        steps[name] += 1
        return int((vector if name == "a" else arrays[name])[at])

    def times(a, b):
        steps["multiply"] += 1
        return a * b

    def total(terms):
        steps["add"] += max(len(terms) - 1, 0)
        return sum(terms)

    if "rowPtr" not in arrays:
        columns = range(len(vector))
        terms = [times(load("W", row * len(vector) + at), load("a", at)) for at in columns]
        return total(terms), +steps
    span = range(load("rowPtr", row), load("rowPtr", row + 1))
    if "W" in arrays:
        return total([times(load("W", at), load("a", load("colI", at))) for at in span]), +steps
    terms, start, common = [], load("ΩPtr", span.start), int(arrays["Ω"][0])
    for rank, group in enumerate(span, 1):
        if (end := load("ΩPtr", group + 1)) > start:
            value = load("Ω", load("ΩI", group) if "ΩI" in arrays else rank)
            gathered = total([load("a", load("colI", at)) for at in range(start, end)])
            terms.append(times(value - common, gathered))
        start = end
    # All rows share this term, so its steps are not this row's.
    return total(terms) + common * int(vector.sum()), +steps


def product_steps(arrays, shape):
    """Return the steps of `dot_row` for all rows, without taking them."""
    rows = shape[0]
    listed = arrays["colI" if "colI" in arrays else "W"].size
    steps = Counter(write=rows, a=listed, add=listed - rows)
    if "rowPtr" in arrays:
        empty = int(np.count_nonzero(np.diff(arrays["rowPtr"]) == 0))
        steps.update(rowPtr=2 * rows, colI=listed, add=empty)
    if "W" in arrays:
        steps.update(W=listed, multiply=listed)
    else:
        lengths = np.diff(arrays["ΩPtr"])
        filled = int(np.count_nonzero(lengths))
        steps.update({"ΩPtr": lengths.size + rows, "Ω": filled, "multiply": filled})
        steps["ΩI"] = filled * ("ΩI" in arrays)
    return +steps


@dataclass(frozen=True)
class Cost:
    """Of storing a matrix, and of its product with one vector."""

    entries: int
    bytes: int
    operations: int
    picojoules: float


def cost_of(matrix, form):
    arrays, (rows, columns) = arrays_of(matrix, form), matrix.shape
    steps = product_steps(arrays, matrix.shape)
    if "Ω" in arrays and arrays["Ω"][0]:  # The inputs' sum times that value, added to each row.
        steps.update({"a": columns, "Ω": 1, "multiply": 1, "add": columns - 1 + rows})
    widths = {
        name: 1 if name in ("W", "Ω") else np.min_scalar_type(array.max(initial=0)).itemsize
        for name, array in arrays.items()
    }
    sizes = {name: widths[name] * array.size for name, array in arrays.items()}
    stored = sum(sizes.values())
    widths, sizes = widths | {"a": 1, "write": 4}, sizes | {"a": columns, "write": 4 * rows}
    prices = _ARITHMETIC | {
        name: widths[name] * next(price for limit, price in _ACCESS if size < limit)
        for name, size in sizes.items()
    }
    energy = sum(prices[name] * count for name, count in steps.items())
    return Cost(sum(array.size for array in arrays.values()), stored, steps.total(), energy)
