"""The commands, specs, profiles and Python that the docs show all run, on the example model."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import tflpack
from support import layers, needs
from support.command import tflpack as run
from tflpack.schema.reader import read_model
from tflpack.schema.spec import read_spec
from tflpack.schema.tensor_types import TensorType
from tflpack.schema.writer import write_model

PAGES = [needs.ROOT / "README.md", *sorted((needs.ROOT / "docs").rglob("*.md"))]
EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"
FIXTURES = needs.ROOT / "tests/fixtures"
# That page needs a trained Keras model. The Keras tests make one, and run the same calls.
RUNNABLE = [page for page in PAGES if page.name != "keras.md"]


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def commands(page):
    lines = "".join(blocks(page, "sh", "console")).replace("\\\n", " ").splitlines()
    split = (line.removeprefix("$ ") for line in lines)
    return [shlex.split(line, comments=True)[1:] for line in split if line.startswith("tflpack ")]


def real(values, tensor):
    q = tensor.quantization
    shape = [-1 if axis == q.axis else 1 for axis in range(len(tensor.shape))]
    return ((values - q.zero_point[0]) * q.scale.reshape(shape)).astype(np.float32)


def float_model():
    graph = read_model(EXAMPLE.read_bytes())
    for tensor in (t for _, _, t in graph.tensors() if t.is_quantized):
        tensor.data = tensor.data and real(tensor.values(), tensor).tobytes()
        tensor.type, tensor.quantization = TensorType.FLOAT32, None
    return write_model(graph)


@pytest.fixture
def folder(tmp_path):
    """A folder with the files that the docs speak of. Some look one level up."""
    here = tmp_path / "here"
    shutil.copytree(needs.ROOT / "examples", here / "examples")
    for path in (here / "model.tflite", here / "kws.tflite", tmp_path / "kws.tflite"):
        shutil.copy(EXAMPLE, path)
    tflpack.compress(EXAMPLE, here / "small.tflite")
    (here / "float.tflite").write_bytes(float_model())
    graph = read_model(EXAMPLE.read_bytes()).subgraphs[0]
    samples = np.load(here / "examples/gestures_samples.npz")
    np.savez(
        here / "samples.npz", x=real(samples["x"][:120], graph.inputs[0]), y=samples["y"][:120]
    )
    (here / "times.csv").write_text("model,operator,total_us\nkws.tflite,CONV_2D,9000\n")
    log = (f"{op.name} took 2000 ticks (2 ms).\n" for op in graph.operators)
    (here / "console.log").write_text("".join(log))
    return here


@pytest.mark.parametrize("page", [p for p in RUNNABLE if commands(p)], ids=lambda p: p.stem)
def test_commands(page, folder):
    if "model.onnx" in page.read_text():
        for name in ("onnx", "nnef"):
            needs.module(name, name)
            tflpack.decode_nnr(FIXTURES / f"nnr_{name}_v1.nnr", folder / f"model.{name}")
    if "pruned.tflite" in page.read_text():
        rng = np.random.default_rng(0)
        weights = layers.few_values(rng, np.int8, (64, 128), 4) * (rng.random((64, 128)) < 0.1)
        (folder / "pruned.tflite").write_bytes(write_model(layers.dense_chain([weights])))
    for arguments in commands(page):
        run(*arguments, cwd=folder)


@pytest.mark.parametrize("page", [p for p in RUNNABLE if blocks(p, "python")], ids=lambda p: p.stem)
def test_python(page, folder):
    start = "import numpy; sample = numpy.load('samples.npz')['x'][0]\n"
    program = start + "".join(blocks(page, "python"))
    subprocess.run([sys.executable, "-c", program], cwd=folder, check=True)


def test_specs_and_profiles(tmp_path):
    (example,) = blocks(needs.ROOT / "docs/commands.md", "yaml")
    assert tflpack.compress(EXAMPLE, spec=example.encode()).tensors[0].pieces == 4
    for page in PAGES:
        for text in blocks(page, "yaml"):
            assert read_spec(text.encode()).entries, page
        for text in blocks(page, "toml"):
            (tmp_path / "board.toml").write_text(text)
            result = tflpack.estimate(EXAMPLE, target=tmp_path / "board.toml")
            assert result.clock_mhz == tomllib.loads(text)["clock_mhz"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
        assert not anchor or anchor in slugs, f"{path}#{anchor}"
