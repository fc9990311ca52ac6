"""The automatic choice: for each tensor, the codec with the fewest real bytes, or none."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..schema import cer
from ..schema.direct_layers import direct_weights
from ..schema.encoding import HEADER_BYTES, Encoded
from ..schema.errors import TflpackError
from ..schema.graph import Model, Tensor
from ..schema.spec import Method
from ..schema.tensor_types import TensorType
from . import file_cost, table_sharing
from .codecs import CODECS
from .encoder import Encoder

# What decoding a tensor counts for, in bytes, when time matters too.
Surcharge = Callable[[Tensor, Encoded], float]

# No tensor that takes this little can pay for a stream, a table and the references to them.
_TOO_SMALL = {"decode": 128, "metadata": 48}
# A tensor's cost is unsure by about a header, which it may or may not share with others.
_UNSURE_BYTES = file_cost.carrier_cost(HEADER_BYTES)


@dataclass
class _Buffer:
    """Tensors with the same bytes. The file holds those once, so all are compressed or none."""

    tensors: list[Tensor]
    reference_cost: int
    cost: float
    method: Method | None = None
    lead: float = 0  # The bytes by which its codec beat the next best, or none.
    reason: str = ""
    huffman_surcharge: float = 0
    direct_layers: int = 0  # Its readers, if all of them could run on cer or cser.
    direct_method: Method | None = None


@dataclass(frozen=True)
class Choice:
    plan: dict[Tensor, Method]
    left_alone: dict[Tensor, str]  # The candidates that are not in the plan, with the reason.
    direct: dict[Tensor, Method]  # As `Layout.direct`.
    clear_winners: set[str]  # The plan's other codecs may cost the file more than they save.


def choose(
    model: Model,
    candidates: Mapping[Tensor, Sequence[str]],
    encoder: Encoder,
    container: str,
    first_table: int,
    surcharge: Surcharge,
) -> Choice:
    """Plan `candidates`, each with the codecs it may use. Number tables from `first_table`."""
    sharers: dict[bytes, list[Tensor]] = defaultdict(list)
    consumers: dict[Tensor, int] = {}
    for graph in model.subgraphs:
        for tensor, uses in graph.consumers().items():
            if tensor.data is not None:
                sharers[tensor.data].append(tensor)
                consumers[tensor] = len({operator for operator, _ in uses})
    choice, direct = Choice({}, {}, {}, set()), direct_weights(model)
    buffers = []
    for data, tensors in sharers.items():
        if all(tensor in candidates for tensor in tensors):
            references = sum(file_cost.reference_cost(consumers[t], container) for t in tensors)
            buffers.append(_Buffer(tensors, references, file_cost.buffer_cost(len(data))))
            if all(tensor in direct for tensor in tensors):
                buffers[-1].direct_layers = sum(consumers[tensor] for tensor in tensors)
        else:
            reason = "it shares its bytes with a tensor that is stored otherwise"
            choice.left_alone.update({t: reason for t in tensors if t in candidates})
    for buffer in buffers:
        _try_codecs(buffer, _common_codecs(buffer, candidates), encoder, container, surcharge)
    poolable = [
        buffer
        for buffer in buffers
        if "huffman" in _common_codecs(buffer, candidates)
        and all(tensor.type is TensorType.INT8 for tensor in buffer.tensors)
    ]
    _share_tables(poolable, encoder, first_table)
    choice.clear_winners.update(_clear_winners(buffers))
    for buffer in buffers:
        if buffer.direct_method:
            choice.direct.update(dict.fromkeys(buffer.tensors, buffer.direct_method))
        if buffer.method:
            choice.plan.update(dict.fromkeys(buffer.tensors, buffer.method))
        else:
            choice.left_alone.update(dict.fromkeys(buffer.tensors, buffer.reason))
    return choice


def _common_codecs(buffer: _Buffer, candidates: Mapping[Tensor, Sequence[str]]) -> list[str]:
    first, *others = (candidates[tensor] for tensor in buffer.tensors)
    return [codec for codec in first if all(codec in allowed for allowed in others)]


def _try_codecs(
    buffer: _Buffer, codecs: list[str], encoder: Encoder, container: str, surcharge: Surcharge
) -> None:
    if buffer.cost <= _TOO_SMALL[container]:
        buffer.reason = "it is too small to gain"
        return
    costs, sizes, weights = {}, {}, encoder.weights(buffer.tensors[0])
    hopeful = [codec for codec in codecs if CODECS[codec].fewest_bytes(weights) < buffer.cost]
    for codec in hopeful or codecs:
        with suppress(TflpackError):
            encodings = [encoder.encode(tensor, Method(codec)) for tensor in buffer.tensors]
            extra = sum(map(surcharge, buffer.tensors, encodings))
            size = file_cost.encodings_cost(encodings, container) + buffer.reference_cost
            if codec in cer.CODECS and buffer.direct_layers:
                size = file_cost.direct_cost(encodings, buffer.direct_layers)
            costs[codec], sizes[codec] = size + extra, size
            if codec == "huffman":
                buffer.huffman_surcharge = extra
    if not costs:
        buffer.reason = f"its values do not suit {' or '.join(codecs) or 'any codec'}"
        return
    direct = [codec for codec in cer.CODECS if costs.get(codec, buffer.cost) < buffer.cost]
    if direct and buffer.direct_layers:
        buffer.direct_method = Method(min(direct, key=costs.__getitem__))
    best = min(costs, key=costs.__getitem__)
    if costs[best] < buffer.cost:
        buffer.lead = sorted([*costs.values(), buffer.cost])[1] - costs[best]
        buffer.method, buffer.cost = Method(best), costs[best]
    elif (added := min(sizes.values()) - buffer.cost) >= 0:
        best = min(sizes, key=sizes.__getitem__)
        buffer.reason = f"the best codec, {best}, would add {added:.0f} bytes"
    else:
        buffer.reason = "decoding it would take too long"


def _clear_winners(buffers: list[_Buffer]) -> list[str]:
    """Return the codec that holds the most bytes, and those that lead beyond doubt."""
    won: dict[str, list[_Buffer]] = defaultdict(list)
    for buffer in buffers:
        if buffer.method:
            won[buffer.method.codec].append(buffer)
    by_bytes = sorted(won, key=lambda codec: sum(buffer.cost for buffer in won[codec]))
    return by_bytes[-1:] + [
        codec
        for codec in by_bytes[:-1]
        if sum(buffer.lead for buffer in won[codec]) > _UNSURE_BYTES * (len(won[codec]) + 1)
    ]


def _share_tables(buffers: list[_Buffer], encoder: Encoder, first_table: int) -> None:
    if not buffers:
        return
    histograms = np.array([encoder.weights(buffer.tensors[0]).histogram for buffer in buffers])
    budgets = np.array([b.cost - b.reference_cost - b.huffman_surcharge for b in buffers])
    for table, rows in enumerate(table_sharing.find_groups(histograms, budgets), first_table):
        for row in rows:
            buffers[row].method = Method("huffman", {"shared_table": table})
