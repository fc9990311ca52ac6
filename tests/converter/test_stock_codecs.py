"""The LUT, Huffman and prune encoders and C decoders, one tensor at a time."""

import heapq
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import layers, reference_decoders
from support.graphs import constant
from tflpack import TflpackError
from tflpack.converter import codecs
from tflpack.converter.codecs import huffman
from tflpack.converter.codecs.bit_packing import pack_fixed
from tflpack.converter.codecs.huffman_tables import TableShape
from tflpack.converter.codecs.weights import Weights
from tflpack.runtime.decoders import decode
from tflpack.schema.encoding import Encoded, LutHeader, channels_of
from tflpack.schema.spec import Method

TYPES = [np.float32, np.int8, np.int16, np.int32, np.int64, np.bool_]
MANUAL_VALUES = np.int16([2, 4, 4, 10, 1, 7, 99, 10, 2, 4])
seeds = st.integers(0, 2**32)
shapes = st.lists(st.integers(1, 9), min_size=1, max_size=4).map(tuple)


def encode(tensor, codec, **settings):
    return codecs.encode(
        Weights(tensor.values(), lambda: channels_of(tensor)), Method(codec, settings)
    )


def from_bits(text):
    return int(text, 2).to_bytes(len(text) // 8, "big")


def test_the_manuals_bitstring():
    assert pack_fixed(np.array([7, 0, 3, 2]), 3) == from_bits("1110000110100000")


def test_the_manuals_value_table():
    table = np.int16([99, 2, 10, 4, 1, 7]).tobytes()
    stream = from_bits("00101101101010010100001000101100")
    tensor = constant(MANUAL_VALUES)
    assert decode(Encoded(stream, LutHeader(3, 15, 6).pack() + table), tensor) == tensor.data
    assert len(encode(tensor, "lut").ancillary) == 16 + len(table)


def test_the_manuals_per_channel_tables():
    table = np.int16([1, 10, 2, 4, 0, 99, 10, 2, 7, 4]).tobytes()
    stream = from_bits("01001101100100001100000101010000")
    tensor = constant(MANUAL_VALUES.reshape(2, 5), scale=[1, 2])
    assert decode(Encoded(stream, LutHeader(3, 0, 5).pack() + table), tensor) == tensor.data
    ours = np.frombuffer(encode(tensor, "lut", per_channel=0).ancillary[16:], np.int16)
    assert ours.tolist() == [1, 2, 4, 10, 0, 2, 4, 7, 10, 99]


@pytest.mark.parametrize(
    ("shape", "axis", "channels"),
    [((4, 2, 2, 1), 0, np.repeat(range(4), 4)), ((1, 2, 2, 4), 3, np.tile(range(4), 4))],
)
def test_the_manuals_channel_orders(shape, axis, channels):
    tensor = constant(np.zeros(shape, np.int8), scale=[1] * 4, axis=axis)
    encoded = Encoded(bytes(2), LutHeader(1, axis, 1).pack() + bytes(range(4)))
    assert list(decode(encoded, tensor)) == channels.tolist()


@given(st.sampled_from(TYPES), shapes, st.sampled_from([None, 0, -1]), st.integers(1, 128), seeds)
def test_lut_round_trip(dtype, shape, axis, distinct, seed):
    axis = axis if axis is None else axis % len(shape)
    values = layers.few_values(np.random.default_rng(seed), dtype, (*shape, 1), distinct, axis)
    count = 1 if axis is None else shape[axis]
    tensor = constant(values[..., 0], [1] * count, axis=axis if count > 1 else 0)
    encoded = encode(tensor, "lut")
    assert decode(encoded, tensor) == tensor.data
    stream, ancillary = encoded.stream, encoded.ancillary
    slow = reference_decoders.lut(stream, ancillary, dtype, values.size, count, bool(axis))
    assert slow.tobytes() == tensor.data


@given(st.sampled_from(TYPES), shapes, st.booleans(), st.floats(0, 1), seeds)
def test_prune_round_trip(dtype, shape, last, sparsity, seed):
    rng = np.random.default_rng(seed)
    axis = len(shape) - 1 if last and shape[-1] > 1 else 0
    zero_points = rng.integers(-128, 128, shape[axis]) * (dtype == np.int8)
    omitted = zero_points.reshape([-1 if at == axis else 1 for at in range(len(shape))])
    dropped = rng.random(shape) < sparsity
    values = np.where(dropped, omitted.astype(dtype), layers.few_values(rng, dtype, shape, 50))
    tensor = constant(values, [1] * shape[axis], zero_points, axis)
    encoded = encode(tensor, "prune")
    assert len(encoded.ancillary) <= 16 + np.count_nonzero(~dropped) * values.itemsize
    assert decode(encoded, tensor) == tensor.data
    stream, ancillary = encoded.stream, encoded.ancillary
    slow = reference_decoders.prune(stream, ancillary, dtype, values.size, zero_points, axis > 0)
    assert slow.tobytes() == tensor.data


@given(st.sampled_from([np.int8, np.int16]), st.integers(1, 3000), st.floats(-3, 9), seeds)
@pytest.mark.parametrize("settings", [{}, {"wide_tables": None}])
def test_huffman_round_trip(settings, dtype, count, log_spread, seed):
    tensor = constant(layers.bell(np.random.default_rng(seed), count, np.exp(log_spread), dtype))
    encoded = encode(tensor, "huffman", **settings)
    assert decode(encoded, tensor) == tensor.data
    slow = reference_decoders.huffman(encoded.stream, encoded.ancillary, dtype, count)
    assert slow.tobytes() == tensor.data


@pytest.mark.parametrize(
    "values",
    [
        np.repeat(np.arange(27), np.round(1.62 ** np.arange(27)).astype(int)).astype(np.int8),
        np.arange(65536).astype(np.int16),
    ],
    ids=["deepest tree", "every int16"],
)
def test_huffman_at_its_limits(values):
    tensor = constant(values)
    assert decode(encode(tensor, "huffman"), tensor) == tensor.data


def test_wide_tables_take_most_codes_in_one_look_up():
    tensor = constant(layers.bell(np.random.default_rng(0), 200_000))
    small, wide = encode(tensor, "huffman"), encode(tensor, "huffman", wide_tables=None)
    assert decode(wide, tensor) == tensor.data
    assert small.ancillary[5] >> 4 < 6 <= wide.ancillary[5] >> 4
    assert wide.stream == small.stream and len(wide.ancillary) < len(small.ancillary) + 2000


def fewest_entries(codes):
    """Try every width at every node of a code given as bit strings."""
    options = []
    for width in range(1, max(map(len, codes)) + 1):
        longer = itertools.groupby([c for c in codes if len(c) > width], lambda c, w=width: c[:w])
        below = [[code[width:] for code in group] for _, group in longer]
        options.append(2**width + sum(map(fewest_entries, below)))
    return min(options)


def textbook_lengths(counts):
    lengths = [0] * len(counts)
    heap = sorted((count, [symbol]) for symbol, count in enumerate(counts))
    while len(heap) > 1:
        (a, first), (b, second) = heapq.heappop(heap), heapq.heappop(heap)
        for symbol in first + second:
            lengths[symbol] += 1
        heapq.heappush(heap, (a + b, first + second))
    return lengths


@given(st.lists(st.integers(1, 400), min_size=2, max_size=40))
def test_the_table_shape_is_the_smallest_and_the_code_beats_the_textbooks(counts):
    lengths = textbook_lengths(counts)
    shape = TableShape(np.sort(lengths))
    codes = [f"{code:0{n}b}" for code, n in zip(shape.codes, sorted(lengths), strict=True)]
    assert shape.entries == fewest_entries(codes)
    histogram = np.pad(counts, (0, 256 - len(counts)))
    ours = huffman.design_code(histogram)
    textbook_bits = np.dot(counts, lengths) + 16 * shape.entries
    assert histogram @ ours.lengths + 16 * ours.shape.entries <= textbook_bits


@pytest.mark.parametrize("codec", ["lut", "huffman", "prune"])
def test_decoders_refuse_short_data(codec):
    tensor = constant(layers.bell(np.random.default_rng(0), 500, 3))
    stream, ancillary = vars(encode(tensor, codec)).values()
    for broken, message in [
        (Encoded(stream[:-8], ancillary), "ends early"),
        (Encoded(stream, ancillary[:20]), "table"),
        (Encoded(stream, ancillary[:10]), "header"),
        (Encoded(stream, ancillary[:4] + b"\2" + ancillary[5:]), "version"),
        (Encoded(stream, b"\x7f" + ancillary[1:]), "decode type 127"),
    ]:
        with pytest.raises(TflpackError, match=message):
            decode(broken, tensor)


def test_too_many_values_are_counted_in_the_message():
    values = np.zeros((3, 40), np.int8)
    values[2, :23] = range(23)
    with pytest.raises(TflpackError, match=r"23 distinct values in channel 2.*only 16.*5 bits"):
        encode(constant(values, [1, 1, 1]), "lut", index_bitwidth=4)
