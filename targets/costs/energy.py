"""Energy as a count of elementary operations, plus what the board draws in each cycle.

The prices are those of Wiedemann, Mueller and Samek, "Compact and computationally efficient
representation of deep neural networks", Table I, for a 45 nm process. Reading or writing costs
more the larger the array is. The table's 5000 pJ for 16 bits of a large array is taken as 500.
"""

from ...runtime.arena.build import element_bytes
from ...runtime.arena.needs import operand
from ...schema.direct_layers import is_direct
from ...schema.graph import Operator, Tensor
from ...schema.operators import WEIGHTED_INPUTS
from ..cer_work import gathers_and_products, stream_passes
from ..profiles import Target
from .latency import OperatorCost

# Picojoules, by the bytes of an operand.
_ADD = {1: 0.2, 2: 0.4, 4: 0.9}
_MULTIPLY = {1: 0.6, 2: 1.1, 4: 3.7}
# Picojoules for each byte, in arrays under each size.
_ACCESS = ((8 << 10, 1.25), (32 << 10, 2.5), (1 << 20, 12.5))
_LARGE_ACCESS = 250.0


def energy_uj(operations_pj: float, cycles: float, target: Target) -> float:
    scaled = target["energy.operation_scale"] * operations_pj
    return (scaled + target["energy.pj_per_cycle"] * cycles) / 1e6


def energy_basis(target: Target) -> str:
    figure = target.figures["energy.pj_per_cycle"]
    if figure.origin == "fitted":
        return (
            f"Operations plus the board's draw, fitted to those times with energy in {figure.note}."
        )
    if figure.value:
        return f"Operations plus {figure.value:g} pJ a cycle ({figure.origin}: {figure.note})."
    return (
        "Operations and memory accesses alone, at 45 nm. No board was measured; those that were "
        "draw tens to thousands of times as much."
    )


def operations_pj(operator: Operator, cost: OperatorCost) -> float:
    """Return the energy of one call's arithmetic, reads and writes."""
    work, decoding = cost.work, cost.decoding
    if is_direct(operator):
        return _direct_pj(operator) + _moving(work.ram_written)
    total = _ADD[4] * decoding.instructions + _moving(decoding.flash_read, decoding.ram_written)
    if not work.macs:
        written = sum(tensor.count for tensor in operator.outputs) if work.ram_written else 0
        return total + _moving(work.flash_read, work.ram_read, work.ram_written) + _ADD[4] * written
    source_at, weights_at, _ = WEIGHTED_INPUTS.get(operator.kind, (0, 1, 2))
    operands = [t for t in (operator.input(source_at), operator.input(weights_at)) if t]
    width = max(map(_width, operands))
    each = _MULTIPLY[width] + _ADD[width]
    each += sum(_width(tensor) * _per_byte(tensor.dense_bytes) for tensor in operands)
    return total + work.macs * each + _moving(work.ram_written)


def _direct_pj(operator: Operator) -> float:
    gathers, products = gathers_and_products(operator)
    source, stream = (operand(operator, at).dense_bytes for at in (0, 1))
    arithmetic = gathers * _ADD[1] + products * _MULTIPLY[1]
    return arithmetic + gathers * _per_byte(source) + stream_passes(operator) * _moving(stream)


def _width(tensor: Tensor) -> int:
    return min(element_bytes(tensor), 4)


def _per_byte(array_bytes: int) -> float:
    return next((price for limit, price in _ACCESS if array_bytes < limit), _LARGE_ACCESS)


def _moving(*sizes: int) -> float:
    return sum(size * _per_byte(size) for size in sizes)
