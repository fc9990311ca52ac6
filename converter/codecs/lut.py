"""Fixed-width indices into value tables.

Pays off when a tensor has been binned to a few values that are about equally common. It is
the fastest to decode, works for every type, and is the only codec of the metadata container.
TFLM steps to the next table for each quantization channel, whatever the header's axis says.
"""

from dataclasses import dataclass

import numpy as np

from ...schema.encoding import (
    LUT_MAX_BITS,
    LUT_ONE_TABLE,
    ONE_CHANNEL,
    Channels,
    Encoded,
    LutHeader,
)
from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from .bit_packing import pack_fixed
from .weights import Settings, Weights

_DIRECT_KEYS = 1 << 22  # Up to here, marking keys in an array beats sorting them.
_FIRST_LOOK = 4096


@dataclass(frozen=True)
class _Tables:
    indices: Array  # One per element.
    values: Array  # One row of bit patterns per table, padded with zeros.

    @property
    def index_bits(self) -> int:
        return max(1, (self.values.shape[1] - 1).bit_length())


def encode(weights: Weights, settings: Settings) -> Encoded:
    """Encode with the smaller of one table and a table per channel, unless `settings` decide."""
    channels = weights.channels()
    width = settings.get("index_bitwidth")
    axis = settings.get("per_channel")
    if axis is not None:
        _check_axis(axis, weights.values.shape, channels)
    layouts = [channels]
    if "per_tensor" in settings:
        layouts = [ONE_CHANNEL]
    elif axis is None and channels.count > 1 and weights.allow_zero_stride:
        layouts = [ONE_CHANNEL, channels]
    options, refusal = [], None
    for layout in layouts:
        try:
            options.append(find_tables(weights.patterns, layout, width or LUT_MAX_BITS))
        except TflpackError as error:
            refusal = error
    if refusal and not options:
        raise refusal
    best = min(
        options, key=lambda t: t.indices.size * (width or t.index_bits) / 8 + t.values.nbytes
    )
    return _pack(best, width or best.index_bits, weights, channels)


def settings_of(encoded: Encoded) -> Settings:
    header = LutHeader.unpack(encoded.ancillary)
    if header.axis == LUT_ONE_TABLE:
        return {"index_bitwidth": header.index_bits, "per_tensor": None}
    return {"index_bitwidth": header.index_bits, "per_channel": header.axis}


def _check_axis(axis: int, shape: tuple[int, ...], channels: Channels) -> None:
    own_axis = len(shape) - 1 if channels.last else 0
    if axis >= len(shape):
        raise TflpackError(f"its shape {list(shape)} has no axis {axis}. Correct the spec.")
    if channels.count == 1 and shape[axis] != 1:
        raise TflpackError(
            "TFLM keeps one table for each quantization scale, and it has at most one scale, so "
            f"tables along axis {axis} would decode to wrong values. Use per_tensor."
        )
    if channels.count > 1 and axis != own_axis:
        raise TflpackError(
            f"TFLM's tables follow its scales along axis {own_axis}, so tables along axis {axis} "
            f"would decode to wrong values. Use axis {own_axis}, or per_tensor."
        )


def find_tables(patterns: Array, channels: Channels, max_bits: int) -> _Tables:
    rows = channels.rows(patterns)
    # Most tensors were never binned, and a glance at one channel shows it.
    if np.count_nonzero(np.diff(np.sort(rows[0, :_FIRST_LOOK]))) >= 1 << max_bits:
        raise _too_many(np.unique(rows[0]).size, 0, channels, max_bits)
    palette, ids = _distinct(patterns, 1 << 8 * patterns.itemsize)
    if channels.count == 1:
        keys, key_ids = np.arange(palette.size), ids
    else:
        bound = channels.count * palette.size
        first_keys = np.arange(0, bound, palette.size, dtype=np.min_scalar_type(bound))
        keyed = ids.astype(first_keys.dtype)
        channels.rows(keyed)[...] += first_keys[:, None]
        keys, key_ids = _distinct(keyed, bound)
    channel, entry = np.divmod(keys.astype(np.intp), palette.size)
    sizes = np.bincount(channel)
    if sizes.max() > 1 << max_bits:
        raise _too_many(int(sizes.max()), int(sizes.argmax()), channels, max_bits)
    place = np.arange(keys.size) - (np.cumsum(sizes) - sizes)[channel]
    values = np.zeros((channels.count, sizes.max()), patterns.dtype)
    values[channel, place] = palette[entry]
    return _Tables(place.astype(np.uint8)[key_ids], values)


def _distinct(keys: Array, bound: int) -> tuple[Array, Array]:
    """Return the sorted distinct keys, all below `bound`, and each key's place among them."""
    if bound > _DIRECT_KEYS:
        distinct, places = np.unique(keys, return_inverse=True)
        return distinct, places
    seen = np.zeros(bound, bool)
    seen[keys] = True
    distinct = np.flatnonzero(seen)
    places = np.zeros(bound, np.min_scalar_type(distinct.size))
    places[distinct] = np.arange(distinct.size)
    return distinct, places[keys]


def _too_many(count: int, channel: int, channels: Channels, bits: int) -> TflpackError:
    needed = (count - 1).bit_length()
    where = f" in channel {channel}" if channels.count > 1 else ""
    advice = f"Use at least {needed} bits" if needed <= LUT_MAX_BITS else "Use another codec"
    return TflpackError(
        f"it has {count} distinct values{where}, but {bits}-bit indices hold only {1 << bits}. "
        f"{advice}, or bin its values first."
    )


def _pack(tables: _Tables, width: int, weights: Weights, channels: Channels) -> Encoded:
    values = tables.values
    axis, stride = (weights.values.ndim - 1 if channels.last else 0), values.shape[1]
    if channels.count == 1:
        axis = LUT_ONE_TABLE
    elif len(values) == 1 and weights.allow_zero_stride:
        axis, stride = LUT_ONE_TABLE, 0
    elif len(values) == 1:
        values = values.repeat(channels.count, axis=0)
    header = LutHeader(width, axis, stride)
    return Encoded(pack_fixed(tables.indices, width), header.pack() + values.tobytes())
