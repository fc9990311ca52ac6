"""`nnr encode` when it is asked to change float weights."""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import graphs, needs, nncodec, oracles
from support.command import tflpack as run
from support.command import tflpack_json
from tflpack import TflpackError, decode_nnr, encode_nnr
from tflpack.converter.nnr.checksum import seal
from tflpack.converter.nnr.dump import dump
from tflpack.converter.nnr.factor_fit import best_factors
from tflpack.converter.nnr.factoring import Factoring
from tflpack.schema.nnr.reader import read_stream
from tflpack.schema.nnr.record import read_record
from tflpack.schema.nnr.units import Data, Opaque
from tflpack.schema.nnr.writer import write_units
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

FIXTURES = needs.ROOT / "tests/fixtures"


def dense_model(weights=None):
    rng = np.random.RandomState(0)
    weights = rng.normal(0, 0.1, (24, 40)) if weights is None else weights
    x, y = (graphs.activation((1, size), np.float32) for size in weights.shape[::-1])
    constants = (graphs.constant(c.astype(np.float32)) for c in (weights, rng.randn(len(weights))))
    dense = graphs.operator("FULLY_CONNECTED", [x, *constants], [y], "FullyConnectedOptions")
    return write_model(graphs.model([dense], [x], [y]))


def weights_and_bias(file):
    return [t.values() for t in read_model(file).subgraphs[0].operators[0].inputs[1:]]


def shift(size, corner):
    matrix = np.eye(size, k=-1)
    matrix[0, -1] = corner
    return matrix


@pytest.mark.parametrize(
    ("options", "largest_error", "changes"),
    [
        ({"qp": -28}, 0.03, ["uniform"]),
        ({"qp": -62, "qp_density": 3, "dependent": True}, 0.03, ["uniform"]),
        ({"qp": -12, "relative": True}, 0.05, ["uniform"]),
        ({"bits": 4}, 0.1, ["codebook"]),
        ({"low_rank": 0.5, "bits": 5}, 0.7, ["low rank", "codebook"]),
        (
            {"low_rank": 0.5, "displacement": True, "qp": -24},
            0.7,
            ["low displacement rank", "uniform"],
        ),
    ],
)
def test_weights_change_as_reported_and_nothing_else_does(options, largest_error, changes):
    model = dense_model()
    result = encode_nnr(model, **options)
    decoded = decode_nnr(result.data).data
    (weights, bias), (new_weights, new_bias) = map(weights_and_bias, (model, decoded))
    error = np.linalg.norm(new_weights - weights) / np.linalg.norm(weights)
    assert [each.relative_error for each in result.changed] == [pytest.approx(error, rel=1e-4)]
    assert 0 < error < largest_error and np.array_equal(bias, new_bias)
    assert result.output_bytes < 0.45 * encode_nnr(model).output_bytes
    assert [change.method for change in read_record(read_model(decoded)).changes] == changes
    assert tflpack.verify(decoded).ok and "unchecked" in result.warnings[0]


@pytest.mark.parametrize("dependent", [False, True])
def test_the_data_unit_is_the_one_that_nncodec_writes(dependent):
    stream = encode_nnr(dense_model(), qp=-30, dependent=dependent).data
    unit = next(u for u in read_stream(stream) if isinstance(u, Data) and u.ref_ids == ("1",))
    steps = weights_and_bias(decode_nnr(stream).data)[0] / (6 / 1024)
    assert unit.payload == nncodec.encode(steps, unit.unary_length or 10, dependent, qp=-30)


def test_a_quantized_model_is_sent_again_with_no_loss_and_no_growth():
    first = encode_nnr(dense_model(), qp=-29, dependent=True)
    quantized = decode_nnr(first.data).data
    again = encode_nnr(quantized)
    assert decode_nnr(again.data).data == quantized and not again.changed
    assert again.output_bytes <= first.output_bytes + 1  # A qp is longer at the highest density.


@pytest.mark.parametrize("shape", list(itertools.product([1, 2, 3, 6, 8], [1, 3, 4, 6])))
def test_the_decoded_matrix_has_the_displacement_that_was_sent(shape):
    rng = np.random.default_rng(0)
    g, h = rng.normal(size=(shape[0], 2)), rng.normal(size=(2, shape[1]))
    factoring = Factoring(shape, False, 4, 2, displaced=True)
    matrix, (e, f) = factoring.tensor(g, h), factoring.corners
    assert np.allclose(shift(shape[0], e) @ matrix - matrix @ shift(shape[1], f), g @ h, atol=1e-5)


@pytest.mark.parametrize("shape", [(32, 32), (24, 40), (40, 24), (30, 21)])
def test_a_toeplitz_matrix_has_displacement_rank_2_and_no_low_rank(shape):
    rows, columns = np.indices(shape)
    matrix = np.random.default_rng(0).normal(size=sum(shape))[rows - columns]
    share = 2.5 * sum(shape) / matrix.size
    (plain,) = encode_nnr(dense_model(matrix), low_rank=share).changed
    (displaced,) = encode_nnr(dense_model(matrix), low_rank=share, displacement=True).changed
    assert plain.rank == displaced.rank == 2
    assert displaced.relative_error < 1e-5 and plain.relative_error > 0.7


def test_fitting_beats_truncating_the_displacement():
    matrix = np.random.default_rng(0).normal(size=(24, 24))
    factors = best_factors(matrix, False, 0.5, [4], displaced=True)
    u, s, vt = np.linalg.svd(shift(24, 1) @ matrix - matrix @ shift(24, -1))
    truncated = factors.factoring.tensor(u[:, :6] * s[:6], vt[:6])
    assert np.linalg.norm(factors.tensor() - matrix) < 0.7 * np.linalg.norm(truncated - matrix)


@pytest.mark.parametrize("layout", ["oihw", "ohwi"])
@pytest.mark.parametrize(
    ("mode", "rows", "columns"),
    [(1, "hw", "io"), (2, "ih", "ow"), (3, "iw", "oh"), (4, "o", "ihw")],
)
def test_the_mode_in_which_a_filter_has_rank_1_is_found(layout, mode, rows, columns):
    rng, sizes = np.random.default_rng(0), {"o": 8, "i": 6, "h": 3, "w": 5}
    g, h = (rng.normal(size=[sizes[axis] for axis in axes]) for axes in (rows, columns))
    values = np.einsum(f"{rows},{columns}->{layout}", g, h)
    factors = best_factors(values, layout == "ohwi", 0.15, [1, 2, 3, 4], displaced=False)
    assert factors.factoring.mode == mode and np.allclose(factors.tensor(), values, atol=1e-5)


@pytest.mark.parametrize("displacement", [False, True])
def test_quantized_factors_add_the_error_that_qp_stands_for(displacement):
    model, options = dense_model(), {"low_rank": 0.6, "displacement": displacement}
    exact, rounded = (
        weights_and_bias(decode_nnr(encode_nnr(model, qp=qp, **options).data).data)[0]
        for qp in (None, -32)
    )
    assert 0.7 < (rounded - exact).std() / (1 / 256 / 12**0.5) < 1.4
    assert encode_nnr(dense_model(np.zeros((8, 8))), qp=-32, **options).changed


def test_a_real_model_still_runs_on_tflm():
    model = needs.shared_model("ic_resnet8_float")
    result = encode_nnr(model, qp=-24, dependent=True, relative=True)
    images = np.load(needs.shared("data/cifar10_calibration.npz"))["x"][:10].astype("f4") + 128
    steps = [[image[None]] for image in images]
    old, new = (
        np.array(oracles.tflm_outputs(m, steps)) for m in (model, decode_nnr(result.data).data)
    )
    assert result.output_bytes < len(model) / 4 and 0 < np.abs(old - new).mean() < 0.01


def test_a_step_that_is_coarse_for_a_tensor_is_pointed_out():
    assert "coarse for tensor 1" in encode_nnr(dense_model(), qp=-12).warnings[1]
    assert len(encode_nnr(dense_model(), qp=-24).warnings) == 1


def test_a_damaged_factoring_never_gives_another_model():
    stream = encode_nnr(dense_model(), low_rank=0.3, displacement=True).data
    file, units = decode_nnr(stream).data, read_stream(stream)[:-1]
    (unit,) = (each for each in units if isinstance(each, Opaque))
    for at, bit in itertools.product(range(len(unit.payload)), (1, 2, 128)):
        payload = bytearray(unit.payload)
        payload[at] ^= bit
        edited = [replace(u, payload=bytes(payload)) if u is unit else u for u in units]
        with suppress(TflpackError):
            assert decode_nnr(seal(write_units(edited), file)).data == file


@pytest.mark.parametrize("name", ["nnr_low_rank_v1.nnr", "nnr_displacement_v1.nnr"])
def test_version_1_of_factoring_still_decodes(name):
    result = decode_nnr(FIXTURES / name)
    assert result.crc32 == dump(FIXTURES / name).model_crc32
    original, decoded = (weights_and_bias(file)[0] for file in (dense_model(), result.data))
    assert np.corrcoef(original.ravel(), decoded.ravel())[0, 1] > 0.6


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"qp": -20, "bits": 3}, "one of them"),
        ({"bits": 0}, "1 to 8"),
        ({"low_rank": 8}, "share"),
        ({"low_rank": float("nan")}, "share"),
        ({"low_rank": 0.001}, "no float32 weights"),
        ({"displacement": True}, "Add --low-rank"),
        ({"low_rank": 0.5, "reshape_mode": 5}, "1 to 4"),
        ({"qp": -120}, "tensor 1: .*larger qp"),
        ({"embed": True}, "for ONNX and NNEF"),
    ],
)
def test_bad_options(options, advice):
    with pytest.raises(TflpackError, match=advice):
        encode_nnr(dense_model(), **options)


def test_the_commands(tmp_path):
    model, stream = tmp_path / "m.tflite", tmp_path / "m.nnr"
    model.write_bytes(dense_model())
    options = ("--low-rank", 0.5, "--displacement", "--qp", -12, "--relative", "--dependent")
    assert "accuracy is unchecked" in run("nnr", "encode", model, "-o", stream, *options).stderr
    units = tflpack_json("nnr", "dump", stream)["units"]
    (fields,) = (unit["fields"] for unit in units if unit["name"] == "factoring")
    assert (fields["rank"], fields["reshape_mode"], fields["displacement"]) == (7, 4, [1, -1])
    integers = needs.ROOT / "examples/gestures_int8.tflite"
    assert "no float32" in run("nnr", "encode", integers, "-o", stream, "--qp", -9, expect=2).stderr
