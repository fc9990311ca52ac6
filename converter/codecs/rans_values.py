"""Elements of any type as byte symbols, which is all that the rANS coders take.

The value section of a stream says how to get the elements back, and holds what the symbols
leave out: palettes, or the low bits of wide numbers, which are as good as random.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...runtime.decoders.rans import Form
from ...schema.encoding import ONE_CHANNEL, Channels
from ...schema.errors import TflpackError
from ...schema.tensor_types import Array
from .lut import find_tables
from .rans_fields import FIELD, FieldWriter, fixed_fields
from .weights import Weights

_MOST_BITS_AT_ONCE = 24
_MAX_PALETTES = 1 << 20
_GLANCED_CHANNELS = 8
_GLANCED_VALUES = 4096


@dataclass(frozen=True, eq=False)
class Symbols:
    symbols: Array  # uint8, in the tensor's shape.
    form: Form
    fields: Array
    palettes: bytes = b""

    def write_value_section(self, writer: FieldWriter) -> None:
        writer.fields(self.fields)
        writer.whole_bytes(self.palettes)


def shortest_stream(weights: Weights, encode: Callable[[Symbols], bytes]) -> bytes:
    """Encode every form that may suit the values, and return the shortest."""
    if weights.values.size == 0:
        raise TflpackError("it has no values. Leave it uncompressed.")
    best = encode(_plain_form(weights))
    for symbols in _palette_forms(weights):
        # Palettes are a second pass over int8 values, so there they must save a hundredth.
        limit = len(best) - (len(best) // 100 if weights.values.itemsize == 1 else 0)
        if len(symbols.palettes) < limit and len(stream := encode(symbols)) < limit:
            best = stream
    return best


def _plain_form(weights: Weights) -> Symbols:
    values = weights.values
    if values.itemsize == 1:
        return Symbols(weights.patterns.reshape(values.shape), Form.DIRECT, np.zeros(0, FIELD))
    return _exponents(weights) if values.dtype.kind == "f" else _magnitudes(values)


def _exponents(weights: Weights) -> Symbols:
    patterns = weights.patterns
    exponents = (patterns >> 23).astype(np.uint8)
    usual = np.uint8(np.bincount(exponents).argmax())
    rest = fixed_fields((patterns & 0x7FFFFF) << 1 | patterns >> 31, 24)
    fields = np.concatenate([fixed_fields(np.array(usual), 8), rest], dtype=FIELD)
    return Symbols((exponents - usual).reshape(weights.values.shape), Form.FLOAT, fields)


def _magnitudes(values: Array) -> Symbols:
    """A symbol is a small signed floating-point number, with as many digits as the range allows."""
    flat = values.reshape(-1)
    magnitudes = np.abs(flat.astype(np.int64)).view(np.uint64)
    lengths = np.searchsorted(np.uint64(1) << np.arange(64, dtype=np.uint64), magnitudes, "right")
    digits = max(d for d in range(1, 7) if (int(lengths.max()) - d + 1) << d <= 128)
    dropped = np.maximum(lengths - digits - 1, 0)
    heads = (magnitudes >> dropped.astype(np.uint64)).astype(np.int64) + (dropped << digits)
    # The dropped bits go in pieces, the most significant first.
    left = np.maximum(dropped[:, None] - np.arange(0, dropped.max(), _MOST_BITS_AT_ONCE), 0)
    bits = np.minimum(left, _MOST_BITS_AT_ONCE)
    pieces = magnitudes[:, None] >> (left - bits).astype(np.uint64)
    rest = fixed_fields(pieces.astype(np.uint32) & ((1 << bits) - 1), bits)
    fields = np.concatenate([fixed_fields(np.array(digits), 8), rest], dtype=FIELD)
    symbols = np.where(flat < 0, -heads, heads).astype(np.uint8)
    return Symbols(symbols.reshape(values.shape), Form.MAGNITUDE, fields)


def _palette_forms(weights: Weights) -> Iterator[Symbols]:
    patterns = weights.patterns
    layouts = []
    if patterns.itemsize > 1 or np.count_nonzero(weights.histogram) <= 64:
        layouts.append(ONE_CHANNEL)
    shape = [size for size in weights.values.shape if size > 1]
    for count, last in [(shape[0], False), (shape[-1], True)] if len(shape) > 1 else []:
        channels = Channels(count, last, np.zeros(count, np.int64))
        if count <= _MAX_PALETTES and _look_binned(channels.rows(patterns)):
            layouts.append(channels)
    for channels in layouts:
        with suppress(TflpackError):  # More than 256 distinct values.
            yield _palettes(weights, channels)


def _look_binned(rows: Array) -> bool:
    """Whether a few channels each repeat a few values of their own."""
    glance = np.sort(rows[:: max(1, len(rows) // _GLANCED_CHANNELS), :_GLANCED_VALUES], axis=1)
    most = 1 + int(np.count_nonzero(glance[:, 1:] != glance[:, :-1], axis=1).max())
    return 2 * most <= glance.shape[1] and 3 * most <= 2 * np.unique(glance).size


def _palettes(weights: Weights, channels: Channels) -> Symbols:
    """Each palette lists its commonest value first, so that one model suits all channels."""
    tables = find_tables(weights.patterns, channels, 8)
    count, entries = tables.values.shape
    indices = channels.rows(tables.indices)
    keys = indices + entries * np.arange(count)[:, None]
    uses = np.bincount(keys.reshape(-1), minlength=count * entries).reshape(count, entries)
    order = np.argsort(-uses, axis=1, kind="stable")
    indices[...] = np.argsort(order, axis=1).reshape(-1)[keys]
    fields = [(entries - 1, 8, False), (count - 1, 0, True)]
    if count > 1:
        fields.append((0 if channels.last else indices.shape[1] - 1, 4, True))
    palettes = np.take_along_axis(tables.values, order, axis=1).tobytes()
    symbols = tables.indices.reshape(weights.values.shape)
    return Symbols(symbols, Form.PALETTE, np.array(fields, FIELD), palettes)
