"""What compress chooses and keeps, and the way back."""

import flatbuffers
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tflpack
from support import graphs, layers, needs, oracles
from tflpack.schema import containers
from tflpack.schema.encoding import Encoded, LutHeader
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

EXAMPLE = (needs.ROOT / "examples/gestures_int8.tflite").read_bytes()
# What slimming and one plain Huffman table per tensor reach.
PLAIN_HUFFMAN_BYTES = {
    "ad_autoencoder_int8": 186000,
    "dtln_lstm_int8": 273728,
    "ic_resnet8_int8": 81472,
    "kws_dscnn_int8": 30560,
    "micro_speech": 16048,
    "person_detect": 232976,
    "vww_mobilenet_int8": 94720,
    "wakeword_streaming_int8": 42848,
    "mobilenet_v2_int8": 3244336,
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def constants(data):
    return [(t.type, t.shape, t.data) for _, _, t in read_model(data).tensors()]


@pytest.mark.parametrize("name", needs.shared_models())
def test_a_shared_model_shrinks_and_comes_back(name):
    original = needs.shared_model(name)
    result = tflpack.compress(original, smallest=True)
    assert len(result.data) == result.output_bytes <= PLAIN_HUFFMAN_BYTES.get(name, len(original))
    assert all(tensor.stored_bytes < tensor.original_bytes for tensor in result.tensors)
    assert constants(tflpack.decompress(result.data).data) == constants(original)
    assert tflpack.compress(result.data, smallest=True).data == result.data
    assert tflpack.compress(original, spec=result.spec.encode()).data == result.data


@pytest.mark.parametrize(
    "name", [n for n in needs.shared_models() if not n.startswith(("audio", "person_detect_vela"))]
)
def test_decompressed_models_run_in_litert(name):
    original = needs.shared_model(name)
    restored = tflpack.decompress(tflpack.compress(original, smallest=True).data).data
    if name == "keyword_scrambled_8bit":  # LiteRT has no SVDF with an 8-bit state.
        assert constants(restored) == constants(original)
        return
    interpreter = oracles.litert(restored)
    if name.startswith("seanet_transpose"):  # Its output shape is an input.
        return
    interpreter.invoke()
    for (*_, before), (*_, after) in zip(
        read_model(original).tensors(), read_model(restored).tensors(), strict=True
    ):
        if before.is_quantized:
            np.testing.assert_allclose(after.quantization.scale, before.quantization.scale, 1e-5)
            assert after.quantization.zero_point.size == after.quantization.scale.size


@pytest.mark.parametrize("container", ["decode", "metadata"])
def test_upstreams_files_decompress_to_the_binned_model(container):
    binned = needs.shared("upstream/kws_binned.tflite")
    theirs = needs.shared(f"upstream/kws_{container}.tflite")
    result = tflpack.decompress(theirs)
    assert (result.decoded_tensors, result.warnings) == (10, ())
    assert result.data == tflpack.decompress(binned).data
    assert tflpack.compress(theirs).data == tflpack.compress(binned).data


def test_one_table_that_tflm_would_misread_is_repaired_with_a_warning(rng):
    graph = layers.dense_chain([layers.few_values(rng, np.int8, (40, 40), 4)])
    original = write_model(graph)
    faulty = read_model(tflpack.compress(original, codec="lut", smallest=True).data)
    ((tensor, encoded),) = containers.lift(faulty).items()
    tensor.data = b"placeholder"
    ancillary = LutHeader(2, 15, stride=4).pack() + encoded.ancillary[16:]
    containers.place(faulty, {tensor: Encoded(encoded.stream, ancillary)}, "decode")
    result = tflpack.decompress(write_model(faulty))
    assert "TFLM decodes the input wrongly" in result.warnings[0]
    assert constants(result.data) == constants(original)


@pytest.mark.parametrize("name", ["dtln_lstm_int8", "wakeword_streaming_int8"])
def test_a_codec_that_leads_by_a_few_bytes_is_not_worth_its_place(name):
    original = needs.shared_model(name)
    free = tflpack.compress(original, smallest=True, runtime="tflpack")
    alone = tflpack.compress(original, smallest=True, runtime="tflpack", codec="rans")
    assert free.output_bytes <= alone.output_bytes
    assert {tensor.codec for tensor in free.tensors} == {"rans"}


def test_each_codec_wins_where_it_should(rng):
    shape = (96, 96)
    uniform = rng.integers(-127, 128, shape).astype(np.int8)
    all_weights = [
        layers.few_values(rng, np.int8, shape, 16),
        layers.bell(rng, shape, 4),
        uniform * (rng.random(shape) < 0.1),
        uniform,
    ]
    data = write_model(layers.dense_chain(all_weights))
    chosen = {t.name: t.codec for t in tflpack.compress(data, smallest=True).tensors}
    assert chosen == {
        "layer0/weights": "lut",
        "layer1/weights": "huffman",
        "layer2/weights": "prune",
    }


@settings(max_examples=25)
@given(st.integers(8, 60), st.floats(0.05, 40), st.integers(0, 99))
def test_no_forced_codec_beats_the_automatic_choice(size, spread, seed):
    data = write_model(
        layers.dense_chain([layers.bell(np.random.default_rng(seed), (size, size), spread)])
    )
    best = tflpack.compress(data, smallest=True).output_bytes
    assert best <= len(data)
    for method in ("lut", "huffman", "prune", "none"):
        spec = f"tensors: [{{pattern: '*weights', compression: {method}}}]".encode()
        try:
            forced = tflpack.compress(data, spec=spec).output_bytes
        except tflpack.TflpackError:
            continue
        assert best <= forced + 16  # The final padding is not foreseen.


def test_small_tensors_share_a_huffman_table(rng):
    data = write_model(layers.dense_chain([layers.bell(rng, (32, 32), 14) for _ in range(12)]))
    shared = tflpack.compress(data, smallest=True)
    own = tflpack.compress(data, spec=b"tensors: [{pattern: '*weights', compression: huffman}]")
    assert shared.spec.count("shared_table: 0") == 12
    assert shared.output_bytes < own.output_bytes - 11 * 200


def test_a_model_that_cannot_shrink_is_copied():
    # Unaligned buffers and an operator code of one field: smaller than anything we write.
    graph = oracles.upstream_objects(write_model(layers.echo(np.ones((1, 1), np.int8))))
    graph.subgraphs[0].tensors[1].name = None
    graph.operatorCodes[0].builtinCode = 0
    schema = oracles.upstream_schema()
    for index in range(20):
        graph.buffers.append(schema.BufferT())
        graph.buffers[-1].data = [index] * 8
    graph.metadataBuffer = list(range(2, 22))
    builder = flatbuffers.Builder()
    builder.Finish(graph.Pack(builder), b"TFL3")
    result = tflpack.compress(bytes(builder.Output()))
    assert result.data == builder.Output()
    assert "copy of the input" in result.warnings[0]


def test_slimming_keeps_the_interface_and_the_metadata():
    before = read_model(EXAMPLE)
    before.metadata.append(("mine", b"calibrated in March"))
    after = read_model(tflpack.compress(write_model(before)).data)

    def interface(model):
        graph, (signature,) = model.subgraphs[0], model.signatures
        named = [(key, tensor.name) for key, tensor in signature.inputs + signature.outputs]
        return [t.name for t in graph.inputs + graph.outputs], signature.key, named

    assert interface(after) == interface(before)
    assert after.metadata[: len(before.metadata)] == before.metadata
    assert sum(bool(tensor.name) for _, _, tensor in after.tensors()) == 2


def test_keep_names_keeps_them_all():
    restored = tflpack.decompress(tflpack.compress(EXAMPLE, keep_names=True).data).data
    names = [[t.name for _, _, t in read_model(data).tensors()] for data in (restored, EXAMPLE)]
    assert names[0] == names[1]


def test_names_select_tensors(rng):
    data = write_model(layers.dense_chain([layers.bell(rng, (64, 64), 2) for _ in range(3)]))
    result = tflpack.compress(data, smallest=True, only=["layer[01]/*"], exclude="layer0/weights")
    assert [tensor.name for tensor in result.tensors] == ["layer1/weights"]
    with pytest.raises(tflpack.TflpackError, match="matches 'lair"):
        tflpack.compress(data, only=["lair*"])


def test_zero_stride_can_be_turned_off(rng):
    data = write_model(layers.dense_chain([layers.few_values(rng, np.int8, (40, 200), 4)]))

    def stride(**options):
        graph = read_model(tflpack.compress(data, codec="lut", smallest=True, **options).data)
        (encoded,) = containers.lift(graph).values()
        return LutHeader.unpack(encoded.ancillary).stride

    assert (stride(), stride(zero_stride=False)) == (0, 4)


def test_a_wrong_encoding_is_never_written(tmp_path, monkeypatch):
    real_place = containers.place

    def flip_a_bit(model, encodings, container):
        flipped = {t: Encoded(b"\x55" + e.stream[1:], e.ancillary) for t, e in encodings.items()}
        real_place(model, flipped, container)

    monkeypatch.setattr(containers, "place", flip_a_bit)
    data = write_model(layers.echo(np.zeros((50, 50), np.int8) + np.eye(50, dtype=np.int8)))
    (tmp_path / "out").write_bytes(b"old")
    with pytest.raises(tflpack.TflpackError, match="does not decode to the original"):
        tflpack.compress(data, tmp_path / "out", codec="lut", smallest=True)
    assert (tmp_path / "out").read_bytes() == b"old"


def test_inspect_accounts_for_every_byte_and_gives_reasons():
    source, output = (graphs.activation((1, 8), np.int8, 1) for _ in range(2))
    weights = graphs.constant(np.repeat(np.int8([1, 2, 3, 3]), 1000), name="weights")
    paddings = graphs.constant(np.zeros((200, 2), np.int32), name="paddings")
    command = graphs.constant(np.zeros(4000, np.int16), name="command")
    custom = graphs.operator("CUSTOM", [command], [])
    custom.custom_code = "npu"
    operators = [
        graphs.operator("ADD", [source, weights], [output]),
        graphs.operator("PAD", [source, paddings], []),
        custom,
    ]
    data = write_model(graphs.model(operators, [source], [output]))
    report = tflpack.inspect(data)
    found = {tensor.name: tensor for tensor in report.tensors}
    assert (found["weights"].distinct_values, found["weights"].entropy_bits) == (3, 1.5)
    assert (found["weights"].codec, found["weights"].best_codec) == ("none", "huffman")
    assert found["paddings"].reason == "input 1 of PAD must stay constant"
    assert found["command"].reason == "input 0 of npu may be read before it is decoded"
    assert report.bytes_by_category.weights == 4000 + 1600 + 8000
    assert 0 < report.bytes_by_category.structure < 1000

    small = tflpack.compress(data, smallest=True)
    after = tflpack.inspect(small.data)
    assert (after.tensors[0].codec, after.container) == ("huffman", "decode")
    usage = after.bytes_by_category
    assert usage.weights + usage.tables == 1600 + 8000 + small.tensors[0].stored_bytes
