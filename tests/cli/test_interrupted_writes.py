"""A kill or a full disk in mid-write leaves the old output whole, in every command that writes.

The kernel's limit on file size stands in for both. A write beyond it fails as on a full disk, or,
if SIGXFSZ is not ignored, kills the process on the spot.
"""

import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import tflpack
from support import needs

ORIGINAL = needs.ROOT / "tests/fixtures/released_v1/original.tflite"
ROOM = 200
CRAMPED = f"""
import resource, signal, sys
from tflpack.cli.main import main
sys.dont_write_bytecode = True
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv.pop(1)))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({ROOM}, {ROOM}))
main()
"""
COMMANDS = [
    "compress m.tflite -o old --save-spec old.yaml",
    "decompress m.tflite -o old",
    "run m.tflite --data x.npy -o old",
    "estimate m.tflite --html old",
    "calibrate times.csv -o old",
    "nnr encode m.tflite -o old",
    "nnr decode m.nnr -o old",
    "export m.tflite -o firmware --name m",
    "explore m.tflite --data x.npy --points 2 -o .",
]


@pytest.fixture
def folder(tmp_path):
    shutil.copy(ORIGINAL, tmp_path / "m.tflite")
    tflpack.encode_nnr(ORIGINAL, tmp_path / "m.nnr")
    tflpack.export(ORIGINAL.with_name("decode.tflite"), tmp_path / "firmware", name="m")
    shape = tflpack.load(ORIGINAL)._graph.subgraphs[0].inputs[0].shape
    np.save(tmp_path / "x.npy", np.random.default_rng(0).integers(-99, 99, (40, *shape), np.int8))
    (tmp_path / "times.csv").write_text("model,operator,total_us\nm.tflite,total,900\n")
    for name in ("old", "old.yaml", "frontier.svg"):
        (tmp_path / name).write_bytes(b"old")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def cramped(folder, handler, line):
    arguments = [sys.executable, "-c", CRAMPED, handler, *line.split()]
    return subprocess.run(arguments, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("line", COMMANDS)
def test_the_old_output_stays_whole(folder, line):
    before = contents(folder)
    full = cramped(folder, "SIG_IGN", line)
    assert full.returncode == 2 and "error: cannot write" in full.stderr, full.stderr
    assert contents(folder) == before

    assert cramped(folder, "SIG_DFL", line).returncode == -signal.SIGXFSZ
    left = contents(folder)
    assert {p: data for p, data in left.items() if not p.match(".tflpack-*.tmp")} == before


def test_a_full_temporary_folder_only_keeps_the_real_interpreter_from_running(folder):
    needs.module("tflite_micro", "tflite-micro")
    done = cramped(folder, "SIG_IGN", "verify m.tflite")
    assert done.returncode == 0 and "interpreter was not run" in done.stderr, done.stderr


def test_a_report_that_cannot_be_printed_is_an_error(folder):
    with (folder / "report").open("w") as report:
        arguments = [sys.executable, "-c", CRAMPED, "SIG_IGN", "inspect", "m.tflite", "--json"]
        done = subprocess.run(arguments, cwd=folder, stdout=report, stderr=subprocess.PIPE)
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1, done.stderr
