"""A model of TFLM's MicroInterpreter, in which every tensor lies where it does on the device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..schema import containers, limits
from ..schema.errors import TflpackError, about
from ..schema.graph import Model, Operator, Tensor
from ..schema.source import ModelSource, graph_of, load
from ..schema.tensor_types import Array
from .arena import ArenaPlan, Buffer, Region, plan_arena
from .decoders import decode_into
from .execution import CONTROL, Execution, undecoded_input, with_known_shapes
from .kernels import check_tensor
from .kernels.node import dtype_of
from .samples import check_fit, encode

_POISON = 0xA5
# TFLM's kernels for these read each value just before they write its place.
_WORK_IN_PLACE = frozenset(
    {
        *("RESHAPE", "SQUEEZE", "EXPAND_DIMS", "ADD", "SUB", "MUL", "QUANTIZE"),
        *("RELU", "RELU6", "LEAKY_RELU", "HARD_SWISH", "LOGISTIC", "TANH"),
    }
)


class Interpreter:
    """Runs a model, plain or compressed, one step at a time, as TFLM does on a 32-bit device.

    `arena_size` is the bytes of a 16-byte-aligned arena; by default just what the model requires.
    `decompression_memory` has the size of each alternate region to decode into.
    `check_memory` overwrites memory whenever it is dead, so that a faulty plan shows in the output.
    """

    def __init__(
        self,
        model: ModelSource,
        *,
        arena_size: int | None = None,
        decompression_memory: Sequence[int] = (),
        check_memory: bool = False,
    ) -> None:
        loaded = load(model)
        graph, self._name = with_known_shapes(graph_of(loaded)), loaded.name
        self._graph = graph.subgraphs[0]
        with about(self._name):
            self._plan = plan_arena(graph, decompression_memory=decompression_memory)
            required = self._plan.required_bytes
            if arena_size is not None and arena_size < required:
                raise TflpackError(
                    f"an arena of {arena_size:,} bytes is {required - arena_size:,} bytes too "
                    f"small. Give it at least {required:,}."
                )
            self._execution = ArenaExecution(graph, self._plan, check_memory)

    @property
    def arena_used_bytes(self) -> int:
        """What TFLM's `arena_used_bytes()` returns."""
        return self._plan.used_bytes

    @property
    def arena_required_bytes(self) -> int:
        """The smallest arena in which TFLM's `AllocateTensors()` succeeds."""
        return self._plan.required_bytes

    def set_input(self, values: ArrayLike, index: int = 0) -> None:
        """Copy in an input, quantizing floats. As on the device, `invoke` may overwrite it."""
        tensor, array = self._pick(self._graph.inputs, index, "input"), np.asarray(values)
        with about(f"{self._name}: input {index}"):
            check_fit(array.shape, array.dtype, tensor)
            self._execution.store(tensor, encode(array[None], tensor))

    def invoke(self) -> None:
        with about(self._name):
            self._execution.run(self._graph.operators)

    def get_output(self, index: int = 0) -> Array:
        """Return a copy of an output, as it is stored."""
        tensor = self._pick(self._graph.outputs, index, "output")
        return np.array(self._execution.values[tensor][0])

    def reset(self) -> None:
        """Clear the model's state. As in TFLM, a CALL_ONCE subgraph does not run again."""
        self._execution.reset()

    def get_input_details(self, index: int = 0) -> dict[str, Any]:
        """Return an input's `name`, `shape`, `dtype` and `quantization_parameters`."""
        return _details(self._pick(self._graph.inputs, index, "input"))

    def get_output_details(self, index: int = 0) -> dict[str, Any]:
        """As `get_input_details`."""
        return _details(self._pick(self._graph.outputs, index, "output"))

    def _pick(self, tensors: list[Tensor], index: int, what: str) -> Tensor:
        if not isinstance(index, int | np.integer) or not 0 <= index < len(tensors):
            raise TflpackError(
                f"{self._name} has {len(tensors)} {what}s. Give an index from 0 to "
                f"{len(tensors) - 1}."
            )
        return tensors[index]


def _details(tensor: Tensor) -> dict[str, Any]:
    q = tensor.quantization
    return {
        "name": tensor.name,
        "shape": tensor.shape,
        "dtype": dtype_of(tensor).type,
        "quantization_parameters": {
            "scales": np.array(q.scale if q else [], np.float32),
            "zero_points": np.array(q.zero_point if q else [], np.int32),
            "quantized_dimension": q.axis if q else 0,
        },
    }


class ArenaExecution(Execution):
    """Stores values at the offsets of a plan, and decodes them whenever the device would."""

    def __init__(self, model: Model, plan: ArenaPlan, check_memory: bool) -> None:
        main = model.subgraphs[0]
        super().__init__(model, main.operators, main.inputs)
        self.add_outputs(main)
        for tensor in (*main.inputs, *plan.tensors):  # Some may belong to no operator.
            check_tensor(tensor)
        self._plan, self._checks = plan, check_memory
        self._bytes = _allocate(plan, _POISON if check_memory else 0)
        self._placed = {
            tensor: self._bytes[buffer].view(dtype_of(tensor)).reshape(1, *tensor.shape)
            for tensor, buffer in plan.tensors.items()
            if tensor.type.dtype is not None
        }
        for tensor in main.inputs:
            self.values[tensor] = np.zeros((1, *tensor.shape), dtype_of(tensor))
        for tensor in main.outputs:
            self.values.setdefault(tensor, np.zeros((1, *tensor.shape), dtype_of(tensor)))
        self.values.update(self._placed)
        self._last_readers = {
            tensor: operator
            for graph in model.subgraphs
            for operator in graph.operators
            for tensor in (*operator.outputs, *operator.inputs)
            if tensor in self._placed and tensor not in graph.outputs and not tensor.is_variable
        }
        self.reset()

    def load(self, tensor: Tensor, operator: Operator) -> Array:
        if tensor.value_table is None:
            return super().load(tensor, operator)
        space = self._plan.decode_space(operator, tensor)
        if space is None:
            raise undecoded_input()
        decode_into(self._bytes[space], containers.metadata_encoding(tensor), tensor)
        return self._bytes[space].view(dtype_of(tensor)).reshape(1, *tensor.shape)

    def store(self, tensor: Tensor, values: Array) -> None:
        if tensor in self._placed:
            self._placed[tensor][...] = values
        else:
            self.values[tensor] = values.copy()

    def step(self, operator: Operator) -> None:
        if self._checks and operator.kind not in CONTROL:
            # Our kernels read all before they write, so an overlap would not show by itself.
            self._poison([*self._overwritten(operator), *self._plan.scratch.get(operator, ())])
        if containers.is_decode(operator):
            for tensor, encoded in containers.decode_outputs(operator):
                if tensor.count and tensor not in self._placed:
                    raise TflpackError("it decodes into a constant. Compress the original again.")
                if tensor.count:
                    decode_into(self._placed[tensor], encoded, tensor)
                else:
                    self.store(tensor, np.zeros((1, *tensor.shape), dtype_of(tensor)))
        else:
            super().step(operator)
        if self._checks:
            used = (t for t in (*operator.inputs, *operator.outputs) if t)
            dead = [self._plan.tensors[t] for t in used if self._last_readers.get(t) is operator]
            in_place = self._in_place(operator)
            self._poison([b for b in dead if (b.region, b.offset, b.size) not in in_place])
            self._poison(self._plan.scratch.get(operator, ()))

    def _buffers(self, tensors: Sequence[Tensor | None]) -> list[Buffer]:
        return [self._plan.tensors[t] for t in tensors if t and t in self._placed]

    def _in_place(self, operator: Operator) -> set[tuple[Region, int, int]]:
        if operator.kind not in _WORK_IN_PLACE:
            return set()
        read, written = (
            {(b.region, b.offset, b.size) for b in self._buffers(tensors)}
            for tensors in (operator.inputs, operator.outputs)
        )
        return read & written

    def _overwritten(self, operator: Operator) -> list[Buffer]:
        return [] if self._in_place(operator) else self._buffers(operator.outputs)

    def _poison(self, buffers: Sequence[Buffer]) -> None:
        for buffer in buffers:
            self._bytes[buffer].fill(_POISON)


def _allocate(plan: ArenaPlan, fill: int) -> dict[Buffer, Array]:
    """Return each buffer's bytes, as a view of the arena or of its alternate region."""

    def bank(buffer: Buffer) -> int | None:
        return buffer.bank if buffer.region is Region.ALTERNATE else None

    ends: dict[int | None, int] = {None: plan.required_bytes}
    for buffer in plan.buffers:
        ends[bank(buffer)] = max(ends.get(bank(buffer), 0), buffer.offset + buffer.size)
    limits.ACTIVATIONS.check(sum(ends.values()))
    memory = {key: np.full(end, fill, np.uint8) for key, end in ends.items()}
    return {b: memory[bank(b)][b.offset : b.offset + b.size] for b in plan.buffers}
