"""Runs many samples through a plain graph, on all cores, with the Interpreter's results."""

import copy
import math
import os
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from ..schema.containers import container_of
from ..schema.errors import TflpackError, about
from ..schema.graph import Model, Operator, Subgraph, Tensor, describe, describe_operator
from ..schema.tensor_types import Array, TensorType
from .decoders import decode
from .execution import CONTROL, Execution, refusals, with_known_shapes
from .expand import expand
from .kernels import STREAMING, check_tensor
from .kernels.node import dtype_of

# Samples go through the graph in chunks: large enough to hide Python, small enough for the caches.
_CHUNK_BYTES = 2 << 20
_ALL_CHUNKS_BYTES = 16 << 20
# These compute in 64-bit arrays even for int8.
_WIDENING = STREAMING | {
    *("ADD_N", "BATCH_MATMUL", "CUMSUM", "DIV", "L2_NORMALIZATION", "LOG_SOFTMAX"),
    *("RESIZE_BILINEAR", "SOFTMAX", "TRANSPOSE_CONV"),
}
_SIDE_EFFECTS = frozenset({"CALL_ONCE", "IF", "WHILE", "ASSIGN_VARIABLE"})


def decoded_as_on_device(model: Model) -> Model:
    """Return the plain graph that TFLM computes with, even where it misreads a table."""
    model = with_known_shapes(model)
    if container_of(model) is None:
        return model
    for subgraph, index, fault in refusals(model)[:1]:  # The plain graph might not show it.
        operator = model.subgraphs[subgraph].operators[index]
        raise TflpackError(f"{describe_operator(subgraph, index, operator)}: {fault}")
    expansion = expand(model)
    for subgraph, index, tensor in expansion.model.tensors():
        if tensor in expansion.misread_by_tflm:
            with about(describe(subgraph, index, tensor)):
                tensor.data = decode(expansion.encodings[tensor], tensor)
    return expansion.model


def evaluate(model: Model, given: Mapping[Tensor, Array], wanted: Sequence[Tensor]) -> list[Array]:
    """Compute `wanted` from `given`, any tensors of the first subgraph, as [samples, *shape].

    Only the operators between the two run. A stateful model takes the samples as one stream.
    """
    return Evaluator(model, list(given), wanted)(list(given.values()))


class Evaluator:
    """`evaluate` for one batch after another. State carries over from each to the next."""

    def __init__(self, model: Model, given: Sequence[Tensor], wanted: Sequence[Tensor]) -> None:
        self._given, self._wanted = given, wanted
        self._operators = operators = _between(model.subgraphs[0], given, wanted)
        self._execution = Execution(model, operators, given)
        computed = {tensor for operator in operators for tensor in operator.outputs}
        for tensor in (*given, *wanted):
            check_tensor(tensor)
            if tensor not in computed and tensor not in given:
                self._execution.add_source(tensor)
        last_use = {t: op for op in operators for t in (*op.outputs, *op.inputs) if t in computed}
        self._spent: dict[Operator, list[Tensor]] = {operator: [] for operator in operators}
        for tensor in computed.difference(wanted, self._execution.values):
            self._spent[last_use[tensor]].append(tensor)

        stateful = [(op, t) for op in operators for t in op.inputs if t and t.is_variable]
        self._threads = 1 if stateful else _cores()
        budget = min(_CHUNK_BYTES, _ALL_CHUNKS_BYTES // self._threads)
        self._chunk = max(1, budget // max([1, *map(_working_bytes, operators)]))
        if any(op.kind in CONTROL for op in operators) or not _streams(stateful, given, operators):
            self._threads = self._chunk = 1
        elif any(tensor.is_variable for tensor in wanted):
            self._chunk = 1

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        count = len(arrays[0]) if arrays else 1
        for tensor, values in zip(self._given, arrays, strict=True):
            if values.shape != (count, *tensor.shape) or values.dtype != dtype_of(tensor):
                raise TflpackError(
                    f"{values.dtype} values of shape {list(values.shape)} were given for "
                    f"{dtype_of(tensor)} of shape {[count, *tensor.shape]}."
                )
        results = [np.empty((count, *tensor.shape), dtype_of(tensor)) for tensor in self._wanted]
        rounds = math.ceil(count / (self._chunk * self._threads))
        chunk = math.ceil(count / (rounds * self._threads)) if count else 1
        parts = [slice(start, start + chunk) for start in range(0, count, chunk)]

        def work(queue: Iterator[slice]) -> None:
            execution = self._execution
            if self._threads > 1:
                execution = copy.copy(execution)
                execution.values = dict(execution.values)
            for part in queue:
                for tensor, values in zip(self._given, arrays, strict=True):
                    execution.store(tensor, values[part])
                execution.run(self._schedule(execution))
                for tensor, result in zip(self._wanted, results, strict=True):
                    result[part] = execution.values[tensor]

        # Once it has freed a block this large, glibc keeps the chunks' memory for reuse, where it
        # would return and fault it in again for every layer. That saves a sixth of the time.
        np.empty(_ALL_CHUNKS_BYTES, np.uint8)
        _share(work, iter(parts), min(self._threads, len(parts)))
        return results

    def _schedule(self, execution: Execution) -> Iterator[Operator]:
        for operator in self._operators:
            yield operator
            for tensor in self._spent[operator]:
                del execution.values[tensor]


def _between(
    graph: Subgraph, given: Collection[Tensor], wanted: Sequence[Tensor]
) -> list[Operator]:
    """Return the operators that `wanted` depend on, through tensors or through state."""

    def select(with_effects: bool) -> list[Operator]:
        needed, chosen = set(wanted).difference(given), []
        for operator in reversed(graph.operators):
            has_effect = operator.kind in _SIDE_EFFECTS or operator.kind in STREAMING
            if needed.intersection(operator.outputs) or (with_effects and has_effect):
                chosen.append(operator)
                needed.update(t for t in operator.inputs if t and t not in given)
        return chosen[::-1]

    direct = select(with_effects=False)
    users = Counter(t for op in graph.operators for t in op.inputs if t and t.is_variable)
    shares_state = any(tensor.is_variable for tensor in wanted) or any(
        op.kind in CONTROL or any(users[t] > 1 for t in op.inputs if t) for op in direct
    )
    if not shares_state:
        return direct
    # Of the operators with effects, those that come before `given` cannot run, and need not.
    lacking, runnable = set(graph.inputs).difference(given), []
    essential = set(direct)
    for operator in select(with_effects=True):
        if operator in essential or not lacking.intersection(operator.inputs):
            runnable.append(operator)
        else:
            lacking.update(t for t in operator.outputs if t not in given)
    return runnable


def _streams(
    stateful: list[tuple[Operator, Tensor]], given: Sequence[Tensor], operators: list[Operator]
) -> bool:
    """Whether each variable has one user, which can take a whole chunk as its stream."""
    per_sample = set(given)
    for operator in operators:
        if per_sample.intersection(operator.inputs):
            per_sample.update(operator.outputs)
    return len({tensor for _, tensor in stateful}) == len(stateful) and all(
        op.kind in STREAMING and [t for t in op.inputs if t in per_sample] == op.inputs[:1]
        for op, _ in stateful
    )


def _working_bytes(operator: Operator) -> int:
    """Estimate the largest array that an operator needs for one sample."""
    tensors = [t for t in (*operator.inputs, *operator.outputs) if t and not t.is_constant]
    is_narrow = operator.kind not in _WIDENING and all(t.type is TensorType.INT8 for t in tensors)
    return max((tensor.count for tensor in tensors), default=0) * (1 if is_narrow else 8)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _share(work: Callable[[Iterator[slice]], None], queue: Iterator[slice], threads: int) -> None:
    """Empty a queue on several threads, this one among them. Kernels release the GIL."""
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            work(queue)
        except BaseException as error:
            errors.append(error)
            list(queue)  # Leaves nothing for the other threads.

    others = [threading.Thread(target=guarded) for _ in range(threads - 1)]
    for thread in others:
        thread.start()
    guarded()
    for thread in others:
        thread.join()
    if errors:
        raise errors[0]
