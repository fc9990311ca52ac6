"""How many instructions the firmware's decoders take for a tensor.

A decoder's time is a sum over a few kinds of work, such as calls, weights and stream bytes.
decode_costs.toml holds the instructions for one unit of each, fitted to counts under QEMU.
"""

import tomllib
from collections.abc import Callable
from functools import cache
from importlib.resources import files

import numpy as np

from ..runtime.decoders import decode
from ..runtime.decoders.apc import Network, Opening
from ..runtime.decoders.cabac import decode_payload
from ..runtime.decoders.rans import Form, read_opening
from ..schema.encoding import HEADER_BYTES, Encoded, LutHeader, channels_of
from ..schema.graph import Operator, Tensor
from ..schema.nnr.quantizer import QP_OCTAVE_BITS
from ..schema.tensor_types import Array
from . import cer_work

Work = dict[str, int]
DIRECT_LAYER = "cer-layer"  # Its rates stand beside those of the codecs.

# As in tflpack_huffman.c.
_PEEK_BITS = 8
_FEWEST_FOR_SHORTCUTS = 512


def decode_instructions(encoded: Encoded, tensor: Tensor, instruction_set: str) -> int:
    """`instruction_set` is "xtensa" or "thumb2". `tensor` is the decoded one; it needs no data."""
    return _priced(decode_work(encoded, tensor), _rates()[instruction_set][encoded.codec])


def direct_layer_instructions(operator: Operator, instruction_set: str) -> int:
    return _priced(cer_work.layer_work(operator), _rates()[instruction_set][DIRECT_LAYER])


def _priced(work: Work, rates: dict[str, float]) -> int:
    return round(sum(rates[kind] * units for kind, units in work.items()))


def decode_work(encoded: Encoded, tensor: Tensor) -> Work:
    work = {"call": 1, "weight": tensor.count, "stream_byte": len(encoded.stream)}
    if own_work := _OWN_WORK.get(encoded.codec):
        work.update(own_work(encoded, tensor))
    return work


@cache
def _rates() -> dict[str, dict[str, dict[str, float]]]:
    return tomllib.loads(files(__package__).joinpath("decode_costs.toml").read_text())


def _values(encoded: Encoded, tensor: Tensor) -> Array:
    return np.frombuffer(tensor.data or decode(encoded, tensor), tensor.type.dtype)


def _runs(tensor: Tensor, follows_channels: bool, alignment: int) -> Work:
    """LUT and prune take int8 values eight at a time, and singly at the ends of a channel."""
    channels = channels_of(tensor)
    runs = 1 if not follows_channels else tensor.count if channels.last else channels.count
    edges = np.arange(runs + 1) * (tensor.count // max(1, runs))
    grouped = np.maximum(0, edges[1:] - edges[:-1] - -edges[:-1] % alignment) // 8 * 8
    is_wide = tensor.dense_bytes > tensor.count
    return {
        "run": runs,
        "grouped_run": 0 if is_wide else int(np.count_nonzero(grouped)),
        "single_weight": tensor.count if is_wide else tensor.count - int(grouped.sum()),
        "weight_of_16_bits": tensor.count * (tensor.type.bits == 16),
        "weight_of_32_bits": tensor.count * (tensor.type.bits == 32),
        "weight_of_64_bits": tensor.count * (tensor.type.bits == 64),
    }


def _lut(encoded: Encoded, tensor: Tensor) -> Work:
    header = LutHeader.unpack(encoded.ancillary)
    alignment = 8 // int(np.gcd(8, header.index_bits))
    straddling = (header.index_bits - 8 // alignment) * tensor.count // 8
    return {**_runs(tensor, header.stride > 0, alignment), "split_index": straddling}


def _prune(encoded: Encoded, tensor: Tensor) -> Work:
    kept = np.flatnonzero(
        np.unpackbits(np.frombuffer(encoded.stream, np.uint8), count=tensor.count)
    )
    return {
        **_runs(tensor, bool(channels_of(tensor).zero_points.any()), 8),
        "kept_weight": kept.size,
        "weight_before_last_kept": int(kept[-1]) if kept.size else 0,
    }


def huffman_look_ups(encoded: Encoded, tensor: Tensor) -> int:
    """The table look-ups of a decoder that has no shortcuts, such as TFLM's."""
    return _walk_huffman(encoded, tensor, 0)["look_up"]


def _huffman(encoded: Encoded, tensor: Tensor) -> Work:
    is_wide, first_width = encoded.ancillary[5] & 1, (encoded.ancillary[5] >> 4) + 1
    shortened = not is_wide and tensor.count >= _FEWEST_FOR_SHORTCUTS and first_width <= _PEEK_BITS
    return _walk_huffman(encoded, tensor, _PEEK_BITS if shortened else 0)


def _walk_huffman(encoded: Encoded, tensor: Tensor, peek: int) -> Work:
    entry_bytes = 4 if encoded.ancillary[5] & 1 else 2
    tables = encoded.ancillary[HEADER_BYTES:]
    entries = np.frombuffer(tables, f"<u{entry_bytes}", len(tables) // entry_bytes).tolist()
    first_width = (encoded.ancillary[5] >> 4) + 1
    values = _values(encoded, tensor)
    look_ups = np.zeros(1 << 8 * values.itemsize, np.int64)  # By value, beyond any shortcut.
    nodes, seen, shortcut_steps = [(0, first_width, 0, 0)], {0}, 0
    for start, width, above, depth in nodes:
        beyond = above + width > peek
        for place, entry in enumerate(entries[start : start + (1 << width)], start):
            count, value = divmod(entry, 1 << 8 * entry_bytes - 5)
            shortcut_steps += not beyond
            if count & 16:
                look_ups[value % look_ups.size] = depth + beyond
            elif place + value not in seen:
                seen.add(place + value)
                nodes.append((place + value, count + 1, above + width, depth + beyond))
    each = look_ups[values.view(f"<u{values.itemsize}")]
    return {
        "shortcut_table": peek > 0,
        "shortcut_entry": shortcut_steps,
        "missed_shortcut": int(np.count_nonzero(each)) if peek else 0,
        "look_up": int(each.sum()),
    }


def _widening(form: Form, tensor: Tensor) -> Work:
    return {
        "palette_weight": tensor.count * (form is Form.PALETTE),
        "palette_byte": tensor.dense_bytes * (form is Form.PALETTE),
        "wide_weight": tensor.count * (form is Form.MAGNITUDE),
        "float_weight": tensor.count * (form is Form.FLOAT),
    }


def _rans(encoded: Encoded, tensor: Tensor) -> Work:
    opening = read_opening(encoded.stream)
    models = opening.row_classes * opening.column_classes
    is_direct = opening.form is Form.DIRECT
    rows = tensor.count // opening.row_length if opening.row_length else 1
    # A model's curves are drawn as far as the symbols reach.
    span = np.ptp(_values(encoded, tensor).view(np.int8).astype(int)) if is_direct else 64
    return {
        "model": models,
        "drawn_symbol": models * int(span),
        "row_visit": rows * models,
        "listed_weight": tensor.count * (opening.column_classes > 1),
        **_widening(opening.form, tensor),
    }


def _rans_fragments(encoded: Encoded, tensor: Tensor) -> Work:
    length = (int.from_bytes(encoded.stream[:2], "little") >> 5) + 1
    form = read_opening(encoded.stream).form
    # The decoder walks up to a symbol's band, which is its number of bits.
    steps = len(encoded.stream) * 8 if form is Form.PALETTE else 4 * tensor.count
    if form is Form.DIRECT:
        values = _values(encoded, tensor).view(np.int8).astype(np.int16)
        steps = int(np.frexp(values << 1 ^ values >> 7)[1].sum())
    return {"fragment": -(-tensor.count // length), "band": steps, **_widening(form, tensor)}


def _cabac(encoded: Encoded, tensor: Tensor) -> Work:
    unary_length, qp_bits, state = encoded.ancillary[5:8]
    if qp_bits:
        values, lead = decode_payload(
            encoded.stream, tensor.count, unary_length, qp_bits + 1, state
        )
    else:
        values, lead = _values(encoded, tensor), 0
        values = values.view(f"<i{values.itemsize}")  # Floats are coded as their bits.
    magnitudes = np.abs(values.astype(np.int64))
    # A float's mantissa is shifted up to its 24 bits, one at a time.
    shifts = 24 + QP_OCTAVE_BITS - qp_bits - np.frexp(magnitudes[magnitudes > 0])[1]
    if lead & 1:
        magnitudes = (magnitudes + 1) >> 1
    escapes = np.frexp(magnitudes[magnitudes > unary_length] - unary_length)[1]
    return {
        "context": 2 * unary_length,
        "nonzero_weight": int(np.count_nonzero(magnitudes)),
        "unary_bin": int(np.minimum(magnitudes, unary_length).sum()),
        "escape": escapes.size,
        "escape_bit": int(escapes.sum()),
        "float_shift": int(shifts.sum()) if qp_bits else 0,
    }


def _apc(encoded: Encoded, tensor: Tensor) -> Work:
    network, opening = Network.unpack(encoded.ancillary), Opening.unpack(encoded.stream)
    taps = round(tensor.count * network.mean_depth(tensor.count // opening.columns))
    values = _values(encoded, tensor)
    if opening.form is Form.DIRECT:
        coded = int(np.count_nonzero(values.view(np.uint8) != opening.centre))
    else:
        coded = tensor.count - int(np.unique(values, return_counts=True)[1].max(initial=0))
    # Every symbol needs three outputs, and about three more unless it is the centre.
    macs = (
        tensor.count * network.hidden_weights + 3 * (tensor.count + coded) * network.output_fan_in
    )
    return {
        "learned_word": network.learned_words,
        "stream_bit": min(8 * len(encoded.stream), coded * opening.peak.bit_length()),
        "tap": taps,
        "fitted_tap": taps * (opening.fit > 0),
        "mac": macs,
        "trained_mac": macs * (opening.learning_rate > 0),
    }


# A codec that is not here is costed by its calls, weights and stream bytes alone.
_OWN_WORK: dict[str, Callable[[Encoded, Tensor], Work]] = {
    "lut": _lut,
    "prune": _prune,
    "cer": cer_work.decoding_work,
    "cser": cer_work.decoding_work,
    "huffman": _huffman,
    "rans": _rans,
    "rans-fragments": _rans_fragments,
    "cabac": _cabac,
    "apc": _apc,
}
