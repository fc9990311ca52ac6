"""The cer and cser codecs: the paper's example, the documented stream, and damage."""

import json
import struct

import numpy as np
import pytest

from support import needs
from support.cer_layers import sparse_weights
from support.decoder_cases import SYNTHETIC, cases, encode
from support.graphs import constant
from support.matrix_formats import FORMATS, arrays_of, cost_of, dot_row, product_steps
from tflpack.converter.codecs.cer import fewest_bytes
from tflpack.converter.codecs.weights import Weights
from tflpack.runtime.decoders import decode
from tflpack.schema.cer import CODECS, Opening
from tflpack.schema.encoding import Encoded
from tflpack.schema.errors import TflpackError

M = np.array(
    [
        [0, 3, 0, 2, 4, 0, 0, 2, 3, 4, 0, 4],
        [4, 4, 0, 0, 0, 4, 0, 0, 4, 4, 0, 4],
        [4, 0, 3, 4, 0, 0, 0, 4, 0, 2, 0, 0],
        [0, 0, 0, 4, 4, 4, 0, 3, 4, 4, 0, 0],
        [0, 4, 4, 0, 0, 4, 0, 4, 0, 0, 0, 0],
    ],
    np.int8,
)
GROUPED = {
    "colI": "4 9 11 1 8 3 7 0 1 5 8 9 11 0 3 7 2 9 3 4 5 8 9 7 1 2 5 7",
    "ΩPtr": "0 3 5 7 13 16 17 18 23 24 28",
    "rowPtr": "0 3 4 7 9 10",
}
PAPER = {
    "csr": {
        "W": "3 2 4 2 3 4 4 4 4 4 4 4 4 4 3 4 4 2 4 4 4 3 4 4 4 4 4 4",
        "colI": "1 3 4 7 8 9 11 0 1 5 8 9 11 0 2 3 7 9 3 4 5 7 8 9 1 2 5 7",
        "rowPtr": "0 7 13 18 24 28",
    },
    "cer": {"Ω": "0 4 3 2", **GROUPED},
    "cser": {"Ω": "0 2 3 4", "ΩI": "3 2 1 3 3 2 1 3 2 3", **GROUPED},
}


def read_as_documented(encoded, count, size):
    """A decoder written from docs/formats/cer.md."""
    columns, length_bytes, last_value = struct.unpack_from("<IBB", encoded.stream)
    rest = iter(encoded.stream[6:])

    def take(length):
        return bytes(next(rest) for _ in range(length))

    values, result = [take(size) for _ in range(last_value + 1)], []
    column_bytes = next(width for width in (1, 2, 3, 4) if columns <= 256**width)
    for _ in range(count // columns):
        row = values[:1] * columns
        for group in range(1, 1 + next(rest)):
            value = values[next(rest) if encoded.ancillary[0] == 132 else group]
            for _ in range(int.from_bytes(take(length_bytes), "little")):
                row[int.from_bytes(take(column_bytes), "little")] = value
        result += row
    assert not list(rest)
    return b"".join(result)


@pytest.mark.parametrize("form", PAPER)
def test_the_papers_matrix_gives_its_arrays(form):
    found = {name: " ".join(map(str, array)) for name, array in arrays_of(M, form).items()}
    assert found == PAPER[form]


def test_the_papers_matrix_gives_its_entries_and_operations():
    assert [cost_of(M, form).entries for form in FORMATS] == [60, 62, 49, 59]
    steps = [dot_row(arrays_of(M, form), 1, np.arange(12))[1].total() for form in FORMATS]
    assert steps == [48, 32, 24, 25]  # cser also loads the index of its value.


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("common", [0, -9])
def test_counted_products_are_right_and_the_closed_form_counts_the_same(form, common):
    rng = np.random.default_rng(1)
    matrix, vector = sparse_weights(rng, (30, 20), 0.1, 9, common), rng.integers(-99, 99, 20)
    arrays = arrays_of(matrix, form)
    results, steps = zip(*(dot_row(arrays, row, vector) for row in range(30)), strict=True)
    assert list(results) == list(matrix @ vector)
    assert sum(steps[1:], steps[0]) == product_steps(arrays, matrix.shape)


@pytest.mark.parametrize("codec", CODECS)
def test_every_kind_of_tensor_decodes_as_documented(codec):
    found = cases(codec, SYNTHETIC)
    assert {tensor.type.dtype.itemsize for *_, tensor in found} == {1, 2, 4, 8}
    for name, encoded, tensor in found:
        documented = read_as_documented(encoded, tensor.count, tensor.type.dtype.itemsize)
        assert decode(encoded, tensor) == documented == tensor.data, name
        assert fewest_bytes(Weights(tensor.values())) <= len(encoded.stream), name


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize(
    ("columns", "longest", "widths"),
    [
        (256, 255, (1, 1)),
        (256, 256, (1, 2)),
        (257, 3, (2, 1)),
        (65536, 9, (2, 1)),
        (65537, 65536, (3, 3)),
    ],
)
def test_indices_take_the_fewest_bytes(codec, columns, longest, widths):
    values = np.full((3, columns), -5, np.int8)
    values[1, -longest:] = 0
    encoded = encode(constant(values), codec)
    opening = Opening.unpack(encoded.stream)
    assert (opening.column_bytes, opening.length_bytes) == widths
    assert len(encoded.stream) == 6 + 2 + 3 + (codec == "cser") + widths[1] + longest * widths[0]
    assert decode(encoded, constant(values)) == values.tobytes()


@pytest.mark.parametrize("codec", CODECS)
def test_too_many_values_are_refused(codec):
    tensor = constant(np.arange(256, dtype=np.int16))
    assert decode(encode(tensor, codec), tensor) == tensor.data
    with pytest.raises(TflpackError, match="257 distinct values"):
        encode(constant(np.arange(257, dtype=np.int16)), codec)


@pytest.mark.parametrize(
    ("at", "byte", "fault"),
    [
        (0, 7, "does not suit"),  # Rows of 7 do not make 60 values.
        (4, 5, "not valid"),
        (11, 4, "table is malformed"),
        (13, 12, "not valid"),
        (13, 9, "not valid"),  # Column 9 twice.
        (-5, 5, "ends early"),
        (-5, 3, "not valid"),
    ],
)
def test_damage_is_refused(at, byte, fault):
    encoded = encode(constant(M), "cser")
    stream = bytearray(encoded.stream)
    stream[at] = byte
    with pytest.raises(TflpackError, match=fault):
        decode(Encoded(bytes(stream), encoded.ancillary), constant(M))


@pytest.mark.parametrize("codec", CODECS)
def test_version_1_streams_still_decode(codec):
    stored = json.loads((needs.ROOT / "tests/fixtures/cer_v1.json").read_text())[codec]
    encoded = Encoded(bytes.fromhex(stored["stream"]), bytes.fromhex(stored["ancillary"]))
    assert decode(encoded, constant(M)) == M.tobytes()
