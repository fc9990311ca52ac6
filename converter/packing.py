"""From the decisions on how to store a model to its bytes: split, encode, place, write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

from ..schema import cer, containers
from ..schema.direct_layers import direct_weights
from ..schema.encoding import Encoded
from ..schema.graph import Model, Operator, Tensor
from ..schema.nnr.record import renewed_record, with_record
from ..schema.spec import Method
from ..schema.splitting import split_layers
from ..schema.writer import write_model
from .budgets import Figures
from .device import Device
from .encoder import Encoder
from .passes.offline_plan import add_offline_plan


@dataclass(frozen=True)
class Layout:
    """The decisions, as plain data. A spec holds the same."""

    plan: Mapping[Tensor, Method]
    left_alone: Mapping[Tensor, str]  # The other tensors, with the reason.
    pieces: Mapping[Tensor, int] = field(default_factory=dict)  # By a split layer's weights.
    offline_plan: bool = False  # Written only if it beats TFLM's own.
    recorded: bool = True  # Whether the file gets NNR metadata.
    # Methods that save flash with no decoding, for weights whose own method costs too much RAM.
    direct: Mapping[Tensor, Method] = field(default_factory=dict)

    def without(self, tensors: Iterable[Tensor], reason: str) -> "Layout":
        dropped = dict.fromkeys(tensors, reason)
        return replace(
            self,
            plan={t: method for t, method in self.plan.items() if t not in dropped},
            left_alone={**self.left_alone, **dropped},
            pieces={t: number for t, number in self.pieces.items() if t not in dropped},
        )

    def undecoded(self, tensors: Iterable[Tensor], reason: str) -> "Layout":
        """As `without`, but layers become direct where that saves flash."""
        dropped = list(tensors)
        direct = {tensor: self.direct[tensor] for tensor in dropped if tensor in self.direct}
        layout = self.without((tensor for tensor in dropped if tensor not in direct), reason)
        return replace(layout, plan={**layout.plan, **direct})


@dataclass(frozen=True)
class Packed:
    layout: Layout
    graph: Model  # As the file holds it.
    data: bytes
    figures: Figures
    encodings: dict[Tensor, list[Encoded]]  # Each planned tensor's pieces.


@dataclass(frozen=True)
class Packer:
    """Writes one plain, slimmed model in any layout."""

    model: Model
    container: str
    device: Device
    encoder: Encoder
    labels: Mapping[Tensor, str]

    def direct_layers(self, tensor: Tensor, codec: str) -> list[Operator]:
        """Return the layers that would run on the tensor's stream, with no decoding."""
        return self._direct_weights.get(tensor, []) if codec in cer.CODECS else []

    @cached_property
    def _direct_weights(self) -> dict[Tensor, list[Operator]]:
        return direct_weights(self.model)

    def pack(self, layout: Layout) -> Packed:
        # A direct layer has nothing in the arena for pieces to shrink.
        whole = {t for t, method in layout.plan.items() if self.direct_layers(t, method.codec)}
        layout = replace(layout, pieces={t: n for t, n in layout.pieces.items() if t not in whole})
        graph = self.model.copy()
        twins = self.model.twins(graph)
        split = split_layers(graph, {twins[t]: number for t, number in layout.pieces.items()})
        parts = {t: split.get(twins[t], [twins[t]]) for t in twins if t in layout.plan}
        methods: dict[Tensor, Method] = {}
        labels: dict[Tensor, str] = {}
        new_tables = count(first_free_table(layout.plan.values()))
        for tensor, own in parts.items():
            method = layout.plan[tensor]
            if method.codec == "huffman" and len(own) > 1:
                method = Method("huffman", {"shared_table": next(new_tables), **method.settings})
            methods |= dict.fromkeys(own, method)
            labels |= dict.fromkeys(own, self.labels[tensor])
        encodings = self.encoder.encode_plan(methods, labels)
        if layout.recorded:
            codecs = (method.codec for method in layout.plan.values())
            graph = with_record(graph, renewed_record(graph, codecs))
        containers.place(graph, encodings, self.container)
        if layout.offline_plan and not add_offline_plan(graph, self.device):
            layout = replace(layout, offline_plan=False)
        data = write_model(graph)
        by_tensor = {tensor: [encodings[part] for part in own] for tensor, own in parts.items()}
        return Packed(layout, graph, data, self.device.figures(graph, len(data)), by_tensor)


def first_free_table(methods: Iterable[Method]) -> int:
    return 1 + max((method.settings.get("shared_table") or 0 for method in methods), default=-1)
