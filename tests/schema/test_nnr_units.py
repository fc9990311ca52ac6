from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tflpack.schema.errors import TflpackError
from tflpack.schema.nnr import parts
from tflpack.schema.nnr.reader import read_stream, read_units
from tflpack.schema.nnr.units import (
    Aggregate,
    Data,
    LayerParameters,
    ModelParameters,
    Opaque,
    QuantizationData,
    SparsityPoint,
    Start,
    Topology,
)
from tflpack.schema.nnr.writer import write_unit, write_units

POINT = SparsityPoint(0.5, 0.25, 1.0, (2.0,))
MAP = "02 0000003f 0000803e 0000803f 01 00000040"

# Worked out bit by bit from the draft's syntax tables.
KNOWN = [
    (Start(), "0005 000000"),
    (ModelParameters(), "0007 010000 00 00"),
    (
        ModelParameters(
            carries_topology=True, quantization_methods=1, qp_density=2, quantization_parameter=-3
        ),
        "0009 010000 81 5ffd 00",
    ),
    (
        ModelParameters(sparsified=True, performance_map=(POINT,), max_ctu_dim_flag=2),
        f"0019 010000 40 {MAP} c0",
    ),
    (
        LayerParameters(
            quantization_methods=1,
            quantization_step_size=9,
            sparsified=True,
            performance_map=(POINT,),
        ),
        f"0019 020000 41 09 {MAP}",
    ),
    (
        LayerParameters(depends_on_others=True, quantization_methods=2, quantization_map=b"ab"),
        "0008 020000 82 6162",
    ),
    (Topology.of(1, b"a\0b"), "000b 030000 01 40 610062 00"),
    (QuantizationData(0, True, payload=b"z\0"), "0009 040000 00 81 7a00"),
    (Data(("w",), 0, payload=b"\x12"), "000a 050000 00 7700 80 12"),
    (Data(("w",), 1, (2, 3), 10, payload=b""), "000f 050000 09 7700 c0 8000 8000 c2 a0"),
    (
        Data(("a", "b"), 2, None, None, 1, b"\0\0\x80\x3f", 7, payload=b"\x12", part=2),
        "0014 050280 16 02 6100 6200 07 0001 0000803f 03 12",
    ),
    (Data(("",), 3, (), payload=b"1234"), "000d 050000 19 00 80 20 31323334"),
    (Opaque(200, payload=b"x"), "0006 c80000 78"),
    (
        Aggregate((Start(), Opaque(7, payload=b""))),
        "0019 060000 00 80 0000 00000f 070014 0005000000 0005070000",
    ),
    (
        Aggregate((Start(), Start()), False, 1, ((8, 0), (3, 1))),
        "0015 060000 01 00 0000 40 1c 0005000000 0005000000",
    ),
]
UNITS = [unit for unit, _ in KNOWN]


@pytest.mark.parametrize(("unit", "text"), KNOWN)
def test_units_have_the_drafts_layout(unit, text):
    assert write_unit(unit) == bytes.fromhex(text)
    assert read_units(bytes.fromhex(text)) == [unit]


@pytest.mark.parametrize(("size", "prefix"), [(0x7FFF, "7fff"), (0x8000, "80008002")])
def test_a_long_unit_takes_a_long_size(size, prefix):
    unit = Opaque(200, payload=bytes(size - 5))
    assert write_unit(unit).hex().startswith(prefix)
    assert read_units(write_unit(unit)) == [unit]


@pytest.mark.parametrize(("size", "kept"), [(40_000, True), (70_000, False)])
def test_entry_points_are_left_out_if_one_does_not_fit(size, kept):
    unit = Aggregate((Opaque(200, payload=bytes(size)), Start()))
    assert read_units(write_unit(unit)) == [replace(unit, entry_points=kept)]


@given(st.binary() | st.builds(bytes, st.integers(0, 999)))
def test_a_document_holds_any_bytes(content):
    (unit,) = read_units(write_unit(Topology.of(1, content)))
    assert unit.content() == content and len(unit.payload) <= len(content) + 1


@given(st.integers(0, 3000) | st.integers(65_400, 65_600), st.integers(0, 300), st.booleans())
def test_parts_keep_to_their_limit_and_join_again(size, slack, near_long_size):
    unit = Data(("w",), 0, (size % 7,), payload=bytes(range(251)) * (size // 251))
    limit = 32_760 + slack % 16 if near_long_size else parts.smallest_limit(unit) + slack
    pieces = read_units(write_units(parts.split(unit, limit)))
    assert max(piece.size for piece in pieces) <= limit
    assert [piece.part for piece in pieces] in ([0], list(range(len(pieces), 0, -1)))
    assert parts.join(pieces) == [unit]


def test_parts_may_be_interleaved_and_aggregated_but_not_lost():
    first, second = (Data((name,), 0, payload=name.encode() * 3) for name in "ab")
    (a3, a2, a1), (b3, b2, b1) = (parts.split(unit, 10) for unit in (first, second))
    assert parts.join([a3, Aggregate((b3, a2)), b2, b1, a1]) == [second, first]
    for broken in ([a3, a1], [a3, a2], [a3, a3, a2, a1]):
        with pytest.raises(TflpackError, match="part"):
            parts.join(broken)


@pytest.mark.parametrize(
    "unit",
    [
        Data(("w",), 0, (65536,), payload=b""),
        Data(("a\0b",), 0, payload=b""),
        ModelParameters(quantization_methods=1, quantization_parameter=4096),
        ModelParameters(sparsified=True, performance_map=(POINT,) * 255),
        Aggregate((Start(),)),
    ],
)
def test_what_does_not_fit_is_refused(unit):
    with pytest.raises(TflpackError):
        write_unit(unit)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "not an NNR bitstream"),
        ("00040200", "final ISO"),
        ("0005000000 0000", "claims 0 bytes"),
        ("0005000000 0009 c80000", "claims 9 bytes"),
        ("0005000000 0008 010000 000000", "too many"),
        ("0005000000 0007 010100 0000", "marked as a part"),
        ("0005000000 0007 030000 0182", "reserved compression"),
        ("0005000000 0009 050000 00 7700 00", "alignment"),
        ("0005000000 000a 050000 01 7700 4020", "unary length"),
        ("0005000000 0007 050000 00 77", "has no end"),
        ("0005000000 000e 060000 00000000 0005060000", "inside another"),
        ("0005000000 0019 060000 00800000 00000f 000015 0005000000 0005000000", "entry points"),
    ],
)
def test_malformed_streams_are_refused(text, problem):
    with pytest.raises(TflpackError, match=problem):
        read_stream(bytes.fromhex(text))


def test_no_damage_raises_anything_else_or_reads_as_other_units_than_it_writes():
    sound = write_units(UNITS)
    for at in range(len(sound)):
        for mask in (1, 4, 0x80):
            units = []
            with suppress(TflpackError):
                units = read_stream(sound[:at] + bytes([sound[at] ^ mask]) + sound[at + 1 :])
            assert read_units(write_units(units)) == units
