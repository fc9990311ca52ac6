"""Running the codecs on a graph's tensors."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ..schema.encoding import Encoded, channels_of
from ..schema.errors import about
from ..schema.graph import Tensor
from ..schema.spec import Method
from . import codecs
from .codecs import huffman
from .codecs.weights import Weights

_Key = tuple[object, ...]


class Encoder:
    """Planning tries every codec and several layouts, so results are kept, by content."""

    def __init__(self, allow_zero_stride: bool) -> None:
        self._allow_zero_stride = allow_zero_stride
        self._weights: dict[_Key, Weights] = {}
        self._alone: dict[_Key, Encoded] = {}
        self._together: dict[_Key, list[Encoded]] = {}

    def weights(self, tensor: Tensor) -> Weights:
        if (key := _content(tensor)) not in self._weights:
            channels = partial(channels_of, replace(tensor))
            self._weights[key] = Weights(tensor.values(), channels, self._allow_zero_stride)
        return self._weights[key]

    def encode(self, tensor: Tensor, method: Method) -> Encoded:
        key = (self.weights(tensor), method.codec, *method.settings.items())
        if key not in self._alone:
            self._alone[key] = codecs.encode(self.weights(tensor), method)
        return self._alone[key]

    def encode_plan(
        self, plan: Mapping[Tensor, Method], labels: Mapping[Tensor, str]
    ) -> dict[Tensor, Encoded]:
        encodings = {}
        groups: dict[int, list[Tensor]] = defaultdict(list)
        for tensor, method in plan.items():
            with about(labels[tensor]):
                if (table := method.settings.get("shared_table")) is not None:
                    codecs.check_type(method.codec, self.weights(tensor))
                    groups[table].append(tensor)
                else:
                    encodings[tensor] = self.encode(tensor, method)
        for table, tensors in groups.items():
            # Equal tensors are stored once, so they count once towards the code.
            distinct = {(t.data, t.type): self.weights(t) for t in tensors}
            settings = {key: v for t in tensors for key, v in plan[t].settings.items()}
            if (key := (*distinct.values(), *settings)) not in self._together:
                with about(f"shared_table {table}"):
                    self._together[key] = huffman.encode_together([*distinct.values()], settings)
            by_content = dict(zip(distinct, self._together[key], strict=True))
            encodings.update({tensor: by_content[tensor.data, tensor.type] for tensor in tensors})
        return encodings


def _content(tensor: Tensor) -> _Key:
    q = tensor.quantization
    channels = q and (q.scale.size, q.axis, q.zero_point.tobytes())
    return tensor.data, tensor.type, tensor.shape, channels
