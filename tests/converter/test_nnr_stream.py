import zlib
from contextlib import suppress
from dataclasses import replace

import flatbuffers
import numpy as np
import pytest

import tflpack
from support import graphs, needs, nncodec, oracles
from support.command import tflpack as run
from support.command import tflpack_json
from tflpack.converter.nnr import payloads
from tflpack.converter.nnr.checksum import seal
from tflpack.converter.nnr.decode import decode_nnr as decode
from tflpack.converter.nnr.dump import dump
from tflpack.converter.nnr.encode import encode_nnr as encode
from tflpack.schema.errors import TflpackError
from tflpack.schema.nnr.reader import read_stream
from tflpack.schema.nnr.record import Change, ModelRecord, read_record
from tflpack.schema.nnr.units import Data, Opaque, PayloadType, QuantizationData, SparsityPoint
from tflpack.schema.nnr.writer import write_units
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

FIXTURES = needs.ROOT / "tests/fixtures"
EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"


def model_of(*constants):
    x, y = (graphs.activation((1,), np.float32) for _ in range(2))
    return graphs.model([graphs.operator("ADD_N", [x, *constants], [y])], [x], [y])


def mixed_model():
    """One constant for each way of travelling, in the order that the tests rely on."""
    rng = np.random.RandomState(0)  # Unlike the newer generators, it is promised never to change.
    scales = rng.uniform(0.01, 0.1, 16).astype(np.float32)
    return model_of(
        graphs.constant(rng.normal(0, 3, (16, 24)).astype(np.int8), scales),
        graphs.constant(rng.normal(0, 300, 16).astype(np.int32), scales * np.float32(0.3)),
        graphs.constant(rng.normal(130, 3, 200).astype(np.uint8), 0.5, 130),
        graphs.constant(rng.normal(0, 9000, 40).astype(np.int64)),
        graphs.constant(rng.choice(np.float32([-0.0, 0.0, 0.3, np.nan]), 150)),
        graphs.constant(rng.normal(0, 1, 40).astype(np.float32)),
        graphs.constant(np.int64([2**40] * 9)),
        graphs.constant(np.tile(rng.normal(0, 50, 20).astype(np.int16), 20)),
        graphs.constant(np.float16([1, 2, 3])),
    )


MIXED = write_model(mixed_model())
STREAM = encode(MIXED).data


def data_units(stream):
    return {unit.ref_ids[0]: unit for unit in read_stream(stream) if isinstance(unit, Data)}


def constants(model):
    return [(t.data, t.quantization and t.quantization.scale.tolist()) for *_, t in model.tensors()]


@pytest.mark.parametrize("name", needs.shared_models())
def test_a_shared_model_comes_back_as_the_very_file(name):
    model = needs.shared_model(name)
    stream = encode(model).data
    assert decode(stream).data == model and len(stream) < len(model)


@pytest.mark.parametrize(
    "options", [{"codec": "lut", "container": "metadata"}, {}, {"codec": "cabac"}]
)
def test_a_compressed_model_comes_back_compressed(options):
    model = tflpack.compress(needs.shared("upstream/kws_binned.tflite"), **options).data
    assert decode(encode(model).data).data == model


def test_each_tensor_gets_the_payload_that_suits_it():
    types = {ref_id: unit.payload_type for ref_id, unit in data_units(STREAM).items()}
    integers = dict.fromkeys("1234", PayloadType.INT32)
    assert types == {**integers, "5": PayloadType.CODEBOOK, "6": PayloadType.RAW_FLOAT32}
    assert decode(STREAM).data == MIXED


def test_nncodec_reads_the_weights_out_of_a_bitstream():
    model = needs.shared_model("kws_dscnn_int8")
    units = data_units(encode(model).data)
    weights = [(i, t) for _, i, t in read_model(model).tensors() if t.data and t.count >= 512]
    assert len(weights) == 10
    for index, tensor in weights:
        unit = units[str(index)]
        values = nncodec.decode(unit.payload, tensor.count, unit.unary_length or 10)
        assert np.array_equal(values.reshape(unit.dimensions), tensor.values())


def test_shared_bytes_long_axes_subgraphs_and_trailing_bytes():
    values = np.random.default_rng(0).normal(0, 5, 70_000).astype(np.int8)
    model = model_of(graphs.constant(values), graphs.constant(values.reshape(700, 100)))
    model.subgraphs += mixed_model().subgraphs
    file = write_model(model) + b"signature"
    stream = encode(file).data
    units = data_units(stream)
    assert units["1"].dimensions is None and "2" not in units and "1:1" in units
    assert decode(stream).data == file


def test_a_buffer_outside_the_flatbuffer_is_coded_too():
    objects = oracles.upstream_objects(MIXED)
    buffer = objects.buffers[objects.subgraphs[0].tensors[1].buffer]
    content = bytes(buffer.data)
    buffer.data, buffer.offset, buffer.size = None, 8192, len(content)
    builder = flatbuffers.Builder()
    builder.Finish(objects.Pack(builder), b"TFL3")
    file = bytes(builder.Output()).ljust(8192, b"\0") + content
    stream = encode(file).data
    assert "1" in data_units(stream) and decode(stream).data == file


def test_scales_that_follow_others_cost_little():
    scales = np.random.default_rng(0).uniform(0.01, 0.1, 1000).astype(np.float32)
    tensors = [graphs.constant(np.zeros(1000, np.int8), scales * f) for f in (1, 0.37, 127)]
    units = read_stream(encode(write_model(model_of(*tensors))).data)
    assert [u.size < 1.1 * scales.nbytes for u in units if isinstance(u, QuantizationData)] == [
        True
    ]


def test_parts_and_aggregates():
    in_parts = encode(MIXED, max_unit_bytes=64).data
    grouped = encode(MIXED, aggregate=True).data
    assert max(unit.bytes for unit in dump(in_parts).units) == 64
    assert {"aggregate", "layer_parameters"} <= {unit.name for unit in dump(grouped).units}
    assert decode(in_parts).data == decode(grouped).data == MIXED
    with pytest.raises(TflpackError, match=r"--max-unit-bytes (\d+) or more") as refusal:
        encode(MIXED, max_unit_bytes=10)
    assert decode(encode(MIXED, max_unit_bytes=int(str(refusal.value).split()[-3])).data)


def test_every_cut_and_every_damaged_byte_is_refused():
    for at in range(len(STREAM)):
        damaged = STREAM[:at] + bytes([STREAM[at] ^ 1 << at % 8]) + STREAM[at + 1 :]
        for stream in (STREAM[:at], damaged, STREAM + STREAM[: at + 1]):
            with pytest.raises(TflpackError):
                decode(stream)


def test_damage_under_a_fresh_stream_checksum_never_gives_another_model():
    units = read_stream(STREAM)[:-1]
    for at in (2, 3):
        units[at] = replace(units[at], deflated=False, payload=units[at].content() + b"\0")
    body = write_units(units)
    for at in range(0, len(body), 3):
        with suppress(TflpackError):
            damaged = body[:at] + bytes([body[at] ^ 1 << at % 8]) + body[at + 1 :]
            assert decode(seal(damaged, MIXED)).data == MIXED
    with pytest.raises(TflpackError, match="no data unit gives tensor"):
        decode(seal(write_units(units[:-1]), MIXED))


def test_unknown_units_are_skipped_and_dependent_payloads_read():
    weights = np.random.default_rng(0).normal(0, 5, 400).astype(np.float32)
    values = nncodec.quantize(weights, dq_flag=1, qp=0)[0].astype(np.int8)
    file = write_model(model_of(graphs.constant(values)))
    *head, replaced, _ = read_stream(encode(file).data)
    assert replaced.ref_ids == ("1",)
    units = [*head, Opaque(77, payload=b"?"), payloads.integer_unit("1", values, dependent=True)]
    assert decode(seal(write_units(units), file)).data == file


def test_a_damaged_model_is_not_sent():
    model = tflpack.compress(MIXED + bytes(999)).data
    at = model.index(np.int64([2**40] * 9).tobytes())
    with pytest.raises(TflpackError, match="checksum"):
        encode(model[:at] + b"\1" + model[at + 1 :])


def test_version_1_of_the_bitstream_still_decodes():
    model = read_model(decode(FIXTURES / "nnr_v1.nnr").data)
    assert constants(model) == constants(mixed_model())


def test_version_1_of_cabac_and_of_the_record_still_decode():
    data = (FIXTURES / "cabac_v1.tflite").read_bytes()
    plain = read_model(tflpack.decompress(data).data)
    assert constants(plain) == constants(mixed_model())
    checksum = zlib.crc32(b"".join(content or b"" for content, _ in constants(plain)))
    changes, points = (Change("sparsify", "50%"),), (SparsityPoint(0.5, 0.5, 0.75, (1.0, 0.5)),)
    assert read_record(read_model(data)) == ModelRecord(checksum, ("cabac",), changes, points)


def test_the_commands(tmp_path):
    stream, back = tmp_path / "update.nnr", tmp_path / "back.tflite"
    encoded = tflpack_json("nnr", "encode", EXAMPLE, "-o", stream, "--max-unit-bytes", "1K")
    assert encoded["output_bytes"] == stream.stat().st_size < encoded["input_bytes"]
    run("nnr", "decode", stream, "-o", back)
    assert back.read_bytes() == EXAMPLE.read_bytes()
    listing = tflpack_json("nnr", "dump", stream)
    assert listing["model_crc32"] == zlib.crc32(back.read_bytes())
    assert sum(unit["bytes"] for unit in listing["units"]) == encoded["output_bytes"]
    assert "codecs=['cabac']" in run("nnr", "dump", FIXTURES / "cabac_v1.tflite").stdout

    stream.write_bytes(stream.read_bytes()[:-14])
    for arguments in (["decode", stream, "-o", back], ["dump", stream]):
        assert "cut short or damaged" in run("nnr", *arguments, expect=2).stderr
    assert back.read_bytes() == EXAMPLE.read_bytes()
