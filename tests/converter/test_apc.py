import hashlib
import json
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import tflpack
from support import graphs, needs, reference_apc
from support.apc_cases import SETTINGS
from support.command import tflpack as run
from support.command import tflpack_json
from support.trained_weights import generated
from tflpack.converter.codecs import apc, cabac, rans
from tflpack.converter.codecs.weights import Weights
from tflpack.converter.nnr import payloads
from tflpack.converter.nnr.decode import decode_nnr
from tflpack.converter.nnr.encode import encode_nnr
from tflpack.runtime.decoders import decode
from tflpack.runtime.decoders.apc import MAX_COLUMNS, Form, Mode, Network, Opening
from tflpack.schema.encoding import Encoded
from tflpack.schema.errors import TflpackError
from tflpack.schema.nnr.units import ModelParameters

FIXTURES = needs.ROOT / "tests/fixtures"
EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"


def trained(shape, seed=0):
    return generated(np.random.default_rng(seed), shape)


def round_trip(values, **chosen):
    encoded = apc.encode(Weights(values), chosen)
    assert decode(encoded, graphs.constant(values)) == values.tobytes()
    return encoded


def size(values, codec=apc, **chosen):
    return len(codec.encode(Weights(values), chosen).stream)


def spec(body):
    return f"tensors: [{{pattern: '*', compression: [{{apc: {{{body}}}}}]}}]".encode()


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("shape", [(12, 3, 3, 4), (1, 3, 3, 40), (30, 16)])
def test_an_independent_decoder_agrees(name, shape):
    values = trained(shape, seed=len(name))
    encoded = round_trip(values, **SETTINGS[name])
    assert Opening.unpack(encoded.stream).form is Form.DIRECT
    found = reference_apc.symbols(encoded.stream, encoded.ancillary, values.size)
    assert found.tobytes() == values.tobytes()


@pytest.mark.parametrize("filler", [0, -128, 5])
def test_it_also_agrees_on_sparse_values_of_the_whole_range(filler):
    rng = np.random.default_rng(1)
    values = np.where(rng.random((24, 40)) < 0.3, rng.integers(-128, 128, (24, 40)), filler)
    values[5], values[:, 7] = filler, filler
    encoded = round_trip(values.astype(np.int8))
    assert Opening.unpack(encoded.stream).centre == filler % 256
    found = reference_apc.symbols(encoded.stream, encoded.ancillary, values.size)
    assert np.array_equal(found.view(np.int8), values.reshape(-1))


def test_the_initial_weights_are_evenly_spaced_and_shuffled():
    weights = reference_apc.evenly_spaced(8, 16).reshape(-1) / 2**28
    assert np.allclose(np.sort(weights), np.linspace(-1, 1, 257)[1::2] / 4, rtol=0.01)
    assert abs(np.corrcoef(weights, np.arange(128))[0, 1]) < 0.3


@settings(max_examples=150)
@given(
    arrays(
        st.sampled_from([np.int8, np.int16, np.int32, np.int64, np.float32, np.bool_]),
        array_shapes(min_dims=0, max_dims=5, max_side=6),
    ),
    st.sampled_from(list(SETTINGS.values())),
    st.integers(0, 7),
)
def test_any_values_come_back(values, chosen, rate):
    round_trip(values, **{**chosen, "learning_rate": rate})


def test_long_rows_and_long_runs_come_back():
    values = np.zeros(MAX_COLUMNS + 2, np.int8)
    values[::50_000] = 127
    assert len(round_trip(values, counts=None, filters=0).stream) < 200


def test_values_that_mislead_an_untrained_network_come_back():
    values = np.zeros((3, 600), np.int8)
    values[:, ::7] = np.random.default_rng(0).integers(-128, 128, (3, 86))
    round_trip(values, learning_rate=0)


@pytest.mark.parametrize("shape", [(1, 3, 3, 128), (64, 1, 1, 64), (32, 3, 3, 16), (96, 128)])
def test_it_beats_the_other_codecs_and_its_own_baseline(shape):
    tensors = [trained(shape, seed) for seed in range(100, 104)]
    ours = sum(map(size, tensors))
    assert ours < sum(size(each, counts=None) for each in tensors)
    assert ours < 0.98 * sum(size(each, cabac) for each in tensors)
    assert ours < sum(size(each, rans) for each in tensors)


def test_the_network_learns_and_pretraining_gives_it_a_head_start():
    values = trained((32, 3, 3, 16), seed=3)
    assert size(values, pretrained=3) < size(values) < size(values, learning_rate=0)
    assert size(values, pretrained=3, learning_rate=0) < size(values, learning_rate=0)


def test_earlier_filters_predict_a_matrix_of_low_rank():
    rng = np.random.default_rng(0)
    values = (10 * rng.normal(size=(128, 4)) @ rng.normal(size=(4, 128))).clip(-127, 127)
    assert size(values.astype(np.int8)) < 0.8 * size(values.astype(np.int8), filters=0)


@pytest.mark.parametrize("step", [2, 25])
def test_gaps_between_binned_values_cost_only_a_palette(step):
    levels = np.random.default_rng(0).normal(0, 40 / step, (64, 64)).round()
    levels = levels.clip(-(127 // step), 127 // step).astype(np.int8)
    binned = round_trip(levels * np.int8(step))
    assert len(binned.stream) <= 1.01 * size(levels) + np.unique(levels).size


def test_a_stream_must_end_exactly_where_its_values_do():
    values = trained((8, 12))
    encoded, tensor = round_trip(values), graphs.constant(values)
    cut = [encoded.stream[:length] for length in range(len(encoded.stream))]
    for stream in [*cut, encoded.stream + b"\0", b"\xff" * 99]:
        with pytest.raises(TflpackError, match="apc stream"):
            decode(Encoded(stream, encoded.ancillary), tensor)
    with pytest.raises(TflpackError, match="does not suit"):
        decode(encoded, graphs.constant(np.zeros(97, np.int8)))


@pytest.mark.parametrize(
    ("at", "byte", "problem"),
    [
        *(
            (at, byte, "not known")
            for at, byte in [(4, 2), (5, 3), (5, 2), (6, 16), (7, 0), (8, 33)]
        ),
        (5, Mode.PRETRAINED, "table is malformed"),
        (9, 255, "working memory"),
    ],
)
def test_a_bad_header_is_refused(at, byte, problem):
    values = trained((8, 12))
    encoded = round_trip(values)
    ancillary = encoded.ancillary[:at] + bytes([byte]) + encoded.ancillary[at + 1 :]
    with pytest.raises(TflpackError, match=problem):
        decode(replace(encoded, ancillary=ancillary), graphs.constant(values))


@pytest.mark.parametrize("name", SETTINGS)
def test_the_header_asks_for_no_more_workspace_than_is_needed(name):
    values = trained((8, 12))
    encoded = round_trip(values, **SETTINGS[name])
    less = (encoded.workspace_bytes - 1).to_bytes(4, "little")
    ancillary = encoded.ancillary[:12] + less + encoded.ancillary[16:]
    with pytest.raises(TflpackError, match="working memory"):
        decode(replace(encoded, ancillary=ancillary), graphs.constant(values))


@pytest.mark.parametrize(
    ("body", "mode"),
    [("", Mode.ADAPTIVE), ("counts: ", Mode.COUNTS), ("pretrained: 1", Mode.PRETRAINED)],
)
def test_every_mode_is_reached_from_a_spec_and_replays(body, mode):
    result = tflpack.compress(EXAMPLE, spec=spec(body))
    assert Network.unpack(result.data[result.data.index(bytes([130, 1, 0, 0, 1])) :]).mode is mode
    assert tflpack.verify(result.data, original=EXAMPLE).ok
    assert tflpack.compress(EXAMPLE, spec=result.spec.encode()).data == result.data


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("counts: , pretrained: 1", "Keep one"),
        ("counts: , inputs: 9", "at most 8"),
        ("filters: 6", "multiple of 4"),
        ("first_layer: 33", "32"),
    ],
)
def test_settings_that_cannot_be_are_refused(body, problem):
    with pytest.raises(TflpackError, match=problem):
        tflpack.compress(EXAMPLE, spec=spec(body))


def test_it_is_used_only_when_named():
    assert all(t.codec != "apc" for t in tflpack.compress(EXAMPLE, smallest=True).tensors)
    named = tflpack.compress(EXAMPLE, codec="apc")
    assert named.runtime == "tflpack" and {t.codec for t in named.tensors} == {"apc"}


@pytest.mark.parametrize("name", ["kws_dscnn_int8", "micro_speech", "wakeword_streaming_int8"])
def test_real_models_come_out_smaller_than_with_cabac(name):
    model = needs.shared_model(name)
    ours, theirs = (tflpack.compress(model, codec=codec) for codec in ("apc", "cabac"))
    assert ours.output_bytes < theirs.output_bytes


def test_version_1_still_decodes():
    cases = json.loads((FIXTURES / "apc_v1.json").read_text())
    encodings = [Encoded(*map(bytes.fromhex, (c["stream"], c["ancillary"]))) for c in cases]
    assert {Network.unpack(each.ancillary).mode for each in encodings} == set(Mode)
    assert {Opening.unpack(each.stream).form for each in encodings} == set(Form)
    for case, encoded in zip(cases, encodings, strict=True):
        plain = decode(encoded, graphs.constant(np.zeros(case["shape"], case["type"])))
        assert hashlib.sha256(plain).hexdigest() == case["sha256"]
    assert zlib.crc32(decode_nnr(FIXTURES / "apc_v1.nnr").data) == 0x27D9D6D0


def test_an_update_can_carry_it(tmp_path):
    update, back = tmp_path / "update.nnr", tmp_path / "back.tflite"
    sent = tflpack_json("nnr", "encode", EXAMPLE, "-o", update, "--codec", "apc")
    assert sent["output_bytes"] < 0.98 * encode_nnr(EXAMPLE).output_bytes
    assert "payload_type=apc" in run("nnr", "dump", update).stdout.lower()
    run("nnr", "decode", update, "-o", back)
    assert back.read_bytes() == EXAMPLE.read_bytes()
    with pytest.raises(TflpackError, match="apc"):
        encode_nnr(EXAMPLE, codec="rans")
    with pytest.raises(TflpackError, match="Leave --codec out"):
        encode_nnr(EXAMPLE, codec="apc", embed=True)


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.int32, np.float32])
def test_a_data_unit_gives_its_values_or_an_error(dtype):
    values = trained((8, 12)).astype(dtype)
    unit = payloads.apc_unit("1", values)
    assert np.array_equal(payloads.decode_unit(unit, ModelParameters()), values)
    good = unit.payload
    for payload in (b"", good[:9], good[:-1], b"\xff" + good[1:], good[:1] + b"\0" + good[2:]):
        with pytest.raises(TflpackError, match="data unit '1'"):
            payloads.decode_unit(replace(unit, payload=payload), ModelParameters())


def test_the_documented_example():
    values, stream = np.int8([[3, -7, 0, 12], [2, -9, 0, 15]]), "4038040359edbfae866ccc"
    assert round_trip(values).stream.hex() == stream
    assert f"`{stream}`" in (needs.ROOT / "docs/formats/apc.md").read_text()
