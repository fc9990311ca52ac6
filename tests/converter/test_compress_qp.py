"""NNR's quantizers through `compress`, and what the other commands make of the result."""

import numpy as np
import pytest

import tflpack
from support import graphs, needs, oracles
from support.command import tflpack_json
from tflpack.converter.lossy.quantizers import onto_grid
from tflpack.runtime.expand import expand
from tflpack.schema.nnr.quantizer import Quantizer
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

FIXTURE = needs.ROOT / "tests/fixtures/cabac_float_v1.tflite"
RNG = np.random.RandomState(0)
DEPTHWISE = RNG.normal(0, 0.3, (1, 5, 5, 24)).astype(np.float32)
DENSE = RNG.normal(0, 0.1, (32, 96)).astype(np.float32)
# Neighbouring inputs are alike, as in real signals, which is what error feedback uses.
SAMPLES = (RNG.normal(0, 1, (300, 1, 1, 1)) + RNG.normal(0, 0.2, (300, 6, 6, 24))).astype("f4")


def float_model():
    shapes = (1, 6, 6, 24), (1, 2, 2, 24), (1, 32)
    x, hidden, y = (graphs.activation(shape, np.float32) for shape in shapes)
    first, second = (
        [graphs.constant(weights, name="weights"), graphs.constant(np.full(size, 0.1, np.float32))]
        for weights, size in ((DEPTHWISE, 24), (DENSE, 32))
    )
    window = {"padding": 1, "stride_w": 1, "stride_h": 1, "depth_multiplier": 1}
    operators = [
        graphs.operator(
            "DEPTHWISE_CONV_2D", [x, *first], [hidden], "DepthwiseConv2DOptions", **window
        ),
        graphs.operator("FULLY_CONNECTED", [hidden, *second], [y], "FullyConnectedOptions"),
    ]
    return write_model(graphs.model(operators, [x], [y]))


def weights_of(file):
    operators = expand(read_model(file)).model.subgraphs[0].operators
    return [operator.inputs[1].values() for operator in operators]


def on_tflm(file):
    steps = [[sample[None]] for sample in SAMPLES[:50]]
    return np.array(oracles.tflm_outputs(tflpack.decompress(file).data, steps))


@pytest.mark.parametrize("quantizer", [Quantizer(-36), Quantizer(-45, 3, True, True)])
def test_weights_are_the_quantizers_and_a_saved_spec_gives_them_again(quantizer):
    switches = {"dependent": quantizer.dependent, "relative": quantizer.relative}
    options = {"qp": quantizer.qp, "qp_density": quantizer.density, **switches}
    result = tflpack.compress(float_model(), smallest=True, **options)
    assert [t.codec for t in result.tensors if t.binned] == ["cabac"] * 2
    assert result.runtime == "tflpack" and not result.lossless
    for new, old in zip(weights_of(result.data), (DEPTHWISE, DENSE), strict=True):
        assert new.tobytes() == onto_grid(old, quantizer).tobytes()
    assert tflpack.compress(float_model(), spec=result.spec.encode()).data == result.data


def test_a_spec_can_ask_for_it():
    spec = b"tensors: [{pattern: weights, binning: {qp: -36, dependent: true}, compression: auto}]"
    result = tflpack.compress(float_model(), spec=spec)
    assert result.runtime == "tflpack"
    assert np.array_equal(weights_of(result.data)[1], onto_grid(DENSE, Quantizer(-36, 2, True)))
    with pytest.raises(tflpack.TflpackError, match=r"line 1.*-128 to 127"):
        tflpack.compress(float_model(), spec=spec.replace(b"-36", b"-300"))
    integers = needs.ROOT / "examples/gestures_int8.tflite"
    with pytest.raises(tflpack.TflpackError, match="float32 weights only"):
        tflpack.compress(integers, spec=spec.replace(b"weights", b"'*'"))
    with pytest.raises(tflpack.TflpackError, match="no float32 weights"):
        tflpack.compress(integers, qp=-20)


def test_data_lowers_the_error_and_coarse_steps_run_on_stock_tflm(tmp_path):
    np.save(data := tmp_path / "x.npy", SAMPLES)
    options = {"qp": -16, "runtime": "stock", "smallest": True}
    blind, fitted = (tflpack.compress(float_model(), data=d, **options) for d in (None, data))
    errors = [np.std(on_tflm(each.data) - on_tflm(float_model())) for each in (blind, fitted)]
    assert errors[1] < 0.5 * errors[0] and fitted.runtime == "stock" and fitted.container
    assert not any((weights % (1 / 16)).any() for weights in weights_of(fitted.data))


def test_the_other_commands_take_it(tmp_path):
    original, small = tmp_path / "float.tflite", tmp_path / "small.tflite"
    original.write_bytes(float_model())
    options = ("--qp", -24, "--relative", "--dependent", "--qp-density", 2, "--codec", "cabac")
    report = tflpack_json("compress", original, "-o", small, *options)
    assert report["output_bytes"] < report["input_bytes"] / 2
    assert tflpack.verify(small, original=original).ok
    assert tflpack.estimate(small, target="esp32").decode_ms > 0
    tflpack.export(small, tmp_path / "firmware")
    assert list((tmp_path / "firmware").rglob("tflpack_cabac_float.h"))
    interpreter = tflpack.Interpreter(small)
    interpreter.set_input(SAMPLES[:1], 0)
    interpreter.invoke()
    assert np.allclose(interpreter.get_output(0), on_tflm(small)[0, 0], atol=1e-4)


def test_version_1_of_float_cabac_still_decodes():
    for new, old in zip(weights_of(FIXTURE.read_bytes()), (DEPTHWISE, DENSE), strict=True):
        assert new.tobytes() == onto_grid(old, Quantizer(-22, dependent=True)).tobytes()
