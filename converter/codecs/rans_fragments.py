"""rANS in fragments, for decoders in hardware. The format is in docs/formats/rans.md.

It needs no tables in the stream or in RAM, and pays for that with a few percent in size against
`rans`. It follows a patent application, WO 2020/263438, so it is used only when asked for.
"""

import math
from functools import cache

import numpy as np

from ...runtime.decoders.rans import Form
from ...runtime.decoders.rans_fragments import (
    ADJUSTMENTS,
    MAX_FRAGMENT,
    MAX_WIDTH,
    MODELS,
    PRECISION,
    band_frequencies,
)
from ...schema.encoding import Encoded, header
from ...schema.tensor_types import Array
from ._native import ffi, lib
from .rans_fields import FieldWriter
from .rans_values import Symbols, shortest_stream
from .weights import Settings, Weights

_BAND_OF = np.array([symbol.bit_length() for symbol in range(256)], np.uint8)
_LENGTHS = (32, 128, 512, MAX_FRAGMENT)
_SHORTEST_ROW = 16
_BIT = 1 << 12  # Costs are whole multiples of 1 / _BIT bits.
_UNCODED = 1 << 40
_HEADER_BITS = 16
_SHORT_LENGTH_BITS = 8 * 255  # Longer fragments need a third header byte.


def encode(weights: Weights, settings: Settings) -> Encoded:
    stream = shortest_stream(weights, lambda each: _encode(each, settings.get("fragment_length")))
    return Encoded(stream, header("rans-fragments"))


def _encode(source: Symbols, length: int | None) -> bytes:
    symbols = source.symbols.reshape(-1)
    if source.form is not Form.PALETTE:
        symbols = symbols << 1 ^ (symbols.view(np.int8) >> 7).view(np.uint8)
    width = max(1, int(symbols.max()).bit_length())
    # A row is usually a channel, and so has a spread of its own.
    row = math.prod(source.symbols.shape[1:])
    usual = [*_LENGTHS, row] if _SHORTEST_ROW <= row <= MAX_FRAGMENT else _LENGTHS
    bands = _BAND_OF[symbols]
    plans = {each: _choose_modes(bands, width, each) for each in ([length] if length else usual)}
    length = min(plans, key=lambda each: plans[each][1])
    modes = plans[length][0]
    out = np.empty(2 * symbols.size + 7 * modes.size, np.uint8)
    size = lib.tflpack_rans_encode_fragments(
        ffi.from_buffer("uint8_t[]", symbols),
        symbols.size,
        length,
        modes.astype(np.uint8).tobytes(),
        ffi.from_buffer("uint32_t[]", _modes(width)[0]),
        ffi.from_buffer("uint8_t[]", out) + out.size,
    )
    writer = FieldWriter()
    writer.bits(source.form | width - 1 << 2 | length - 1 << 5, 16)
    writer.whole_bytes(out[-size:].tobytes())
    source.write_value_section(writer)
    return writer.getvalue()


def _choose_modes(bands: Array, width: int, length: int) -> tuple[Array, int]:
    """Return each fragment's cheapest model and adjustment, and the cost of them all."""
    fragments = -(-bands.size // length)
    keys = np.repeat(np.arange(fragments) * (MAX_WIDTH + 1), length)[: bands.size] + bands
    counts = np.bincount(keys, minlength=fragments * (MAX_WIDTH + 1)).reshape(fragments, -1)
    costs = counts @ _modes(width)[1].T
    least = costs.min(axis=1)
    headers = _HEADER_BITS * fragments + 8 * np.count_nonzero(least > _SHORT_LENGTH_BITS * _BIT)
    return costs.argmin(axis=1), int(least.sum()) + _BIT * int(headers)


@cache
def _modes(width: int) -> tuple[Array, Array]:
    """Return a symbol's frequency and cost, by the header's low six bits and by band."""
    frequencies = np.zeros((ADJUSTMENTS * MODELS, MAX_WIDTH + 1), np.uint32)
    costs = np.full(frequencies.shape, _UNCODED)
    for mode in range(min(ADJUSTMENTS, width + 1) * MODELS):
        for band, frequency in enumerate(band_frequencies(width - mode // MODELS, mode % MODELS)):
            frequencies[mode, band] = frequency
            costs[mode, band] = round(_BIT * (PRECISION - lib.tflpack_log2(frequency)))
    return frequencies, costs
