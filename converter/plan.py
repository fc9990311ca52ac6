"""A plan: the method for each tensor to be compressed, and the encodings that it gives."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from ..schema.encoding import Encoded, channels_of
from ..schema.errors import about
from ..schema.graph import Model, Tensor, describe
from ..schema.spec import Entry, Method
from . import codecs
from .codecs import huffman
from .codecs.weights import Weights

Plan = Mapping[Tensor, Method]


class Encoder:
    """Encodes a plain model's tensors. Planning tries every codec, so results are kept."""

    def __init__(self, model: Model, labels: Mapping[Tensor, str], allow_zero_stride: bool) -> None:
        self._order = [tensor for _, _, tensor in model.tensors()]
        self._labels = labels
        self._allow_zero_stride = allow_zero_stride
        self._weights: dict[Tensor, Weights] = {}
        self._encodings: dict[tuple[object, ...], Encoded] = {}

    def weights(self, tensor: Tensor) -> Weights:
        if tensor not in self._weights:
            channels = partial(channels_of, tensor)
            self._weights[tensor] = Weights(tensor.values(), channels, self._allow_zero_stride)
        return self._weights[tensor]

    def encode(self, tensor: Tensor, method: Method) -> Encoded:
        key = (tensor, method.codec, *method.settings.items())
        if key not in self._encodings:
            self._encodings[key] = codecs.encode(self.weights(tensor), method)
        return self._encodings[key]

    def encode_plan(self, plan: Plan) -> dict[Tensor, Encoded]:
        encodings = {}
        groups: dict[int, list[Tensor]] = defaultdict(list)
        for tensor in filter(plan.__contains__, self._order):
            with about(self._labels[tensor]):
                if (table := plan[tensor].settings.get("shared_table")) is not None:
                    codecs.check_type(plan[tensor].codec, self.weights(tensor))
                    groups[table].append(tensor)
                else:
                    encodings[tensor] = self.encode(tensor, plan[tensor])
        for table, tensors in groups.items():
            # Equal tensors are stored once, so they count once towards the code.
            distinct = {(t.data, t.type): self.weights(t) for t in tensors}
            with about(f"shared_table {table}"):
                results = huffman.encode_together(list(distinct.values()))
            by_content = dict(zip(distinct, results, strict=True))
            encodings.update({tensor: by_content[tensor.data, tensor.type] for tensor in tensors})
        return encodings


def label_tensors(model: Model) -> dict[Tensor, str]:
    """Name the tensors for messages, before slimming takes their names away."""
    return {
        tensor: describe(subgraph, index, tensor) for subgraph, index, tensor in model.tensors()
    }


def spec_entries(model: Model, plan: Plan, encodings: Mapping[Tensor, Encoded]) -> list[Entry]:
    """Spell out a plan, with every setting that the encoders chose."""
    entries = []
    for subgraph, index, tensor in model.tensors():
        if method := plan.get(tensor):
            chosen = codecs.CODECS[method.codec].settings_of(encodings[tensor])
            # One table repeated for every channel reads back as per_channel; keep what was asked.
            if "per_tensor" in method.settings:
                chosen = {key: value for key, value in chosen.items() if key != "per_channel"}
            settings = {**method.settings, **chosen}
            entries.append(Entry(Method(method.codec, settings), subgraph, index))
    return entries
