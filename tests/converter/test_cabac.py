import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tflpack
from support import graphs, needs, nncodec
from tflpack.converter.codecs import cabac
from tflpack.converter.codecs.weights import Weights
from tflpack.runtime.decoders import decode
from tflpack.runtime.decoders.cabac import decode_payload
from tflpack.schema.encoding import Encoded, header
from tflpack.schema.errors import TflpackError
from tflpack.schema.reader import read_model

EXAMPLE = [0, 1, -1, 0, 10, 11, 12, -13, 100, 0, 0, -70000]
UNARY_LENGTHS = st.integers(1, 255)


def bell(spread, count, dtype=np.int8, seed=0):
    limits = np.iinfo(dtype)
    values = np.random.default_rng(seed).normal(0, spread, count).round()
    return values.clip(limits.min, limits.max).astype(dtype)


@pytest.mark.parametrize(
    ("values", "lead_bits", "lead", "payload"),
    [
        (EXAMPLE, 1, 0, "7bd14ac0cac6d0645e0e79566247c53d390c"),
        (EXAMPLE, 0, 0, "f7a29581958da0c8bc1cf2acc48f8a7a7218"),
        ([0, 2, -2, 3, 6, 0, -3, 2], 9, (-32 & 0xFF) << 1 | 1, "e01b3cf3b7e0"),
    ],
)
def test_known_payloads(values, lead_bits, lead, payload):
    assert cabac.encode_payload(np.int32(values), 10, lead_bits, lead).hex() == payload
    decoded, found = decode_payload(bytes.fromhex(payload), len(values), 10, lead_bits)
    assert (decoded.tolist(), found) == (values, lead)


def check_against_nncodec(values, unary_length, dq_flag=0):
    ours = cabac.encode_payload(values, unary_length, 1, dq_flag)
    theirs = nncodec.encode(values, unary_length, dq_flag)
    assert ours == theirs
    assert np.array_equal(nncodec.decode(ours, values.size, unary_length), values)
    assert np.array_equal(decode_payload(theirs, values.size, unary_length, 1)[0], values)


@given(st.sampled_from([0.1, 1, 30, 3000, 1e8]), st.integers(1, 3000), UNARY_LENGTHS)
def test_payloads_equal_nncodecs(spread, count, unary_length):
    check_against_nncodec(bell(spread, count, np.int32, seed=count), unary_length)


@given(st.integers(-40, -10), UNARY_LENGTHS)
def test_dependent_payloads_equal_nncodecs(qp, unary_length):
    weights = np.random.default_rng(unary_length).normal(0, 0.2, 500).astype(np.float32)
    check_against_nncodec(nncodec.quantize(weights, 1, qp)[0], unary_length, dq_flag=1)


@pytest.mark.parametrize("name", ["kws_dscnn_int8", "vww_mobilenet_int8"])
def test_a_compressed_models_streams_equal_nncodecs(name):
    original = needs.shared_model(name)
    result = tflpack.compress(original, codec="cabac")
    assert result.runtime == "tflpack" and result.tensors
    tensors = read_model(original).subgraphs[0].tensors
    for stored in result.tensors:
        values = cabac.as_int32(tensors[stored.tensor].values())
        unary_length = cabac.best_unary_length(values)
        check_against_nncodec(values, unary_length)
        assert nncodec.encode(values, unary_length) in result.data
    assert tflpack.compress(original, spec=result.spec.encode()).data == result.data


@given(st.data(), st.sampled_from([np.int8, np.int16, np.int32, np.int64]), UNARY_LENGTHS)
def test_any_values_come_back(data, dtype, unary_length):
    limits = np.iinfo(np.int32 if dtype is np.int64 else dtype)
    drawn = data.draw(st.lists(st.integers(limits.min, limits.max), max_size=200))
    values = np.array([*drawn, limits.min, limits.max], dtype)
    encoded = cabac.encode(Weights(values), {"unary_length": unary_length})
    assert decode(encoded, graphs.constant(values)) == values.tobytes()


@pytest.mark.parametrize("count", [0, 1, 2_000_000])
def test_zeros_come_back_however_densely_they_pack(count):
    payload = cabac.encode_payload(np.zeros(count, np.int32), 1, 0)
    values, _ = decode_payload(payload, count, 1, 0)
    assert values.size == count and not values.any()


@pytest.mark.parametrize(
    "values",
    [bell(2, 4000), bell(40, 4000), bell(3, 4000) * 9, bell(4, 40_000), bell(900, 500, np.int32)],
)
def test_the_chosen_unary_length_is_close_to_the_best(values):
    sizes = [len(cabac.encode_payload(cabac.as_int32(values), n, 1)) for n in range(1, 129)]
    assert len(cabac.encode(Weights(values), {}).stream) <= min(sizes) * 1.003 + 1


def test_values_that_it_cannot_hold_are_refused():
    with pytest.raises(TflpackError, match="32 bits"):
        cabac.encode(Weights(np.int64([0, 2**31])), {})
    with pytest.raises(TflpackError, match="dependent quantization"):
        cabac.encode_payload(np.int32([1]), 10, 1, lead=1)


def test_a_stream_must_end_exactly_where_its_values_do():
    values = bell(20, 100)
    encoded, tensor = cabac.encode(Weights(values), {}), graphs.constant(values)
    cut = [encoded.stream[:size] for size in range(len(encoded.stream))]
    for stream in [*cut, encoded.stream + b"\0", encoded.stream[:-1] + b"\0", b"\xff" * 99]:
        with pytest.raises(TflpackError, match="cabac stream"):
            decode(Encoded(stream, encoded.ancillary), tensor)


@pytest.mark.parametrize("value", [128, -129])
def test_a_value_outside_the_tensors_type_is_refused(value):
    with pytest.raises(TflpackError, match="not valid"):
        decode(cabac.encode(Weights(np.int16([value])), {}), graphs.constant(np.int8([0])))


@pytest.mark.parametrize(("unary_length", "problem"), [(0, "header"), (10, "working memory")])
def test_a_bad_header_is_refused(unary_length, problem):
    stream = cabac.encode_payload(np.int32([5]), 10, 1)
    ancillary = header("cabac", unary_length, workspace_bytes=311)
    with pytest.raises(TflpackError, match=problem):
        decode(Encoded(stream, ancillary), graphs.constant(np.int8([5])))
