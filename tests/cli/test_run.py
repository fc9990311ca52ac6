"""`tflpack run`."""

import os
import pty
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from support import emulation, graphs, needs, oracles
from support.command import tflpack, tflpack_json
from tflpack.schema.writer import write_model

VISION = needs.ROOT / "tests/fixtures/converted/vision_int8.tflite"


@pytest.fixture
def images(tmp_path):
    samples = np.random.default_rng(0).integers(-128, 128, (9, 12, 12, 3), np.int8)
    np.save(tmp_path / "x.npy", samples)
    return tmp_path / "x.npy"


def test_outputs_are_tflms_and_the_file_is_reproducible(tmp_path, images):
    assert tflpack_json("run", VISION, "--data", images, "-o", tmp_path / "a.npz") == {"samples": 9}
    assert "9 samples" in tflpack("run", VISION, "--data", images, "-o", tmp_path / "b.npz").stdout
    assert (tmp_path / "a.npz").read_bytes() == (tmp_path / "b.npz").read_bytes()
    real = oracles.tflm_outputs(VISION.read_bytes(), [[x[None]] for x in np.load(images)])
    written = dict(np.load(tmp_path / "a.npz"))
    assert {name: rows.shape for name, rows in written.items()} == {
        "output0": (9, 5),
        "output1": (9, 5),
    }
    emulation.assert_same(written.values(), emulation.stacked(real))


def test_accuracy_is_that_of_the_written_outputs(tmp_path):
    model, data = needs.shared("models/kws_dscnn_int8.tflite"), needs.shared("data/kws_test.npz")
    report = tflpack_json("run", model, "--data", data, "-o", tmp_path / "out.npz")
    hits = np.load(tmp_path / "out.npz")["output0"].argmax(1) == np.load(data)["y"]
    assert report == {"samples": 700, "correct": hits.sum(), "accuracy": hits.mean()}
    assert round(report["accuracy"], 3) == 0.893


def test_a_failure_leaves_the_old_output_and_no_draft(tmp_path, images):
    np.save(images, np.full((2, 12, 12, 3), np.nan))
    (tmp_path / "out.npz").write_bytes(b"old")
    done = tflpack("run", VISION, "--data", images, "-o", tmp_path / "out.npz", expect=2)
    assert "NaN" in done.stderr
    assert (tmp_path / "out.npz").read_bytes() == b"old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.npz", "x.npy"]


@pytest.mark.parametrize(("name", "message"), [("x.npy", "twice"), ("no/out.npz", "cannot write")])
def test_an_unsuitable_output_is_refused(tmp_path, images, name, message):
    assert (
        message in tflpack("run", VISION, "--data", images, "-o", tmp_path / name, expect=2).stderr
    )


def test_a_terminal_gets_a_progress_bar(images):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "tflpack", "run", VISION, "--data", images]
    subprocess.run(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"100%" in os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory_stays_far_below_the_size_of_the_data_and_the_outputs(tmp_path):
    source, copy = (graphs.activation([1, 1 << 16], np.int8) for _ in range(2))
    model = graphs.model([graphs.operator("RESHAPE", [source], [copy])], [source], [copy])
    (tmp_path / "copy.tflite").write_bytes(write_model(model))
    with (
        zipfile.ZipFile(tmp_path / "x.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("x.npy", "w") as member,
    ):
        np.save(member, np.broadcast_to(np.int8(3), (2400, 1 << 16)))  # 150 MiB.
    script = (
        "import atexit; from tflpack.cli.main import main\n"
        "atexit.register(lambda: print(open('/proc/self/status').read())); main()"
    )
    command = [sys.executable, "-c", script, "run", "copy.tflite", "--data", "x.npz", "-o", "y.npz"]
    status = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert int(status.split("VmHWM:")[1].split()[0]) < 120 << 10
    assert (tmp_path / "y.npz").stat().st_size > 150 << 20
    (tmp_path / "y.npz").unlink()
