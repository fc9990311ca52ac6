import shutil
import subprocess
import sys

import numpy as np
import pytest

import tflpack
from support import layers, needs
from support.command import tflpack as run
from support.command import tflpack_json
from tflpack.schema.writer import write_model

EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"


def test_compress_inspect_and_decompress(tmp_path):
    small, plan = tmp_path / "small.tflite", tmp_path / "plan.yaml"
    report = tflpack_json("compress", EXAMPLE, "-o", small, "--smallest", "--save-spec", plan)
    assert (report["input_bytes"], report["output_bytes"]) == (
        EXAMPLE.stat().st_size,
        small.stat().st_size,
    )
    keys = {"subgraph", "tensor", "codec", "original_bytes", "stored_bytes"}
    assert keys <= report["tensors"][0].keys()
    assert small.read_bytes() == tflpack.compress(EXAMPLE, smallest=True).data

    again = tmp_path / "again.tflite"
    text = run("compress", "--input", EXAMPLE, f"--output={again}", "--spec", plan).stdout
    assert again.read_bytes() == small.read_bytes()
    assert f"{report['input_bytes']:,}" in text and f"{report['output_bytes']:,}" in text

    inspection = tflpack_json("inspect", small)
    assert sum(inspection["bytes_by_category"].values()) == report["output_bytes"]
    plain = tflpack_json("decompress", small, "-o", tmp_path / "plain.tflite")
    assert plain["decoded_tensors"] == len(report["tensors"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.tflite", "-o", "out"], "cannot read missing.tflite"),
        (["out", "-o", "other"], "not a .tflite model"),
        (["model", "-o", "./model"], "given twice"),
        (["model", "-o", "out", "--save-spec", "no/folder/plan"], "cannot write no/folder/plan"),
        (["model", "-o", "."], "cannot write"),
        (["model", "-o", "out", "--codec", "hufman"], "Did you mean 'huffman'"),
        (["model", "-o", "out", "--spec", "model"], "YAML"),
        (["-o", "out"], "name one model"),
        (["model"], "--output"),
    ],
)
def test_bad_usage_exits_2_and_changes_nothing(tmp_path, arguments, message):
    shutil.copy(EXAMPLE, tmp_path / "model")
    (tmp_path / "out").write_bytes(b"old")
    done = run("compress", *arguments, expect=2, cwd=tmp_path)
    assert message in done.stderr and not done.stdout
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert files == {"model": EXAMPLE.read_bytes(), "out": b"old"}


def test_names_cannot_control_the_terminal(tmp_path):
    graph = layers.echo(np.zeros((40, 40), np.int8))
    graph.subgraphs[0].tensors[1].name = "\x1b[2J[bold]\n\udcff"
    (tmp_path / "model").write_bytes(write_model(graph))
    assert r"\x1b[2J[bold]\n\udcff" in run("inspect", tmp_path / "model").stdout


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "tflpack", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compress" in done.stdout
    assert "numpy" not in done.stderr


def test_every_public_name_exists():
    assert all(callable(getattr(tflpack, name)) for name in tflpack.__all__)
