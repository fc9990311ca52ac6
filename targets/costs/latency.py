"""Work priced in cycles. Decoding, flash stalls and computing add up, as on an in-order core."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ...schema.containers import is_decode
from ...schema.direct_layers import as_direct, is_direct
from ...schema.encoding import Encoded
from ...schema.errors import about
from ...schema.graph import Model, Operator, Tensor, describe_operator
from ..figures import FLASH_RATE, RAM_RATE
from ..macs import calls_per_inference
from ..profiles import Target
from .decoding import Decoding, decoded_inputs, operator_decoding, tensor_decoding
from .direct import direct_work
from .work import Units, Work, kernel_work

_ASSUMED_FLASH_RANGE = 10  # On-chip and serial flash are a hundred times apart.


@dataclass(frozen=True)
class OperatorCost:
    """One call of an operator."""

    work: Work
    decoding: Decoding
    compute_cycles: float
    decode_cycles: float

    @property
    def cycles(self) -> float:
        return self.compute_cycles + self.decode_cycles

    @property
    def units(self) -> Units:
        return added([(self.work.units, 1), (self.decoding.units, 1)])


@dataclass(frozen=True)
class ModelCost:
    operators: dict[Operator, OperatorCost]
    calls: Mapping[Operator, int]  # In one inference.

    @property
    def cycles(self) -> float:
        return sum(cost.cycles * self.calls[op] for op, cost in self.operators.items())

    @property
    def decode_cycles(self) -> float:
        return sum(cost.decode_cycles * self.calls[op] for op, cost in self.operators.items())

    @property
    def units(self) -> Units:
        return added((cost.units, self.calls[op]) for op, cost in self.operators.items())


def latency_ms(model: Model, target: Target) -> float:
    """Return one inference's time for a raw graph, decoding included."""
    return milliseconds(model_cost(model, target).cycles, target)


def decode_ms(tensor: Tensor, encoded: Encoded, target: Target) -> float:
    """Return the time to fetch and decode one tensor once, by TFLM's decoder if it has one.

    The layer then no longer waits for flash, so `latency_ms` grows by less than this.
    """
    decoding = tensor_decoding(tensor, encoded, target, ours=False)
    return milliseconds(cycles_of(decoding.units, target), target)


def direct_ms(layer: Operator, encoded: Encoded, target: Target) -> float:
    """Return the time that a layer loses by running on its weights' stream. It may be negative."""
    direct = _operator_cost(as_direct(layer, encoded), target)
    return milliseconds(direct.cycles - _operator_cost(layer, target).cycles, target)


def model_cost(model: Model, target: Target) -> ModelCost:
    costs = {}
    for subgraph, graph in enumerate(model.subgraphs):
        for index, operator in enumerate(graph.operators):
            with about(describe_operator(subgraph, index, operator)):
                costs[operator] = _operator_cost(operator, target)
    return ModelCost(costs, calls_per_inference(model, lambda operator: costs[operator].cycles))


def _operator_cost(operator: Operator, target: Target) -> OperatorCost:
    decoding = operator_decoding(operator, target)
    decode_cycles = cycles_of(decoding.units, target)
    if is_decode(operator):
        work = Work(computing={"cycles.call": 1})
        return OperatorCost(work, decoding, 0, decode_cycles + target["cycles.call"])
    if is_direct(operator):
        work = direct_work(operator, target)
    else:
        work = kernel_work(operator, target, decoded_inputs(operator))
    return OperatorCost(work, decoding, cycles_of(work.units, target), decode_cycles)


def price(key: str, value: float) -> float:
    """Turn a figure into cycles for one unit, or the other way round."""
    return 1 / value if key in (FLASH_RATE, RAM_RATE) else value


def cycles_of(units: Units, target: Target) -> float:
    return sum(count * price(key, target[key]) for key, count in units.items())


def milliseconds(cycles: float, target: Target) -> float:
    return cycles / target["clock_mhz"] / 1000


def added(parts: Iterable[tuple[Units, float]]) -> Units:
    """Add up units, each part so many times."""
    total: Units = {}
    for units, times in parts:
        for key, count in units.items():
            total[key] = total.get(key, 0) + count * times
    return total


def fitted_share(units: Units, target: Target) -> float:
    """Return the share of the cycles that are priced by figures fitted to measurements."""
    fitted = {key: count for key, count in units.items() if target.figures[key].origin == "fitted"}
    return cycles_of(fitted, target) / (cycles_of(units, target) or 1)


def cycle_range(units: Units, target: Target) -> tuple[float, float]:
    """Widen the cycles of each figure by the profile's factor for how it is known."""
    low = high = 0.0
    for key, count in units.items():
        origin, factor = target.figures[key].origin, target["range.fitted"]
        if origin != "fitted":
            factor = max(factor, target["range.unfitted"])
        if origin == "assumed" and key == FLASH_RATE:
            factor = max(factor, _ASSUMED_FLASH_RANGE)
        cycles = cycles_of({key: count}, target)
        low, high = low + cycles / factor, high + cycles * factor
    return low, high
