"""When each tensor is in use, counted in TFLM's steps."""

from dataclasses import dataclass, field

from ...schema import limits
from ...schema.graph import Model, Operator, Tensor

NEVER = -1

_CALLS = {
    "IF": ("then_subgraph_index", "else_subgraph_index"),
    "WHILE": ("cond_subgraph_index", "body_subgraph_index"),
    "CALL_ONCE": ("init_subgraph_index",),
}


@dataclass
class Lifetimes:
    # An operator's entries span all of its calls, and are the lifetime of its scratch.
    first: dict[Tensor | Operator, int] = field(default_factory=dict)
    last: dict[Tensor | Operator, int] = field(default_factory=dict)
    first_call: dict[Operator, tuple[int, int]] = field(default_factory=dict)
    final_step: int = 0

    def of(self, owner: Tensor | Operator) -> tuple[int, int]:
        return self.first.get(owner, NEVER), self.last.get(owner, NEVER)


def called_subgraphs(operator: Operator) -> list[int]:
    return [operator.option(name) for name in _CALLS.get(operator.kind, ())]


def lifetimes_of(model: Model) -> Lifetimes:
    lifetimes = Lifetimes()
    _walk(model, 0, lifetimes, depth=0)
    return lifetimes


def _walk(model: Model, index: int, lifetimes: Lifetimes, depth: int) -> None:
    limits.CALL_DEPTH.check(depth)
    # TFLM walks a subgraph once for every call, so nested calls can take exponential time.
    limits.CALL_STEPS.check(lifetimes.final_step)
    graph, first, last = model.subgraphs[index], lifetimes.first, lifetimes.last

    def touch(tensors: list[Tensor]) -> None:
        for tensor in tensors:
            first.setdefault(tensor, lifetimes.final_step)
            last[tensor] = lifetimes.final_step

    touch(graph.inputs)
    for operator in graph.operators:
        start = lifetimes.final_step = lifetimes.final_step + 1
        first.setdefault(operator, start)
        touch(operator.outputs)
        for callee in called_subgraphs(operator):
            lifetimes.final_step += 1
            _walk(model, callee, lifetimes, depth + 1)
        for user in (operator, *operator.inputs, *operator.outputs):
            if user is not None:
                last[user] = lifetimes.final_step
        lifetimes.first_call.setdefault(operator, (start, lifetimes.final_step))
    touch(graph.outputs)
