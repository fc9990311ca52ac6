"""The lossless stages: slim, plan, encode, place, write, and check what was written."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ..runtime.expand import expand
from ..schema import containers
from ..schema.encoding import Encoded
from ..schema.errors import TflpackError, about
from ..schema.graph import Model, Tensor
from ..schema.nnr.record import read_record, renewed_record, with_record
from ..schema.reader import read_model
from ..schema.spec import AUTOMATIC, UNCOMPRESSED, Method
from ..schema.writer import write_model
from . import planner, selection
from .eligibility import find_obstacles
from .options import Options
from .passes.slim import slim
from .plan import Encoder, label_tensors


@dataclass
class Packing:
    """A plain, slimmed model and the decisions on how to store it."""

    model: Model
    container: str
    names: dict[Tensor, str]  # As they were before slimming.
    labels: dict[Tensor, str]
    plan: dict[Tensor, Method] = field(default_factory=dict)
    encodings: dict[Tensor, Encoded] = field(default_factory=dict)
    demanded: set[Tensor] = field(default_factory=set)  # Their codec comes from a spec.
    left_alone: dict[Tensor, str] = field(default_factory=dict)  # With the reason.
    warnings: list[str] = field(default_factory=list)

    def placed(self) -> Model:
        """Return the graph as the file will hold it."""
        model = self.model.copy()
        pairs = zip(self.model.tensors(), model.tensors(), strict=True)
        encodings = {new: self.encodings[old] for (*_, old), (*_, new) in pairs if old in self.plan}
        containers.place(model, encodings, self.container)
        return model

    def leave_alone(self, tensors: Sequence[Tensor], reason: str) -> None:
        for tensor in tensors:
            del self.plan[tensor], self.encodings[tensor]
            self.left_alone[tensor] = reason


def plan_packing(model: Model, options: Options) -> Packing:
    """Slim `model`, which must be plain, in place, and choose and make its encodings."""
    names = {tensor: tensor.name for _, _, tensor in model.tensors()}
    packing = Packing(model, options.container, names, label_tensors(model))
    candidates = _select(packing, options)
    slim(model, options.keep_names)
    encoder = Encoder(model, packing.labels, options.allows_zero_stride)
    tables = [method.settings.get("shared_table") or 0 for method in packing.plan.values()]
    first_table = max(tables, default=-1) + 1
    choice = planner.choose(model, candidates, encoder, options.container, first_table)
    packing.plan |= choice.plan
    packing.left_alone |= choice.left_alone
    packing.encodings = encoder.encode_plan(packing.plan)
    if options.container == "metadata":
        _close_subgraph_gaps(packing)
    return packing


def write_checked(packing: Packing, input_bytes: int = 0) -> bytes:
    """Write the model, then read and decode those bytes as the device would, and compare.

    It gets NNR metadata, unless that alone would undo the saving on `input_bytes`.
    """
    plain, data = _write(_recorded(packing))
    # The planner counts each tensor's bytes, but not the few that a container costs once.
    if len(data) >= len(plain) and not packing.demanded:
        packing.leave_alone(list(packing.plan), "the container costs more than it would save")
        plain, data = _write(_recorded(packing))
    if 0 < input_bytes <= len(data) and read_record(packing.model) is None:
        unrecorded = _write(packing)
        if len(unrecorded[1]) <= input_bytes:
            plain, data = unrecorded
    written = expand(read_model(data))
    if written.misread_by_tflm or write_model(written.model) != plain:
        raise TflpackError(
            "the compressed model does not decode to the original, so nothing was written. "
            "This is a fault in tflpack: please report it, and try another --codec meanwhile."
        )
    return data


def _write(packing: Packing) -> tuple[bytes, bytes]:
    """Return the file with plain weights, and as planned."""
    return write_model(packing.model), write_model(packing.placed())


def _recorded(packing: Packing) -> Packing:
    record = renewed_record(packing.model, (method.codec for method in packing.plan.values()))
    return replace(packing, model=with_record(packing.model, record))


def _select(packing: Packing, options: Options) -> dict[Tensor, list[str]]:
    """Put what a spec demands into the plan, and return what is left for the planner."""
    model = packing.model
    obstacles = find_obstacles(model, options.container)
    wanted = selection.select_by_patterns(model, options.only, options.exclude)
    entries = None
    if options.spec is not None:
        entries = selection.select_by_spec(model, options.spec, obstacles, packing.warnings)
    candidates = {}
    for _, _, tensor in model.tensors():
        method = Method(AUTOMATIC)
        if entries is not None:
            method = entries[tensor].method if tensor in entries else Method(UNCOMPRESSED)
        if tensor not in wanted or method.codec == UNCOMPRESSED:
            packing.left_alone[tensor] = "it was not selected"
        elif method.codec != AUTOMATIC:
            with about(packing.labels[tensor]):
                options.check_allows(method.codec)
            packing.plan[tensor] = method
            packing.demanded.add(tensor)
        elif tensor in obstacles:
            packing.left_alone[tensor] = obstacles[tensor].reason
        else:
            candidates[tensor] = options.codecs
    return candidates


def _close_subgraph_gaps(packing: Packing) -> None:
    """TFLM refuses COMPRESSION_METADATA that skips a subgraph."""
    gap = None
    for index, graph in enumerate(packing.model.subgraphs):
        planned = [tensor for tensor in graph.tensors if tensor in packing.plan]
        if gap is None and not planned:
            gap = index
        elif gap is not None:
            reason = f"the metadata container needs a compressed tensor in subgraph {gap} as well"
            for tensor in filter(packing.demanded.__contains__, planned):
                raise TflpackError(f"{packing.labels[tensor]}: {reason}. Use the decode container.")
            packing.leave_alone(planned, reason)
