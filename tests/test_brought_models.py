"""The kinds of model that people bring, from TensorFlow's converter, through every command."""

import numpy as np
import pytest

import tflpack
from support import graphs, needs, oracles
from support.command import tflpack as run
from tflpack.runtime.run import run as run_data
from tflpack.schema.reader import read_model

FOLDER = needs.ROOT / "tests/fixtures/brought"
REFUSED_BY_TFLM = {
    "densify": "EXPERIMENTAL_SPARSITY",
    "dynamic_range": "hybrid",
    "float16_weights": "FLOAT16",
}
NAMES = sorted(path.stem for path in FOLDER.glob("*.tflite"))


def on_litert(data, inputs):
    interpreter = oracles.litert(data)
    for details, values in zip(interpreter.get_input_details(), inputs, strict=True):
        interpreter.set_tensor(details["index"], values)
    interpreter.invoke()
    return [interpreter.get_tensor(each["index"]) for each in interpreter.get_output_details()]


@pytest.mark.parametrize("name", NAMES)
def test_it_comes_back_the_same_in_litert(name):
    original = (FOLDER / f"{name}.tflite").read_bytes()
    restored = tflpack.decompress(tflpack.compress(original, smallest=True).data).data
    (inputs,) = graphs.random_steps(read_model(original), 1)
    np.testing.assert_equal(on_litert(restored, inputs), on_litert(original, inputs))
    before, after = (oracles.litert(data).get_signature_list() for data in (original, restored))
    assert after == before


@pytest.mark.parametrize("name", [name for name in NAMES if name not in REFUSED_BY_TFLM])
def test_it_shrinks_and_runs(tmp_path, name):
    # TFLM does not look for buffers outside the flatbuffer, so those have to come inside first.
    given = (FOLDER / f"{name}.tflite").read_bytes()
    original = tflpack.decompress(given).data if name == "outside_buffers" else given
    result = tflpack.compress(given, smallest=True)
    assert result.tensors and result.output_bytes < 0.6 * len(given)
    steps = graphs.random_steps(read_model(original), 12)
    expected = oracles.tflm_outputs(original, steps)
    arena = tflpack.estimate(result.data, target="x86-64").arena.required_bytes
    for data in (result.data, tflpack.compress(given).data):
        np.testing.assert_equal(oracles.tflm_outputs(data, steps, arena_size=arena), expected)

    data = tmp_path / "data.npz"
    np.savez(data, **{f"x{at}": values for at, values in enumerate(zip(*steps, strict=True))})
    run_data(result.data, data, tmp_path / "out.npz", lambda *_: None)
    emulated = np.load(tmp_path / "out.npz")["output0"]
    wanted = np.array([outputs[0] for outputs in expected]).reshape(emulated.shape)
    np.testing.assert_allclose(emulated, wanted, atol=1e-5)
    assert tflpack.compress(given, bits=2, data=data).accuracy.samples == 3
    assert "TFLM_DECODE" in tflpack.export(result.data, tmp_path / "firmware").operators


@pytest.mark.parametrize(("name", "cause"), REFUSED_BY_TFLM.items())
def test_what_tflm_refuses_is_named_by_every_command(tmp_path, name, cause):
    path = FOLDER / f"{name}.tflite"
    assert any(cause in warning for warning in tflpack.compress(path).warnings)
    assert any(cause in problem for problem in tflpack.verify(path).problems)
    with pytest.raises(tflpack.TflpackError, match=cause):
        tflpack.export(path, tmp_path / "firmware")


def test_verify_says_that_tflm_cannot_read_outside_buffers():
    (problem, *_) = tflpack.verify(FOLDER / "outside_buffers.tflite").problems
    assert "after the flatbuffer" in problem


@pytest.mark.parametrize(
    ("command", "content", "cause"),
    [
        (["compress", "-o", "out"], b"", "empty"),
        (["decompress", "-o", "out"], b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (["inspect"], b"\x08\x08\x12\x07pytorch", "ONNX"),
        (["estimate"], (FOLDER / "no_bias.tflite").read_bytes()[:2000], "cut short"),
        (["verify"], b"", "empty"),
        (["explore"], b"\x08\x08\x12\x07pytorch", "ONNX"),
        (["export", "-o", "out"], b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_wrong_file_is_named_for_what_it_is(tmp_path, command, content, cause):
    (tmp_path / "model.tflite").write_bytes(content)
    assert cause in run(*command, "model.tflite", expect=2, cwd=tmp_path).stderr
    assert not (tmp_path / "out").exists()
