import zlib
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import graphs, needs
from support.command import tflpack as run
from support.command import tflpack_json
from tflpack.runtime.expand import expand
from tflpack.runtime.integrity import record_problems
from tflpack.schema.nnr import units
from tflpack.schema.nnr.reader import read_stream
from tflpack.schema.nnr.record import Change, ModelRecord, note_change, read_record, with_record
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

WEIGHTS = np.random.default_rng(0).choice(np.int8([-90, -3, 0, 0, 0, 0, 7]), (64, 64))
BIAS = np.random.default_rng(1).integers(-(10**6), 10**6, 64).astype(np.int32)


def two_layers():
    """Both read the same weights, and only the first has a bias."""
    weights, bias = graphs.constant(WEIGHTS, 0.1), graphs.constant(BIAS, 0.1)
    x, y, z = (graphs.activation((1, 64), np.int8, 1.0) for _ in range(3))
    layers = [
        graphs.operator("FULLY_CONNECTED", [x, weights, bias], [y]),
        graphs.operator("FULLY_CONNECTED", [y, weights, None], [z]),
    ]
    return graphs.model(layers, [x], [z])


PLAIN = write_model(two_layers())
CHECKSUM = zlib.crc32(WEIGHTS.tobytes() + BIAS.tobytes() + WEIGHTS.tobytes())


def entries(data):
    return [content for name, content in read_model(data).metadata if name == "NNR"]


def flipped(data, content):
    at = data.index(content)
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("codec", "container"),
    [("lut", "metadata"), ("lut", "decode"), ("huffman", "decode"), ("cabac", "decode")],
)
def test_every_form_records_its_codec_and_the_same_checksum(codec, container):
    data = tflpack.compress(PLAIN, codec=codec, container=container).data
    assert read_record(read_model(data)) == ModelRecord(CHECKSUM, (codec,))
    (entry,) = entries(data)
    assert [units.type_of(unit) for unit in read_stream(entry)] == [0, 1, 128]
    assert record_problems(expand(read_model(data))) == []


@pytest.mark.parametrize(("name", "limit"), [("micro_speech", 80), ("vww_mobilenet_int8", 128)])
def test_a_lossless_record_adds_few_bytes(name, limit):
    data = tflpack.compress(needs.shared_model(name), smallest=True).data
    assert 0 < len(data) - len(write_model(with_record(read_model(data), None))) <= limit


def test_it_is_left_out_where_it_would_undo_the_saving():
    bare = write_model(with_record(read_model(tflpack.compress(PLAIN).data), None))
    for slack, count in [(0, 0), (32, 0), (256, 1)]:
        data = tflpack.compress(bare + bytes(slack)).data
        assert len(entries(data)) == count and len(data) <= len(bare) + slack


def test_recompression_replaces_it_and_decompress_drops_it():
    first = tflpack.compress(PLAIN, codec="lut").data
    second = tflpack.compress(first, codec="huffman").data
    assert second == tflpack.compress(PLAIN, codec="huffman").data
    assert entries(tflpack.decompress(second).data) == []


def test_changes_outlive_recompression_and_decompression():
    model, changes = two_layers(), (Change("codebook", "3 bits"), Change("sparsify"))
    performance_map = (units.SparsityPoint(0.5, 0.25, 0.75, (1.0, 0.5)),)
    note_change(model, changes[0])
    note_change(model, changes[1], performance_map)
    expected = ModelRecord(CHECKSUM, (), changes, performance_map)
    data = tflpack.compress(tflpack.compress(write_model(model)).data, codec="cabac").data
    assert read_record(read_model(data)) == replace(expected, codecs=("cabac",))
    assert read_record(read_model(tflpack.decompress(data).data)) == expected
    parameters = read_stream(entries(data)[0])[1]
    assert parameters.sparsified and parameters.quantization_methods == units.CODEBOOK


@pytest.mark.parametrize("rewrite", [tflpack.compress, tflpack.decompress])
def test_damage_never_gets_a_fresh_checksum(rewrite):
    data = tflpack.compress(PLAIN, smallest=True).data
    for content, problem in [(BIAS.tobytes(), "checksum"), (entries(data)[0], "is damaged")]:
        with pytest.raises(tflpack.TflpackError, match=problem):
            rewrite(flipped(data, content))
        assert problem in tflpack.inspect(flipped(data, content)).warnings[0]


@pytest.mark.parametrize("codec", ["lut", "huffman", "prune", "cabac"])
def test_verify_finds_a_flipped_weight_bit_with_no_original(codec):
    data = tflpack.compress(PLAIN, codec=codec).data
    (encoded,) = expand(read_model(data)).encodings.values()
    assert tflpack.verify(data).ok
    assert "checksum" in tflpack.verify(flipped(data, BIAS.tobytes())).problems[0]
    assert not tflpack.verify(flipped(data, encoded.stream[99:199])).ok


def test_an_edit_to_a_plain_model_goes_on_record():
    model = two_layers()
    note_change(model, Change("uniform"))
    result = tflpack.compress(flipped(write_model(model), BIAS.tobytes()))
    assert "not those that its NNR metadata records" in result.warnings[0]
    assert read_record(read_model(result.data)).changes == (Change("uniform"), Change("edited"))


def test_inspect_shows_it(tmp_path):
    tflpack.compress(PLAIN, path := tmp_path / "small.tflite", codec="lut")
    assert f"lossless; codecs: lut; weights CRC-32 {CHECKSUM:08x}" in run("inspect", path).stdout
    assert tflpack_json("inspect", path)["record"]["weights_crc32"] == CHECKSUM
