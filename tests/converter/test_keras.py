"""The `tensorflow` extra. TensorFlow is only ever imported in child processes."""

import json
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import tflpack
from support import needs, oracles
from support.command import tflpack as run
from tflpack.converter.keras import conversion
from tflpack.converter.keras.conversion import convert_to_int8
from tflpack.runtime.samples import encode
from tflpack.schema.reader import read_model

# Keeps these tests on one worker, so that the models are trained once.
pytestmark = pytest.mark.xdist_group("tensorflow")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if find_spec("tensorflow") is None:
        needs.missing("needs `pip install tensorflow-cpu`")
    path = tmp_path_factory.mktemp("keras")
    script = needs.ROOT / "tests/support/keras_child.py"
    done = subprocess.run([sys.executable, "-P", script, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return path


def first_output(file, inputs):
    """Run real-valued inputs on TFLM, and return real values."""
    graph = read_model(file).subgraphs[0]
    assert {tensor.type.name for tensor in graph.inputs + graph.outputs} == {"INT8"}
    steps = zip(*map(encode, inputs, graph.inputs), strict=True)
    stored = np.array([outputs[0][0] for outputs in oracles.tflm_outputs(file, steps)])
    q = graph.outputs[0].quantization
    return (stored - q.zero_point) * q.scale


def test_the_compressibility_loss_trains_a_sparser_network(folder):
    report = json.loads((folder / "report.json").read_text())
    assert report["plain"]["zeros"] < 0.2 and report["plain"]["accuracy"] > 0.85
    for form in ("per_layer", "joint"):
        assert report[form]["zeros"] > 0.75
        assert report[form]["accuracy"] >= report["plain"]["accuracy"] - 0.01
    assert report["ratio"] == pytest.approx(3, rel=1e-4)
    assert report["ternary"] == pytest.approx(16**0.5 * 4 / 3)


@pytest.mark.parametrize("name", ["recurrent.h5", "exported"])
def test_a_converted_model_computes_what_keras_did(folder, name):
    file = (folder / name).with_suffix(".tflite").read_bytes()
    arrays = dict(np.load((folder / name).with_suffix(".npz")))
    expected = arrays.pop("expected")
    assert np.abs(first_output(file, arrays.values()) - expected).max() < 0.03 * np.ptp(expected)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("lambda.h5", "Lambda layer with Python code"),
        ("open.keras", "open shape"),
        ("only.weights.h5", "Save the whole model"),
        ("cut.keras", "cannot load it"),
        ("recurrent.h5", "the model has 2 input"),
    ],
)
def test_what_cannot_be_converted_is_refused(folder, name, reason):
    assert reason in json.loads((folder / "report.json").read_text())[name]


def test_compress_takes_a_model_trained_with_the_regularizer(folder, tmp_path):
    data, output = folder / "sparse.npz", tmp_path / "small.tflite"
    done = run("compress", folder / "sparse.keras", "-o", output, "--data", data, "--json")
    assert json.loads(done.stdout)["tensors"] and "converted to int8 first" in done.stderr
    assert all(line.startswith("warning: ") for line in done.stderr.splitlines())
    assert "not needed" not in done.stderr
    x, y = np.load(data).values()
    assert np.mean(first_output(output.read_bytes(), [x]).argmax(1) == y) > 0.9


def test_explore_takes_a_keras_file(folder):
    result = tflpack.explore(folder / "sparse.keras", data=folder / "sparse.npz", points=2)
    assert result.points[0].accuracy.compressed > 0.9
    assert conversion.CONVERTED_FIRST in result.warnings


def test_code_in_a_model_is_not_loaded(folder, capfd):
    with pytest.raises(tflpack.TflpackError, match="Lambda layer with Python code"):
        convert_to_int8(folder / "lambda.keras", folder / "sparse.npz")
    assert capfd.readouterr() == ("", "")


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    model = tmp_path / "m.keras"
    with pytest.raises(tflpack.TflpackError, match="no such file"):
        convert_to_int8(model, None)
    model.touch()
    with pytest.raises(tflpack.TflpackError, match="Add --data"):
        convert_to_int8(model, None)
    monkeypatch.setattr(conversion, "find_spec", lambda _: None)
    monkeypatch.setitem(sys.modules, "keras", None)
    for call in (
        lambda: convert_to_int8(model, "x.npz"),
        lambda: tflpack.compressibility_regularizer(1),
    ):
        with pytest.raises(tflpack.TflpackError, match=r"pip install 'tflpack\[tensorflow\]'"):
            call()
