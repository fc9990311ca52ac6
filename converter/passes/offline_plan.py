"""An OfflineMemoryAllocation plan, where a search on the host beats TFLM's greedy planner.

TFLM places the largest buffers first, which can leave gaps. This tries other orders, each time
moving up the buffers that stuck out, until the plan is as small as the busiest step.
"""

import numpy as np

from ...runtime.arena import Region, greedy
from ...schema.graph import Model
from ...schema.tensor_types import Array
from ..device import Device

_MAX_TRIES = 400
_MAX_PAIRS = 2e7  # One try takes time quadratic in the number of buffers.


def add_offline_plan(model: Model, device: Device) -> bool:
    """Give the tensors of a graph, as the file will hold it, offsets if that saves arena."""
    # TFLM looks up a variable of any subgraph in the first one's part of the plan.
    stray_variables = any(subgraph and t.is_variable for subgraph, _, t in model.tensors())
    if model.offline_plan_header or stray_variables or (before := device.plan(model)) is None:
        return False
    buffers = [buffer for buffer in before.buffers if buffer.region is Region.HEAD]
    if not buffers:
        return False
    slots = [greedy.Slot(greedy.ONLINE, each.size, each.first, each.last) for each in buffers]
    offsets = _search(greedy.slot_table(slots), before.non_persistent_bytes)
    if offsets is None:
        return False
    # Scratch cannot be planned offline. TFLM will find the gaps that were left for it.
    placed = {
        b.tensor: at for b, at in zip(buffers, offsets.tolist(), strict=True) if not b.operator
    }
    for _, _, tensor in model.tensors():
        tensor.offline_offset = placed.get(tensor)
    after = device.plan(model)
    if after is not None and after.required_bytes < before.required_bytes:
        return True
    for _, _, tensor in model.tensors():
        tensor.offline_offset = None
    return False


def load_by_step(sizes: Array, first: Array, last: Array) -> Array:
    """Return the bytes that are live at each step."""
    steps = int(last.max(initial=0)) + 2
    changes = np.bincount(np.maximum(first, 0), sizes, steps) - np.bincount(last + 1, sizes, steps)
    return np.cumsum(changes).astype(np.int64)


def _search(table: Array, to_beat: int) -> Array | None:
    _, sizes, first, last = table.T
    least = load_by_step(sizes, first, last).max()
    rng = np.random.default_rng(0)
    best = None
    priorities = sizes / sizes.max()
    for _ in range(int(np.clip(_MAX_PAIRS / len(table) ** 2, 2, _MAX_TRIES))):
        if to_beat <= least:
            break
        offsets = greedy.place_in_order(table, np.argsort(-priorities, kind="stable"))
        ends = offsets + sizes
        if ends.max() < to_beat:
            best, to_beat = offsets, ends.max()
        priorities += (ends > least) * rng.uniform(0, 0.5, len(table))
    return best
