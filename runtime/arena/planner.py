"""AllocateTensors, replayed request by request.

Persistent memory grows down from the arena's end, the tail. The head, at its start, first
holds the allocator's own working data and only then the planned tensors. So the arena must
hold the largest sum of the two at any moment, which can exceed what is used in the end.
"""

from collections import Counter
from collections.abc import Sequence

from ...schema.errors import TflpackError
from ...schema.graph import Model, Operator, Tensor, describe, describe_operator
from . import build as sizes
from . import greedy
from .buffers import Allocations, ArenaPlan, Buffer, Region, ResourceKey
from .build import ALIGNMENT, INT, Build, align_up, checked_size, element_bytes, scale_count
from .lifetimes import lifetimes_of
from .needs import Backend, Needs, operand
from .reference import reference_needs


def plan_arena(
    model: Model,
    *,
    pointer_bits: int = 32,
    decompression_memory: Sequence[int] = (),
    backend: Backend = reference_needs,
) -> ArenaPlan:
    """Plan a graph as it is in the file, decode operators and value tables included.

    `decompression_memory` holds the sizes of alternate regions, each 16-byte aligned.
    """
    compression = pointer_bits == 64 or any(t.value_table for _, _, t in model.tensors())
    allocation = _Allocation(model, Build(pointer_bits // 8, compression), decompression_memory)
    return allocation.run(backend)


def resource_key(handle: Operator) -> ResourceKey:
    return handle.option("container") or "", handle.option("shared_name") or ""


class _Allocation:
    def __init__(self, model: Model, build: Build, banks: Sequence[int]) -> None:
        self.model, self.build, self.banks = model, build, banks
        self.lifetimes = lifetimes_of(model)
        self.tensor_bytes = _tensor_sizes(model)
        self.operators = [operator for graph in model.subgraphs for operator in graph.operators]
        self.tail = 0
        self.peak = 0  # Of head and tail together.
        self.taken_as = Counter[str]()  # By the fields of Allocations.
        self.taken_by = dict.fromkeys(self.operators, 0)
        # Persistent buffers, as their distance from the arena's end and their size.
        self.tail_tensors: dict[Tensor, tuple[int, int]] = {}
        self.resources: dict[ResourceKey, tuple[int, int]] = {}
        self.handles: dict[Tensor, ResourceKey] = {}
        self.requests: list[tuple[Operator, Tensor | None, int]] = []  # Scratch in the head.
        self.tensors: dict[Tensor, Buffer] = {}
        self.scratch: dict[Operator, list[Buffer]] = {}

    def run(self, backend: Backend) -> ArenaPlan:
        needs, unknown = _gather_needs(self.model, self.build, backend)
        self._start()
        for operator, each in needs.items():
            if each.options:
                self._take_for(operator, [each.options], each.options_alignment, "operator_options")
        for operator, each in needs.items():
            self._take_for(operator, each.init)
            if operator.kind == "VAR_HANDLE":  # Its output points into its own state.
                self.tail_tensors |= dict.fromkeys(operator.outputs, (self.tail, INT))
        for operator, each in needs.items():
            self._prepare(operator, each)
        head = self._commit()
        self._expose_inputs_and_outputs()
        required = align_up(max(self.peak, head + self.tail))

        def in_tail(depth: int, size: int, tensor: Tensor | None = None) -> Buffer:
            return Buffer(Region.TAIL, required - depth, size, 0, self.lifetimes.final_step, tensor)

        return ArenaPlan(
            tensors={t: in_tail(*at, t) for t, at in self.tail_tensors.items()} | self.tensors,
            scratch=self.scratch,
            resources={key: in_tail(*at) for key, at in self.resources.items()},
            steps=self.lifetimes.first_call,
            operator_persistent_bytes=self.taken_by,
            allocations=Allocations(**self.taken_as),
            persistent_bytes=self.tail,
            non_persistent_bytes=head,
            required_bytes=required,
            unknown_operators=unknown,
        )

    def _take(self, size: int, alignment: int = ALIGNMENT, kind: str = "kernel_buffers") -> int:
        before, self.tail = self.tail, align_up(self.tail + size, alignment)
        self.taken_as[kind] += self.tail - before
        return self.tail

    def _take_structures(self, size: sizes.Size, count: int = 1, kind: str = "allocator") -> None:
        self._take(self.build.sizeof(size) * count, self.build.pointer, kind)

    def _take_for(
        self,
        operator: Operator,
        requests: list[int],
        alignment: int = ALIGNMENT,
        kind: str = "kernel_buffers",
    ) -> None:
        before = self.tail
        for size in requests:
            self._take(size, alignment, kind)
        self.taken_by[operator] += self.tail - before

    def _request_list_bytes(self) -> int:
        count = len(self.requests) + sizes.SPARE_SCRATCH_REQUESTS
        return self.build.sizeof(sizes.SCRATCH_REQUEST) * count

    def _start(self) -> None:
        build, graphs = self.build, self.model.subgraphs
        self._take_structures(sizes.ALLOCATORS)
        if variables := {resource_key(op) for op in self.operators if op.kind == "VAR_HANDLE"}:
            self._take(build.sizeof(sizes.RESOURCE_VARIABLES))
            self._take(build.sizeof(sizes.RESOURCE_VARIABLE) * len(variables))
        if self.banks:
            self._take(build.pointer * len(self.banks))
        self._take_structures(sizes.BUILTIN_DATA_ALLOCATOR)
        self._take_structures(build.pointer * (3 if build.compression else 2), len(graphs))
        for graph in graphs:
            if compressed := sum(tensor.value_table is not None for tensor in graph.tensors):
                self._take_structures(sizes.COMPRESSED_TENSOR, compressed, "compression")
                self._take_structures(build.pointer, len(graph.tensors), "compression")
        self._take_structures(sizes.EVAL_TENSOR, len(self.tensor_bytes), "eval_tensors")
        self._take_structures(sizes.NODE_AND_REGISTRATION, len(self.operators), "nodes")

    def _prepare(self, operator: Operator, needs: Needs) -> None:
        pointer = self.build.pointer
        head = self._request_list_bytes()
        head += sum(align_up(self._full_tensor_bytes(tensor), pointer) for tensor in needs.opened)
        self._take_for(operator, needs.prepare)
        self._bind_resource(operator)
        self.peak = max(self.peak, head + self.tail)
        self.requests += [(operator, None, size) for size in needs.scratch]
        if needs.decoded:
            self._place_decoded(operator, needs.decoded)

    def _full_tensor_bytes(self, tensor: Tensor) -> int:
        """Return the size of a TfLiteTensor with its quantization."""
        size = self.build.sizeof(sizes.FULL_TENSOR)
        if channels := scale_count(tensor):
            size += self.build.sizeof(sizes.AFFINE_QUANTIZATION) + sizes.int_array_bytes(channels)
        return size

    def _bind_resource(self, operator: Operator) -> None:
        if operator.kind == "VAR_HANDLE":
            self.handles |= dict.fromkeys(operator.outputs, resource_key(operator))
        elif operator.kind == "ASSIGN_VARIABLE":
            key = self.handles.get(operand(operator, 0))
            if key is not None and key not in self.resources:
                size = self.tensor_bytes[operand(operator, 1)]
                self._take_for(operator, [size])
                self.resources[key] = self.tail, size

    def _place_decoded(self, operator: Operator, tensors: list[Tensor]) -> None:
        """Each goes to the first bank with room. Every operator finds the banks empty."""
        filled = [0] * len(self.banks)
        for tensor in tensors:
            size = self.tensor_bytes[tensor]
            user = operator if tensor.value_table else None
            bank = next((at for at, end in enumerate(self.banks) if filled[at] + size <= end), None)
            if bank is None:
                if user:
                    self.requests.append((user, tensor, size))
                continue
            lifetime = self.lifetimes.of(user or tensor)
            self._keep(Buffer(Region.ALTERNATE, filled[bank], size, *lifetime, tensor, user, bank))
            filled[bank] += align_up(size)

    def _keep(self, buffer: Buffer) -> None:
        if buffer.operator:
            self.scratch.setdefault(buffer.operator, []).append(buffer)
        elif buffer.tensor:
            self.tensors[buffer.tensor] = buffer

    def _commit(self) -> int:
        """Allocate the variable tensors and plan the head. Return the head's size."""
        build, lifetimes = self.build, self.lifetimes
        if self.requests:
            self._take_structures(build.pointer, len(self.requests))
        self._allocate_variables()
        owners: list[tuple[Tensor | None, Operator | None]] = []
        slots = []
        for tensor, size in self.tensor_bytes.items():
            offline = tensor.offline_offset
            if tensor.is_variable:
                planned = offline is not None
            else:
                has_home = tensor in self.tensors or tensor in self.tail_tensors
                planned = size > 0 and not tensor.data and not has_home
            if planned:
                offset = greedy.ONLINE if offline is None else offline
                owners.append((tensor, None))
                slots.append(greedy.Slot(offset, size, *lifetimes.of(tensor)))
        for operator, decoded, size in self.requests:
            owners.append((decoded, operator))
            slots.append(greedy.Slot(greedy.ONLINE, size, *lifetimes.of(operator)))

        entries = len(self.tensor_bytes) + len(self.requests)
        working = self._request_list_bytes() + build.pointer * len(self.model.subgraphs)
        working = align_up(working + build.sizeof(sizes.ALLOCATION_INFO) * entries)
        working += sizes.PLANNER_BYTES_PER_BUFFER * len(slots)
        self.peak = max(self.peak, working + align_up(self.tail))

        offsets, head = greedy.place(slots)
        for owner, offset, slot in zip(owners, offsets, slots, strict=True):
            self._keep(Buffer(Region.HEAD, offset, slot.size, slot.first, slot.last, *owner))
        return head

    def _allocate_variables(self) -> None:
        for graph in self.model.subgraphs:
            # TFLM reads the offline plan from its start for every subgraph.
            for tensor, in_plan in zip(graph.tensors, self.tensor_bytes, strict=False):
                if tensor.is_variable and in_plan.offline_offset is None:
                    size = self.tensor_bytes[tensor]
                    self.tail_tensors[tensor] = self._take(size, kind="variable_tensors"), size

    def _expose_inputs_and_outputs(self) -> None:
        main, pointer = self.model.subgraphs[0], self.build.pointer
        for tensors in main.inputs, main.outputs:
            self._take(pointer * len(tensors))
            for tensor in tensors:
                self._take_structures(sizes.FULL_TENSOR, kind="input_and_output_tensors")
                if channels := scale_count(tensor):
                    self._take(
                        self.build.sizeof(sizes.AFFINE_QUANTIZATION), pointer, "quantization"
                    )
                    self._take(sizes.int_array_bytes(channels), INT, "quantization")


def _gather_needs(
    model: Model, build: Build, backend: Backend
) -> tuple[dict[Operator, Needs], tuple[str, ...]]:
    """Return every operator's needs, and the names of those that the backend does not know."""
    needs: dict[Operator, Needs] = {}
    unknown: dict[str, None] = {}
    for subgraph, graph in enumerate(model.subgraphs):
        for index, operator in enumerate(graph.operators):
            try:
                known = backend(operator, build)
                needs[operator] = each = known or Needs()
                for size in (*each.init, *each.prepare, *each.scratch):
                    checked_size(size)
            except TflpackError as error:
                where = describe_operator(subgraph, index, operator)
                raise TflpackError(f"{where}: {error}") from None
            if known is None:
                unknown[operator.name] = None
    return needs, tuple(unknown)


def _tensor_sizes(model: Model) -> dict[Tensor, int]:
    """Return the bytes of every tensor, in the order in which TFLM lists them."""
    counts = {tensor: tensor.count for _, _, tensor in model.tensors()}
    for graph in model.subgraphs:
        for operator in graph.operators:
            # RESHAPE works out a -1 in its output's shape.
            if operator.kind == "RESHAPE" and (source := operator.input(0)):
                counts |= {t: counts[source] for t in operator.outputs if -1 in t.shape}
    result: dict[Tensor, int] = {}
    for subgraph, index, tensor in model.tensors():
        try:
            result[tensor] = checked_size(counts[tensor] * element_bytes(tensor))
        except TflpackError as error:
            raise TflpackError(f"{describe(subgraph, index, tensor)}: {error}") from None
    return result
