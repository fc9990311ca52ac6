"""Walks a graph: calls kernels, follows control flow, and keeps variables.

The batched path and the Interpreter share this. They differ only in where values are stored.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..schema import limits
from ..schema.containers import is_decode
from ..schema.direct_layers import is_direct
from ..schema.errors import TflpackError, about
from ..schema.graph import Model, Operator, Subgraph, Tensor, describe_operator
from ..schema.operators import decodes_value_table
from ..schema.tensor_types import Array, TensorType
from . import kernels
from .arena.buffers import ResourceKey
from .arena.lifetimes import called_subgraphs, lifetimes_of
from .arena.planner import resource_key
from .direct_layer import prepare_direct
from .kernels.node import BOOL, INT8, Node, dtype_of, malformed, require, zero_point

CONTROL = frozenset({"CALL_ONCE", "IF", "WHILE", "VAR_HANDLE", "READ_VARIABLE", "ASSIGN_VARIABLE"})


def missing_kernels(model: Model) -> list[str]:
    """Return the names of the model's operators that the emulator cannot run."""
    return _missing(operator for *_, operator in _operators(model))


def refusals(
    model: Model, among: Collection[tuple[int, int]] | None = None
) -> list[tuple[int, int, str]]:
    """Return the subgraph, index and fault of each operator that TFLM would not run."""
    model, found = with_known_shapes(model), []
    for subgraph, index, operator in _operators(model):
        if among is not None and (subgraph, index) not in among:
            continue
        try:
            if operator.kind in CONTROL or operator.kind in kernels.BUILDERS or is_direct(operator):
                _prepared(model, operator)
        except TflpackError as error:
            found.append((subgraph, index, str(error)))
    return found


def with_known_shapes(model: Model) -> Model:
    """Work out each -1 in the output shape of a RESHAPE as TFLM does, in a copy if need be."""

    def stretched(model: Model) -> Iterator[tuple[Tensor, Tensor]]:
        for *_, operator in _operators(model):
            if operator.kind == "RESHAPE" and (source := operator.input(0)):
                yield from ((source, t) for t in operator.outputs if t.shape.count(-1) == 1)

    if any(stretched(model)):
        model = model.copy()
        for source, output in stretched(model):
            rest = source.count // max(-output.count, 1)
            output.shape = tuple(rest if size == -1 else size for size in output.shape)
    return model


def undecoded_input() -> TflpackError:
    return TflpackError(
        "TFLM would take the indices of a compressed tensor for its values. "
        "Compress the original model with --container decode."
    )


def _prepared(model: Model, operator: Operator) -> kernels.Prepared | None:
    """Check an operator as AllocateTensors would, and return its kernel if it has one."""
    for position, tensor in enumerate(operator.inputs):
        if tensor and tensor.value_table and not decodes_value_table(operator, position):
            raise undecoded_input()
    if operator.kind in CONTROL:
        _check_control(model, operator)
        return None
    if is_direct(operator):
        return prepare_direct(operator)
    return None if is_decode(operator) else kernels.prepare(operator)


def _operators(model: Model) -> Iterator[tuple[int, int, Operator]]:
    for subgraph, graph in enumerate(model.subgraphs):
        for index, operator in enumerate(graph.operators):
            yield subgraph, index, operator


def _missing(operators: Iterable[Operator]) -> list[str]:
    known = CONTROL | kernels.BUILDERS.keys()
    others = (op for op in operators if not is_decode(op) and not is_direct(op))
    return sorted({op.name for op in others if op.kind not in known})


def _check_control(model: Model, operator: Operator) -> None:
    def passes(sources: Sequence[Tensor], targets: Sequence[Tensor]) -> None:
        given, taken = ([(t.type.name, t.count) for t in each] for each in (sources, targets))
        require(given == taken, f"it passes {given} where {taken} is due")

    def is_condition(tensors: Sequence[Tensor]) -> None:
        passes(tensors[:1], [Tensor((), BOOL)])

    node, outputs = Node(operator), operator.outputs
    callees = [model.subgraphs[index] for index in called_subgraphs(operator)]
    if operator.kind == "IF":
        is_condition(node.inputs)
        for branch in callees:
            passes(node.inputs[1:], branch.inputs)
            passes(branch.outputs, outputs)
    elif operator.kind == "WHILE":
        condition, body = callees
        is_condition(condition.outputs)
        for targets in (outputs, condition.inputs, body.inputs, body.outputs):
            passes(node.inputs, targets)
    elif operator.kind == "CALL_ONCE":
        passes(callees[0].inputs, [])
    elif operator.kind == "VAR_HANDLE":
        node.typed([node.output], TensorType.RESOURCE)
    else:
        node.typed([node.input(0)], TensorType.RESOURCE)
        dtype_of(node.output if operator.kind == "READ_VARIABLE" else node.input(1))


class Execution:
    """Runs `operators` of the first subgraph, once `given` have been stored.

    Arrays have a leading sample axis. Control flow and resource variables need it to be 1.
    """

    def __init__(self, model: Model, operators: Sequence[Operator], given: Collection[Tensor]):
        self.model = model
        self.values: dict[Tensor, Array] = {}
        self._kernels: dict[Operator, kernels.Prepared | None] = {}
        self._labels = {op: describe_operator(at, index, op) for at, index, op in _operators(model)}
        self._variables: list[Tensor] = []
        self._handles: list[ResourceKey] = []
        self._resources: dict[int, Array] = {}
        self._resting: dict[int, Array] = {}  # What each resource variable holds after a reset.
        self._called: set[Operator] = set()
        self._entered: set[Subgraph] = set()
        if any(map(called_subgraphs, operators)):
            lifetimes_of(model)  # Refuses recursion.
        self._prepare(operators, given)

    def _prepare(self, operators: Sequence[Operator], given: Collection[Tensor]) -> None:
        if _missing(operators):
            raise TflpackError(
                f"the emulator has no kernel for {', '.join(missing_kernels(self.model))}, so it "
                "cannot run this model. compress, inspect, estimate and verify still work on it."
            )
        written = set(given)
        for operator in operators:
            with about(self._labels[operator]):
                for tensor in operator.inputs:
                    if tensor and tensor not in written:
                        self.add_source(tensor)
                # A tensor that is written to is no constant, whatever the file holds for it.
                inputs = [
                    replace(t, data=None) if t and t.data and t in written else t
                    for t in operator.inputs
                ]
                self._kernels[operator] = _prepared(self.model, replace(operator, inputs=inputs))
                self._declare_resource(operator)
                for tensor in operator.outputs:
                    kernels.check_tensor(tensor)
            written.update(operator.outputs)
            for graph in (self.model.subgraphs[index] for index in called_subgraphs(operator)):
                if graph not in self._entered:
                    self._entered.add(graph)
                    self._prepare(graph.operators, graph.inputs)
                    self.add_outputs(graph)

    def add_outputs(self, graph: Subgraph) -> None:
        written = {*graph.inputs, *(t for operator in graph.operators for t in operator.outputs)}
        for tensor in graph.outputs:
            if tensor.value_table:
                raise undecoded_input()
            if tensor not in written:
                self.add_source(tensor)

    def add_source(self, tensor: Tensor) -> None:
        """Provide for a tensor that no operator writes."""
        kernels.check_tensor(tensor)
        if tensor.is_variable:
            self._variables.append(tensor)
            self.values[tensor] = _at_rest(tensor)
        elif tensor.data is None and tensor.count:
            raise malformed(
                f"nothing gives values to the tensor {list(tensor.shape)} that it reads"
            )
        elif tensor.data is None:
            self.values[tensor] = np.zeros((1, *tensor.shape), dtype_of(tensor))
        elif tensor.value_table is None:
            if tensor.type is not TensorType.INT4:
                dtype_of(tensor)
            self.values[tensor] = tensor.values()[None]

    def _declare_resource(self, operator: Operator) -> None:
        """As in TFLM, the first assignment in the file sizes a variable and sets its zero."""
        if operator.kind == "VAR_HANDLE":
            if (key := resource_key(operator)) not in self._handles:
                self._handles.append(key)
            self.values[operator.outputs[0]] = np.array([self._handles.index(key)])
        elif operator.kind == "ASSIGN_VARIABLE":
            node = Node(operator)
            if (handle := self.values.get(node.input(0))) is not None:
                self._resting.setdefault(handle.item(), _at_rest(node.input(1)))

    def reset(self) -> None:
        """Clear all variables. As in TFLM, CALL_ONCE does not run again."""
        self._resources.clear()
        for tensor in self._variables:
            self.store(tensor, _at_rest(tensor))

    def load(self, tensor: Tensor, operator: Operator) -> Array:
        """Return a tensor's values as `operator` gets them."""
        return self.values[tensor].copy() if tensor.is_variable else self.values[tensor]

    def store(self, tensor: Tensor, values: Array) -> None:
        self.values[tensor] = values

    def run(self, operators: Iterable[Operator]) -> None:
        with np.errstate(all="ignore"):
            for operator in operators:
                try:
                    self.step(operator)
                except TflpackError as error:
                    raise TflpackError(f"{self._labels[operator]}: {error}") from None

    def step(self, operator: Operator) -> None:
        kernel = self._kernels[operator]
        if kernel is None:
            self._control(operator)
            return
        arrays = [self.load(tensor, operator) if tensor else None for tensor in operator.inputs]
        for output, values in zip(operator.outputs, kernel(arrays), strict=True):
            self.store(output, values)
        if operator.kind in kernels.STREAMING:
            for tensor, state in zip(operator.inputs, arrays, strict=True):
                if tensor and tensor.is_variable and state is not None:
                    self.store(tensor, state)

    def _control(self, operator: Operator) -> None:
        inputs, outputs = [tensor for tensor in operator.inputs if tensor], operator.outputs
        if operator.kind == "READ_VARIABLE":
            self.store(outputs[0], self._resource(operator, inputs[0], outputs[0]))
        elif operator.kind == "ASSIGN_VARIABLE":
            self._resource(operator, *inputs[:2])
            handle = self.load(inputs[0], operator).item()
            self._resources[handle] = self.load(inputs[1], operator).copy()
        elif operator.kind != "VAR_HANDLE":
            self._call(operator, inputs, outputs)

    def _resource(self, operator: Operator, handle: Tensor, like: Tensor) -> Array:
        number = self.load(handle, operator).item()
        held = self._resources.get(number, self._resting.get(number))
        if held is None:
            raise malformed("nothing assigns to its variable")
        if held.size != like.count or held.dtype != like.type.dtype:
            raise malformed(f"its variable holds {held.size} {held.dtype} values")
        return held.reshape(1, *like.shape)

    def _call(self, operator: Operator, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        def copy(sources: list[Tensor], targets: list[Tensor]) -> None:
            for source, target in zip(sources, targets, strict=True):
                self.store(target, self.load(source, operator).reshape(1, *target.shape))

        def holds(condition: Tensor) -> bool:
            return bool(self.load(condition, operator).item())

        callees = [self.model.subgraphs[index] for index in called_subgraphs(operator)]
        if operator.kind == "IF":
            branch = callees[0 if holds(inputs[0]) else 1]
            copy(inputs[1:], branch.inputs)
            self.run(branch.operators)
            copy(branch.outputs, outputs)
        elif operator.kind == "WHILE":
            condition, body = callees
            copy(inputs, condition.inputs)
            copy(inputs, outputs)
            for _ in range(limits.LOOP_TURNS.most):
                self.run(condition.operators)
                if not holds(condition.outputs[0]):
                    return
                copy(outputs, body.inputs)
                self.run(body.operators)
                copy(body.outputs, outputs)
                copy(outputs, condition.inputs)
            raise limits.LOOP_TURNS.exceeded()
        elif operator not in self._called:
            self.run(callees[0].operators)
            self._called.add(operator)


def _at_rest(tensor: Tensor) -> Array:
    return np.full(
        (1, *tensor.shape), zero_point(tensor) if tensor.type is INT8 else 0, dtype_of(tensor)
    )
