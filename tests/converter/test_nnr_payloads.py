from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from support import nncodec
from tflpack.converter.nnr import payloads, scales
from tflpack.schema.errors import TflpackError
from tflpack.schema.nnr.reader import read_units
from tflpack.schema.nnr.units import UNIFORM, ModelParameters
from tflpack.schema.nnr.writer import write_unit

PARAMETERS = ModelParameters(quantization_methods=UNIFORM, qp_density=2)
SHAPES = arrays.array_shapes(min_dims=0, min_side=0)
FLOATS = np.float32([[0.5, -1], [0.5, 3]])


def through_bytes(unit, parameters=PARAMETERS, shape=None):
    return payloads.decode_unit(read_units(write_unit(unit))[0], parameters, shape)


@given(arrays.arrays(np.int32, SHAPES))
def test_any_bits_come_back_as_integers_codebooks_and_raw_floats(values):
    floats = values.view(np.float32)
    for make, source in [
        (payloads.integer_unit, values),
        (payloads.codebook_unit, floats),
        (payloads.raw_unit, floats),
    ]:
        decoded = through_bytes(make("w", source))
        assert (decoded.dtype, decoded.shape) == (source.dtype, source.shape)
        assert decoded.tobytes() == source.tobytes()


@given(st.integers(0, 4), st.integers(-8, -2), st.integers(0, 15), st.booleans())
def test_float_payloads_equal_nncodecs(density, octave, fraction, dependent):
    qp = (octave << density) + fraction % (1 << density)
    weights = np.random.default_rng(fraction).normal(0, 0.3, (20, 15)).astype(np.float32)
    steps, restored = nncodec.quantize(weights, int(dependent), qp, density)
    parameters = replace(PARAMETERS, qp_density=density, quantization_parameter=-5)
    unit = payloads.uniform_unit("w", steps, qp + 5, parameters, dependent=dependent)
    unary_length = unit.unary_length or 10
    assert unit.payload == nncodec.encode(steps, unary_length, int(dependent), qp + 5, density)
    assert np.array_equal(through_bytes(unit, parameters), restored)


def test_codebook_payloads_equal_nncodecs():
    unit = payloads.codebook_unit("w", FLOATS, unary_length=3)
    assert (unit.codebook, unit.codebook_zero_offset) == (np.float32([-1, 0.5, 3]).tobytes(), 1)
    assert unit.payload == nncodec.encode([0, -1, 0, 1], 3, dq_flag=None)


def test_a_long_codebook_keeps_its_commonest_value_at_level_zero():
    values = np.float32([*range(1000), *[700] * 5000])
    unit = payloads.codebook_unit("w", values)
    assert np.frombuffer(unit.codebook, np.float32)[unit.codebook_zero_offset] == 700
    assert np.array_equal(through_bytes(unit), values)


def test_a_long_axis_takes_its_shape_from_outside():
    unit = payloads.integer_unit("w", values := np.arange(65536) % 3)
    assert np.array_equal(through_bytes(unit, shape=(65536,)), values)
    with pytest.raises(TflpackError, match="nothing gives its shape"):
        through_bytes(unit)


def test_integers_may_be_asked_for_as_floats():
    decoded = through_bytes(replace(payloads.integer_unit("w", np.int8([3])), output_format=1))
    assert decoded.dtype == np.float32 and decoded.tolist() == [3]


CODEBOOK = payloads.codebook_unit("w", FLOATS)
UNIFORM_UNIT = payloads.uniform_unit("w", np.int32([1]), -8, PARAMETERS)


@pytest.mark.parametrize(
    ("unit", "parameters", "problem"),
    [
        (replace(CODEBOOK, codebook_zero_offset=0), PARAMETERS, "outside its codebook"),
        (replace(CODEBOOK, codebook_zero_offset=2), PARAMETERS, "outside its codebook"),
        (replace(CODEBOOK, dimensions=(65535,) * 4), PARAMETERS, "not a DeepCABAC payload"),
        (replace(CODEBOOK, payload_type=9), PARAMETERS, "reserved type"),
        (replace(CODEBOOK, output_format=0), PARAMETERS, "output format"),
        (replace(payloads.raw_unit("w", FLOATS), dimensions=(5,)), PARAMETERS, "for 5 floats"),
        (CODEBOOK, replace(PARAMETERS, max_ctu_dim_flag=0), "CTU"),
        (UNIFORM_UNIT, ModelParameters(), "DeepCABAC payload|qp_density"),
        (UNIFORM_UNIT, replace(PARAMETERS, quantization_parameter=4000), "beyond float32"),
    ],
)
def test_units_that_cannot_be_decoded_are_refused(unit, parameters, problem):
    with pytest.raises(TflpackError, match=problem):
        through_bytes(unit, parameters)


def test_floats_that_would_be_rounded_are_refused():
    with pytest.raises(TflpackError, match="not exact"):
        payloads.uniform_unit("w", np.int32([1 << 22]), 0, PARAMETERS)


@given(st.lists(arrays.arrays(np.float32, st.integers(4, 5)), max_size=4), st.floats(width=32))
def test_any_scales_come_back(vectors, factor):
    with np.errstate(all="ignore"):
        vectors += [vector * np.float32(factor) for vector in vectors]
    assert scales.unpack_scales(scales.pack_scales(vectors)) == [v.tobytes() for v in vectors]
