import hashlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tflpack
from support import layers, needs, reference_rans
from support.command import tflpack_json
from support.decoder_cases import SYNTHETIC, cases, encode, gaussian, tensor_named, thinned
from support.graphs import constant
from tflpack.converter.codecs.weights import Weights, entropy_bits
from tflpack.runtime.decoders import decode
from tflpack.runtime.decoders.rans import Form, read_opening
from tflpack.runtime.decoders.rans_fragments import (
    Control,
    TwoPhaseDecoder,
    band_frequencies,
    run_hardware_decoder,
)
from tflpack.schema.encoding import Encoded, header
from tflpack.schema.errors import TflpackError
from tflpack.schema.source import graph_of, load

BOTH = ["rans", "rans-fragments"]
TYPES = [np.int8, np.int16, np.int32, np.int64, np.float32, np.bool_]
FIXTURE = needs.ROOT / "tests" / "fixtures" / "rans_v1.json"
EXAMPLE = needs.ROOT / "examples" / "gestures_int8.tflite"
# What nncodec 2.1.3 makes of each model's int8 tensors of 256 bytes and up.
NNCODEC_BYTES = {
    "ad_autoencoder_int8": 167423,
    "dtln_lstm_int8": 255459,
    "ic_resnet8_int8": 72040,
    "kws_dscnn_int8": 21562,
    "micro_speech": 14073,
    "person_detect": 197435,
    "vww_mobilenet_int8": 37835,
    "wakeword_streaming_int8": 25328,
}

shapes = st.lists(st.integers(1, 14), min_size=1, max_size=3).map(tuple)
seeds = st.integers(0, 2**32)


def check_round_trip(values, codec, **settings):
    tensor = constant(values)
    encoded = encode(tensor, codec, **settings)
    assert decode(encoded, tensor) == tensor.data
    if codec == "rans":
        assert reference_rans.rans(encoded.stream, values.size, values.itemsize)[0] == tensor.data
    return encoded


def int8_weights(model):
    return {
        (subgraph, index): tensor
        for subgraph, index, tensor in graph_of(load(model)).tensors()
        if tensor.data and tensor.type.dtype == np.int8 and tensor.count >= 256
    }


def entropy_bytes(values):
    return entropy_bits(np.unique(values, return_counts=True)[1]) / 8


@pytest.mark.parametrize("codec", BOTH)
@given(st.sampled_from(TYPES[:4]), shapes, st.floats(-2, 44), st.integers(-128, 127), seeds)
def test_bells_round_trip(codec, dtype, shape, log_spread, centre, seed):
    values = np.random.default_rng(seed).laplace(centre, np.exp(log_spread), shape)
    check_round_trip(np.fmod(values, 2.0**63).astype(np.int64).astype(dtype), codec)


@pytest.mark.parametrize("codec", BOTH)
@given(st.sampled_from(TYPES), shapes, st.sampled_from([None, 0, 1]), st.integers(1, 256), seeds)
def test_binned_values_round_trip(codec, dtype, shape, axis, distinct, seed):
    rng = np.random.default_rng(seed)
    check_round_trip(layers.few_values(rng, dtype, (*shape, 5), distinct, axis), codec)


@pytest.mark.parametrize("codec", BOTH)
@pytest.mark.parametrize("dtype", TYPES[:5])
def test_every_bit_pattern_survives(codec, dtype):
    size = np.dtype(dtype).itemsize
    edges = [(2**bit + step) % 256**size for bit in range(8 * size + 1) for step in (-1, 0, 1)]
    patterns = np.array(edges, f"<u{size}")
    noise = np.frombuffer(np.random.default_rng(0).bytes(400 * size), patterns.dtype)
    check_round_trip(np.concatenate([patterns, ~patterns, noise]).view(dtype), codec)


def test_the_shared_cases_take_every_form_and_layout():
    openings = []
    for name, encoded, tensor in cases("rans", SYNTHETIC):
        size = tensor.type.dtype.itemsize
        assert reference_rans.rans(encoded.stream, tensor.count, size)[0] == tensor.data, name
        openings.append(read_opening(encoded.stream))
    assert {each.form for each in openings} == set(Form)
    assert len({(each.row_classes > 1, each.column_classes > 1) for each in openings}) == 4
    assert max(each.row_classes for each in openings) > 4


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: gaussian(rng, 1 << 14, 40),
        lambda rng: layers.bell(rng, 1 << 14, 0.7),
        lambda rng: gaussian(rng, 1 << 14, 9) + np.int8(90),
        lambda rng: gaussian(rng, 1 << 14, 8) * np.int8(3),
        lambda rng: rng.choice(256, 1 << 14, p=rng.dirichlet([0.3] * 256)).astype(np.int8),
        lambda rng: thinned(rng, gaussian(rng, 1 << 14, 40), 0.2, -128),
        lambda rng: thinned(rng, gaussian(rng, 1 << 18, 40), 0.01),
        lambda rng: gaussian(rng, 1 << 14, 60, np.int16),
    ],
)
def test_streams_are_within_a_hundredth_of_the_entropy_tables_apart(make):
    values = make(np.random.default_rng(1))
    stream = encode(constant(values), "rans").stream
    tables = reference_rans.rans(stream, values.size, values.itemsize)[1]
    assert len(stream) - tables <= 1.01 * entropy_bytes(values)
    assert tables <= 220


@pytest.mark.parametrize("name", NNCODEC_BYTES)
def test_real_weights_are_near_the_entropy_and_below_nncodec(name):
    tensors = int8_weights(needs.shared_model(name)).values()
    sizes = {tensor: len(encode(tensor, "rans").stream) for tensor in tensors}
    assert sum(sizes.values()) <= NNCODEC_BYTES[name]
    for tensor, size in sizes.items():
        if tensor.count >= 16_000:
            assert 8 * size <= 1.01 * entropy_bits(Weights(tensor.values()).histogram)


def test_a_small_bell_takes_a_table_of_a_few_bytes():
    values = gaussian(np.random.default_rng(0), 400, 20)
    assert reference_rans.rans(encode(constant(values), "rans").stream, 400, 1)[1] <= 14


def test_classes_beat_the_entropy_unless_turned_off():
    values = tensor_named("dead lines").values()
    assert len(check_round_trip(values, "rans").stream) < 0.7 * entropy_bytes(values)
    assert len(check_round_trip(values, "rans", one_model=None).stream) > entropy_bytes(values)


@pytest.mark.parametrize("seed", range(4))
def test_dead_columns_are_found_in_a_small_tensor(seed):
    rng = np.random.default_rng(seed)
    stream = check_round_trip(gaussian(rng, (40, 24), rng.choice([0, 0, 30], 24)), "rans").stream
    assert read_opening(stream).column_classes == 2


@pytest.mark.parametrize("name", ["binned rows", "binned columns", "binned float32"])
def test_binned_tensors_cost_about_what_a_lut_does(name):
    lut, rans = (encode(tensor_named(name), codec) for codec in ("lut", "rans"))
    assert len(rans.stream + rans.ancillary) <= len(lut.stream + lut.ancillary) + 24


@pytest.mark.parametrize("codec", BOTH)
def test_damage_is_reported(codec):
    tensor = tensor_named("wide bell")
    stream, ancillary = vars(encode(tensor, codec)).values()
    for broken in [stream[:-1], stream[:1], stream + b"\0", stream[:900] + stream[901:]]:
        with pytest.raises(TflpackError, match=f"its {codec} .*again"):
            decode(Encoded(broken, ancillary), tensor)
    with pytest.raises(TflpackError, match="no values"):
        encode(constant(np.zeros(0, np.int8)), codec)


def test_too_small_a_workspace_is_refused():
    encoded = encode(tensor_named("dead lines"), "rans")
    smaller = encode(tensor_named("tiny"), "rans").ancillary
    with pytest.raises(TflpackError, match="working memory"):
        decode(Encoded(encoded.stream, smaller), tensor_named("dead lines"))


def fragment_modes(stream, count):
    length, at, modes = (int.from_bytes(stream[:2], "little") >> 5) + 1, 2, []
    for _ in range(0, count, length):
        modes.append(stream[at])
        header = 3 if stream[at] & 0x40 else 2
        at += header + int.from_bytes(stream[at + 1 : at + header], "little")
    return modes


def test_each_fragment_gets_its_own_model_width_and_flush():
    rng = np.random.default_rng(0)
    parts = [rng.integers(-128, 128, 300), rng.integers(-16, 16, 300), layers.bell(rng, 300, 2)]
    ends_in_zeros = np.concatenate([rng.integers(-128, 128, 200), np.zeros(100)])
    values = np.concatenate([*parts, ends_in_zeros, parts[0]]).astype(np.int8)
    stream = check_round_trip(values, "rans-fragments", fragment_length=300).stream
    modes = fragment_modes(stream, values.size)
    assert [mode >> 4 & 3 for mode in modes[:2]] == [0, 3]  # Symbols of 8 bits and of 5.
    assert modes[0] & 15 == 0 and modes[2] & 15 > 6  # Uniform, and peaked.
    # A flush makes the zeros before it free.
    assert modes[4] & 0x80 and not all(mode & 0x80 for mode in modes)


def test_every_built_in_model_gives_every_symbol_a_slot():
    assert all(min(band_frequencies(width, model)) > 0 for width, model in np.ndindex(9, 16))


@given(st.integers(1, 600), st.integers(1, 300), st.floats(-2, 5), st.floats(0, 1), seeds)
def test_the_hardware_decoder_agrees_with_the_c(count, length, log_spread, share, seed):
    rng = np.random.default_rng(seed)
    values = thinned(rng, layers.bell(rng, count, np.exp(log_spread)), share)
    stream = check_round_trip(values, "rans-fragments", fragment_length=length).stream
    run = run_hardware_decoder(stream, count)
    if read_opening(stream).form is Form.DIRECT:
        assert run.symbols == values.tobytes()
    assert run.fragments == -(-count // length)
    # An iteration makes at most one symbol, and one that makes none takes a byte.
    assert 2 * (count + 2 * run.fragments) <= run.cycles <= 2 * (count + len(stream))


def test_the_hardware_decoder_cycle_by_cycle():
    """The example in docs/formats/rans.md."""
    stream = bytes.fromhex("5c00 8004 01040408")
    decoder, seen = TwoPhaseDecoder(stream, 3), []
    while decoder.control is not Control.DONE:
        decoder.tick()
        seen.append(len(decoder.output))
    assert seen == [0] * 11 + [1, 1, 2, 2, 3]
    tensor = constant(np.array([2, 3, -1], np.int8))
    assert (
        decoder.output == decode(Encoded(stream, header("rans-fragments")), tensor) == tensor.data
    )
    with pytest.raises(TflpackError, match="ends early"):
        run_hardware_decoder(stream[:-1], 3)


def stored_streams():
    for case in json.loads(FIXTURE.read_text()):
        encoded = Encoded(bytes.fromhex(case["stream"]), bytes.fromhex(case["ancillary"]))
        tensor = constant(np.zeros(case["shape"], case["type"]))
        tensor.data = decode(encoded, tensor)
        yield encoded, tensor, case["sha256"]


def test_version_1_streams_still_decode():
    for _, tensor, digest in stored_streams():
        assert hashlib.sha256(tensor.data).hexdigest() == digest


def test_every_host_writes_the_same_bytes():
    """After a change to the encoders, compare with a new file, and keep the old one as it is."""
    for encoded, tensor, _ in stored_streams():
        assert encode(tensor, encoded.codec) == encoded


def test_the_library_beats_stock_files_and_nncodec():
    stored = 0
    for name in NNCODEC_BYTES:
        model = needs.shared_model(name)
        ours = tflpack.compress(model, runtime="tflpack", smallest=True)
        assert ours.output_bytes <= tflpack.compress(model, smallest=True).output_bytes, name
        sizes = {(each.subgraph, each.tensor): each.stored_bytes for each in ours.tensors}
        stored += sum(sizes.get(place, t.count) for place, t in int8_weights(model).items())
    assert stored <= sum(NNCODEC_BYTES.values())


def test_fragments_are_used_only_when_named(tmp_path):
    chosen = tflpack.compress(EXAMPLE, runtime="tflpack", smallest=True)
    assert "rans-fragments" not in {tensor.codec for tensor in chosen.tensors}
    named = tflpack_json("compress", EXAMPLE, "-o", tmp_path / "m", "--codec", "rans-fragments")
    assert {tensor["codec"] for tensor in named["tensors"]} == {"rans-fragments"}


@pytest.mark.parametrize("method", ["rans: {one_model: }", "rans-fragments: {fragment_length: 99}"])
def test_a_spec_names_the_settings_and_replays(method):
    spec = f"tensors:\n- pattern: '*'\n  compression:\n  - {method}\n".encode()
    result = tflpack.compress(EXAMPLE, spec=spec)
    assert {tensor.codec for tensor in result.tensors} == {method.split(":")[0]}
    assert tflpack.compress(EXAMPLE, spec=result.spec.encode()).data == result.data
