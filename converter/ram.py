"""Bounding the arena that decoding costs.

Decoded weights are live together with their layer's activations, and every decode operator
keeps some state. Under a cap on the live bytes, each layer fits, or is cut into enough pieces,
or is not decoded: it runs on cer or cser if that saves flash, and is left alone otherwise.
A quick model ranks the caps by flash; real plans then check and correct it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.arena import ArenaPlan, Region
from ..schema.graph import Tensor
from ..schema.splitting import most_pieces
from ..schema.tensor_types import Array
from . import file_cost
from .packing import Layout, Packed, Packer
from .passes.offline_plan import load_by_step

# The arena that is allowed, for a file of a given size.
ArenaLimit = Callable[[Array], Array]

REASON = "decoding it would cost too much RAM"
_PIECE_FLASH = 260  # Two more operators and four more tensors.
_EVEN_CAPS = 48
_LARGEST_LAYERS = 16
_TRIALS = 8


@dataclass(frozen=True)
class _Layers:
    """Compressed tensors that are kept or dropped together. Each array has an entry for each."""

    tensors: list[list[Tensor]]  # If it can be split, its weights come first.
    decoded: Array  # Bytes.
    workspace: Array
    channels: Array
    most_pieces: Array
    live: Array  # Bytes of activations while it runs.
    live_at_join: Array  # The same while its pieces are joined.
    saving: Array  # Bytes of flash.
    required: Array  # A spec names one of its tensors.


def fit_arena(
    packer: Packer,
    full: Packed,
    demanded: Collection[Tensor],
    limit: ArenaLimit,
    ram_price: float = 0,
) -> Packed:
    """Return the smallest file found within `limit`; failing that, the one with the least arena.

    Within the limit, each byte of arena still counts as `ram_price` bytes of flash.
    """

    def excess(packed: Packed) -> float:
        figures = packed.figures
        return (figures.arena_bytes or 0) - float(limit(np.array(figures.flash_bytes)))

    def attempt(layout: Layout) -> Packed:
        packed = packer.pack(layout)
        return packed if excess(packed) <= 0 else packer.pack(replace(layout, offline_plan=True))

    def rank(packed: Packed) -> tuple[float, float]:
        size = len(packed.data) + ram_price * (packed.figures.arena_bytes or 0)
        return max(0, excess(packed)), size

    if excess(full) <= 0 and not ram_price:
        return full
    plain, compressed = packer.device.plan(packer.model), packer.device.plan(full.graph)
    tried = [full if excess(full) <= 0 else attempt(full.layout)]
    decoded = {t for t, how in full.layout.plan.items() if not packer.direct_layers(t, how.codec)}
    if plain and compressed and decoded:
        layers = _find_layers(packer, full, plain, decoded, demanded)
        chooser = _Chooser(
            layers, plain, compressed, max(packer.device.banks, default=0), ram_price
        )
        plain_flash = full.figures.flash_bytes + layers.saving.sum()
        error, seen = 0.0, {np.ones(len(layers.tensors), np.int64).tobytes()}
        for _ in range(_TRIALS):
            pieces, predicted = chooser.choose(lambda saved: limit(plain_flash - saved), error)
            if pieces.tobytes() in seen:
                if min(map(excess, tried)) <= 0 or not pieces.any():
                    break
                error += max(excess(tried[-1]), chooser.state_bytes)
                continue
            seen.add(pieces.tobytes())
            tried.append(attempt(_layout(full.layout, layers, pieces)))
            error = (tried[-1].figures.arena_bytes or 0) - predicted
    if all(excess(packed) > 0 for packed in tried):
        tried.append(attempt(full.layout.undecoded(decoded - set(demanded), REASON)))
    return min(tried, key=rank)


class _Chooser:
    def __init__(
        self, layers: _Layers, plain: ArenaPlan, compressed: ArenaPlan, bank: int, ram_price: float
    ) -> None:
        self._layers, self._bank, self._ram_price = layers, bank, ram_price
        self._floor = int(_load(plain).max())
        self._persistent = plain.persistent_bytes
        growth = compressed.persistent_bytes - plain.persistent_bytes
        self.state_bytes = max(16, growth / len(layers.decoded))
        largest = np.argsort(-layers.decoded)[:_LARGEST_LAYERS]
        exact = [self._peak(np.full(len(layers.decoded), k))[largest] for k in range(1, 11)]
        even = np.geomspace(max(self._floor, 1), max(np.max(exact), self._floor, 1), _EVEN_CAPS)
        self._caps = np.unique(np.maximum([*np.ravel(exact), *even], self._floor))

    def choose(self, limit_by_saving: ArenaLimit, error: float) -> tuple[Array, float]:
        """Return each layer's number of pieces, or 0 to leave it alone, and the likely arena.

        `error` is how far the last real arena was above its prediction.
        """
        layers = self._layers
        best_gain, best = -np.inf, np.zeros(len(layers.decoded), np.int64)
        best_arena = float(self._floor + self._persistent)
        for cap in self._caps:
            pieces = self._pieces_under(cap)
            savings = layers.saving - (pieces - 1) * _PIECE_FLASH
            # A further piece keeps about as much state for its layer as for its decoder.
            state = self.state_bytes * (2 * pieces - 1 + (pieces > 1))
            usable = np.flatnonzero((pieces > 0) & ((savings > 0) | layers.required))
            order = usable[np.lexsort((-savings[usable] / state[usable], ~layers.required[usable]))]
            peaks = np.maximum.accumulate(self._peak(np.maximum(pieces, 1))[order])
            arenas = np.maximum(peaks, self._floor) + self._persistent + np.cumsum(state[order])
            saved = np.cumsum(savings[order])
            complete = np.cumsum(layers.required[order]) == layers.required.sum()
            fitting = np.flatnonzero(complete & (arenas + error <= limit_by_saving(saved)))
            gains = (saved - self._ram_price * arenas)[fitting]
            if fitting.size and gains.max() > best_gain:
                last = fitting[gains.argmax()]
                best_gain, best_arena = gains.max(), float(arenas[last])
                best = np.where(np.isin(np.arange(len(pieces)), order[: last + 1]), pieces, 0)
        return best, best_arena

    def _peak(self, pieces: Array) -> Array:
        layers = self._layers
        piece = np.ceil(layers.channels / pieces) * layers.decoded / layers.channels
        running = layers.live + layers.workspace + np.where(piece <= self._bank, 0, piece)
        return np.asarray(np.where(pieces > 1, np.maximum(running, layers.live_at_join), running))

    def _pieces_under(self, cap: float) -> Array:
        layers = self._layers
        room = np.maximum(cap - layers.live - layers.workspace, self._bank)
        channels = np.floor((room + 0.5) * layers.channels / layers.decoded)
        pieces = np.ceil(layers.channels / np.maximum(channels, 0.5)).astype(np.int64)
        possible = (pieces <= layers.most_pieces) & (self._peak(pieces) <= cap + 1)
        return np.asarray(pieces * possible)


def _load(plan: ArenaPlan) -> Array:
    head = [(b.size, b.first, b.last) for b in plan.buffers if b.region is Region.HEAD]
    end = max((last for _, last in plan.steps.values()), default=0)
    return load_by_step(*np.array([*head, (0, 0, end)]).T)


def _find_layers(
    packer: Packer,
    full: Packed,
    plain: ArenaPlan,
    to_decode: Collection[Tensor],
    demanded: Collection[Tensor],
) -> _Layers:
    load, pinned = _load(plain), packer.model.pinned_tensors()
    groups, rows = [], []
    for graph in packer.model.subgraphs:
        uses = graph.consumers()
        for operator in graph.operators:
            savings = {
                tensor: _saving(tensor, full, packer) / len(uses[tensor])
                for tensor in operator.inputs
                if tensor and tensor in to_decode
            }
            if not savings:
                continue
            step = plain.steps.get(operator, (0, 0))[0]
            inputs = [plain.tensors[t] for t in set(operator.inputs) if t and t in plain.tensors]
            freed = sum(buffer.size for buffer in inputs if buffer.last == step)
            at_join = load[step] - freed + sum(tensor.dense_bytes for tensor in operator.outputs)
            first, live = next(iter(savings)), load[step]
            most = most_pieces(first, uses, pinned)
            # Where a layer cannot be split, such as an LSTM, some of its tensors may still fit.
            best_first = sorted(
                savings, key=lambda t: (t not in demanded, -savings[t] / t.dense_bytes)
            )
            for tensors in [list(savings)] if most > 1 else [[tensor] for tensor in best_first]:
                decoded = sum(tensor.dense_bytes for tensor in tensors)
                workspace = max(e.workspace_bytes for t in tensors for e in full.encodings[t])
                channels = first.shape[0] if most > 1 else 1
                saving = sum(savings[tensor] for tensor in tensors)
                required = any(tensor in demanded for tensor in tensors)
                groups.append(tensors)
                rows.append((decoded, workspace, channels, most, live, at_join, saving, required))
                live += decoded
    columns = (np.array(column) for column in zip(*rows, strict=True))
    return _Layers(groups, *columns)


def _saving(tensor: Tensor, full: Packed, packer: Packer) -> int:
    """Return what decoding saves over the best that needs none."""
    shared = "shared_table" in full.layout.plan[tensor].settings
    stored = sum(
        len(e.stream) + (0 if shared else len(e.ancillary)) for e in full.encodings[tensor]
    )
    method = full.layout.direct.get(tensor)
    undecoded = len(packer.encoder.encode(tensor, method).stream) if method else tensor.dense_bytes
    return undecoded - stored - file_cost.framing_cost(packer.container)


def _layout(full: Layout, layers: _Layers, pieces: Array) -> Layout:
    splits = {ts[0]: int(n) for ts, n in zip(layers.tensors, pieces, strict=True) if n > 1}
    # Tensors with the same bytes gain nothing unless all of them are compressed.
    plain = {
        tensor.data
        for tensors, number, required in zip(layers.tensors, pieces, layers.required, strict=True)
        if number == 0 and not required
        for tensor in tensors
    }
    layout = replace(full, pieces={**full.pieces, **splits}, offline_plan=False)
    return layout.undecoded([tensor for tensor in full.plan if tensor.data in plain], REASON)
