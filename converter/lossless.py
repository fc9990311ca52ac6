"""The best way to store a plain model as it is, for the options and budgets."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..schema.encoding import Encoded
from ..schema.errors import TflpackError
from ..schema.graph import Model, Tensor, label_tensors
from ..schema.nnr.record import read_record
from ..schema.spec import Method, spec_error
from ..schema.splitting import most_pieces
from . import planner, ram
from .budgets import Figures
from .encoder import Encoder
from .options import Options
from .packing import Layout, Packed, Packer, first_free_table
from .passes.slim import slim
from .selection import Selection, select

# The bytes that a millisecond of decoding a tensor counts for.
TimePrice = Callable[[Tensor], float]

# By default the arena may grow by a byte for so many bytes of flash saved.
FLASH_PER_RAM = 4
# Within that, a byte of flash is still spent where it saves four of arena.
_RAM_PRICE = 1 / 4
_BYTES_PER_MS = (1e-2, 1e9)  # From where time is no matter to where nothing is worth decoding.
_BISECTIONS = 12


@dataclass(frozen=True)
class Solution:
    model: Model  # Plain and slimmed.
    packed: Packed
    selection: Selection
    names: dict[Tensor, str]  # As they were before slimming.
    labels: dict[Tensor, str]


def solve(
    model: Model,
    options: Options,
    before: Figures,
    binned: bool = False,
    heirs: Mapping[Tensor, Tensor] | None = None,
) -> Solution:
    """Slim `model` in place and store it. If the budgets cannot be met, return the nearest.

    `before` holds the figures of the user's input. `binned` says that values were changed for this.
    """
    names = {tensor: tensor.name for _, _, tensor in model.tensors()}
    labels = label_tensors(model)
    selection = select(model, options, heirs)
    slim(model, options.keep_names)
    encoder = Encoder(options.allows_zero_stride)
    packer = Packer(model, options.container, options.device, encoder, labels)
    solver = _Solver(packer, selection, options, before, binned)
    return Solution(model, solver.solve(), selection, names, labels)


@dataclass(frozen=True)
class _Solver:
    packer: Packer
    selection: Selection
    options: Options
    before: Figures
    binned: bool

    def solve(self) -> Packed:
        if self.options.weighs_ram:
            packed = self._frugal()
            if not self.options.budgets.missed(packed.figures):
                return packed
        packed = self._smallest(price=None)
        return packed if self._is_quick_enough(packed) else self._quick_enough(packed)

    def _frugal(self) -> Packed:
        """Let the arena grow by at most a quarter of the flash saved."""
        flash, arena = self.before.flash_bytes, self.before.arena_bytes
        # Weights that were binned and then left alone would have lost accuracy for nothing.
        slack = np.inf if self.binned else 0
        packed = self._planned(price=None, wide_tables=True)
        if arena is not None:
            packed = ram.fit_arena(
                self.packer,
                packed,
                self.selection.demanded,
                lambda size: arena + slack + np.maximum(0, flash - size) // FLASH_PER_RAM,
                _RAM_PRICE,
            )
        if arena is not None and not packed.layout.offline_plan:
            planned = self.packer.pack(replace(packed.layout, offline_plan=True))
            gain = (packed.figures.arena_bytes or 0) - (planned.figures.arena_bytes or 0)
            cost = len(planned.data) - len(packed.data)
            if gain * _RAM_PRICE > cost and len(planned.data) <= flash:
                packed = planned
        return self._polished(packed)

    def _smallest(self, price: TimePrice | None) -> Packed:
        packed = self._planned(price, wide_tables=price is not None)
        if (arena := self.options.budgets.arena_bytes) is not None:
            demanded = self.selection.demanded
            packed = ram.fit_arena(self.packer, packed, demanded, lambda _: np.array(arena))
        return self._polished(packed)

    def _quick_enough(self, slowest: Packed) -> Packed:
        """Raise the price of decoding time until the latency budget is met."""

        def at(price: float, exceptions: Mapping[Tensor, float]) -> Packed:
            return self._smallest(lambda tensor: exceptions.get(tensor, price))

        low, high = _BYTES_PER_MS
        if not self._is_quick_enough(best := at(high, {})):
            return best
        for _ in range(_BISECTIONS):
            if self._is_quick_enough(packed := at(middle := math.sqrt(low * high), {})):
                high, best = middle, min(best, packed, key=lambda each: len(each.data))
            else:
                low, slowest = middle, packed
        # Like tensors tip over at one price. Some of them may still fit in the time that is left.
        tipping = [
            t for t, method in slowest.layout.plan.items() if best.layout.plan.get(t) != method
        ]
        admitted: dict[Tensor, float] = {}
        for tensor in sorted(tipping, key=lambda each: -each.dense_bytes)[:_BISECTIONS]:
            packed = at(high, {**admitted, tensor: low})
            if self._is_quick_enough(packed) and len(packed.data) < len(best.data):
                best, admitted[tensor] = packed, low
        return best

    def _is_quick_enough(self, packed: Packed) -> bool:
        limit = self.options.budgets.latency_ms
        return limit is None or (packed.figures.latency_ms or 0) <= limit

    def _planned(self, price: TimePrice | None, wide_tables: bool) -> Packed:
        codecs = self.options.codecs
        choice = self._chosen(codecs, price)
        packed = self._packed(choice, wide_tables)
        if price is not None or {m.codec for m in choice.plan.values()} == choice.clear_winners:
            return packed
        # On a tie fewer codecs win, since each one's decoder takes flash too.
        fewer = self._chosen([c for c in codecs if c in choice.clear_winners], price)
        simpler = self._packed(replace(fewer, direct=choice.direct), wide_tables)
        return min(simpler, packed, key=lambda each: len(each.data))

    def _chosen(self, codecs: Sequence[str], price: TimePrice | None) -> planner.Choice:
        def surcharge(tensor: Tensor, encoded: Encoded) -> float:
            if price is None:
                return 0
            device, layers = self.options.device, self.packer.direct_layers(tensor, encoded.codec)
            ms = device.direct_ms(layers, encoded) if layers else device.decode_ms(tensor, encoded)
            return price(tensor) * ms

        return planner.choose(
            self.packer.model,
            dict.fromkeys(self.selection.free, codecs),
            self.packer.encoder,
            self.options.container,
            first_free_table(self.selection.demanded.values()),
            surcharge,
        )

    def _packed(self, choice: planner.Choice, wide_tables: bool) -> Packed:
        selection, options = self.selection, self.options
        widened = {
            tensor: Method(method.codec, {**method.settings, "wide_tables": None})
            for tensor, method in choice.plan.items()
            if wide_tables and method.codec == "huffman"
        }
        layout = Layout(
            selection.demanded | choice.plan | widened,
            selection.left_alone | choice.left_alone,
            self._demanded_pieces(),
            offline_plan=options.spec is not None and options.spec.offline_plan,
            direct=choice.direct,
        )
        return self.packer.pack(layout)

    def _demanded_pieces(self) -> dict[Tensor, int]:
        wanted = {t: entry for t, entry in self.selection.entries.items() if entry.split > 1}
        if not wanted:
            return {}
        pieces, pinned = {}, self.packer.model.pinned_tensors()
        for graph in self.packer.model.subgraphs:
            uses = graph.consumers()
            for tensor in filter(wanted.__contains__, graph.tensors):
                entry, most = wanted[tensor], most_pieces(tensor, uses, pinned)
                if entry.split > most and entry.pattern is None and self.options.spec:
                    raise spec_error(
                        self.options.spec,
                        entry,
                        f"{self.packer.labels[tensor]} can be cut into {most} piece(s) at most. "
                        "Split only the weights of one dense or convolution layer, into pieces "
                        "of two channels or more.",
                    )
                pieces[tensor] = min(entry.split, most)
        return pieces

    def _polished(self, packed: Packed) -> Packed:
        """Deal with what only the file as a whole shows."""
        if self.options.container == "metadata" and (stranded := self._after_gap(packed.layout)):
            reason = "the metadata container cannot skip a subgraph"
            packed = self.packer.pack(packed.layout.without(stranded, reason))
        layout = packed.layout
        # The planner counts each tensor's bytes, but not the few that a container costs once.
        saved = sum(
            tensor.dense_bytes - sum(len(e.stream) + len(e.ancillary) + 200 for e in encodings)
            for tensor, encodings in packed.encodings.items()
        )
        if layout.plan and saved < 1000 and not self.selection.demanded:
            reason = "the container costs more than it would save"
            plain = self.packer.pack(layout.without(layout.plan, reason))
            packed = min(plain, packed, key=lambda each: len(each.data))
        if len(packed.data) >= self.before.flash_bytes and read_record(self.packer.model) is None:
            unrecorded = self.packer.pack(replace(packed.layout, recorded=False))
            if len(unrecorded.data) <= self.before.flash_bytes:
                return unrecorded
        return packed

    def _after_gap(self, layout: Layout) -> list[Tensor]:
        """TFLM refuses COMPRESSION_METADATA that skips a subgraph."""
        planned = [[t for t in g.tensors if t in layout.plan] for g in self.packer.model.subgraphs]
        gap = planned.index([]) if [] in planned else len(planned)
        stranded = [tensor for tensors in planned[gap:] for tensor in tensors]
        for tensor in filter(self.selection.demanded.__contains__, stranded):
            raise TflpackError(
                f"{self.packer.labels[tensor]}: the metadata container needs a compressed tensor "
                f"in subgraph {gap} as well. Use the decode container."
            )
        return stranded
