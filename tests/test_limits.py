"""A small file that claims too much, or an input with no end, is refused by every command."""

import io
import os
import re
import resource
import struct
import threading
import zipfile
import zlib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import tflpack
from support import needs
from support.command import tflpack as command
from support.graphs import activation, constant, model, operator
from tflpack.converter.nnr.factoring import Factoring
from tflpack.converter.nnr.tensors import TensorDecoder
from tflpack.runtime.datasets import Dataset
from tflpack.schema import limits
from tflpack.schema.flat_reader import read_root
from tflpack.schema.flat_writer import write_root
from tflpack.schema.graph import Operator
from tflpack.schema.layouts import Record
from tflpack.schema.nnr.units import Start, StorageFormat, Topology
from tflpack.schema.nnr.writer import write_units
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

EXAMPLE = needs.ROOT / "examples/gestures_int8.tflite"
MIB = 1 << 20
FUNCTIONS = "compress decompress inspect verify estimate explore encode_nnr Interpreter"


def relus(shape, count=1):
    tensors = [activation(shape, np.int8, 0.5) for _ in range(count + 1)]
    layers = [operator("RELU", [a], [b]) for a, b in pairwise(tensors)]
    return write_model(model(layers, tensors[:1], tensors[-1:]))


def decodes(shape, count=1):
    """Tensors that all come from one short stream."""
    parts = [constant(np.zeros(size, np.uint8)) for size in (8, 20)]
    outputs = [activation(shape, np.int8) for _ in range(count)]
    layers = [Operator("CUSTOM", list(parts), [t], custom_code="TFLM_DECODE") for t in outputs]
    return write_model(model(layers, [], outputs))


def constants(shape, count=1):
    tensor = replace(constant(np.zeros(MIB, np.int8)), shape=shape)
    return write_model(model([], [], [replace(tensor) for _ in range(count)]))


CLAIMS = {
    "an activation": (lambda: relus((1, 1 << 15, 1 << 15)), limits.ACTIVATION),
    "an empty activation": (lambda: relus((0, *[2**31 - 1] * 3)), limits.ACTIVATION),
    "a negative activation": (lambda: relus((-1, 2**31 - 1)), limits.ACTIVATION),
    "many activations": (lambda: relus((60, MIB), 20), limits.ACTIVATIONS),
    "many axes": (lambda: relus((1,) * 70), limits.AXES),
    "a constant": (lambda: constants((MIB, MIB)), limits.CONSTANTS),
    "one buffer for many constants": (lambda: constants((MIB,), 300), limits.CONSTANTS),
    "a decoded tensor": (lambda: decodes((900, MIB)), limits.CONSTANTS),
    "one stream for many tensors": (lambda: decodes((50, MIB), 100), limits.CONSTANTS),
}


def refused(limit):
    return pytest.raises(tflpack.TflpackError, match=re.escape(f"{limit.most:,} {limit.what}"))


@pytest.mark.parametrize("claim", CLAIMS)
def test_a_claim_is_refused_by_every_function(tmp_path, claim):
    make, limit = CLAIMS[claim]
    data = make()
    for name in FUNCTIONS.split():
        with refused(limit):
            getattr(tflpack, name)(data)
    with refused(limit):
        tflpack.export(data, tmp_path)


def test_a_model_at_the_limit_is_read():
    assert tflpack.estimate(relus((64, MIB))).arena.used_bytes > 128 * MIB


def test_a_huge_window_on_a_small_image():
    source, output = (activation((1, 4, 4, 1), np.int8, 0.5) for _ in range(2))
    options = {"stride_w": 1, "stride_h": 1, "filter_width": 11_000, "filter_height": 11_000}
    pool = operator("MAX_POOL_2D", [source], [output], "Pool2DOptions", **options)
    with refused(limits.PADDING):
        tflpack.Interpreter(write_model(model([pool], [source], [output])))


def test_many_buffers_that_name_the_same_bytes_outside_the_flatbuffer():
    root = read_root(constants((MIB,)), "Model")
    buffers = [*root["buffers"], *(Record("Buffer", {"offset": 2, "size": MIB}),) * 5000]
    data = write_root(Record("Model", {**root.fields, "buffers": buffers}), b"TFL3")
    with refused(limits.CONSTANTS):
        read_model(data)


def test_a_list_of_a_million_tables():
    subgraphs = struct.pack("<5H2xiII", 10, 8, 0, 0, 4, 12, 4, MIB) + bytes(4 * MIB)
    with refused(limits.ENTRIES):
        tflpack.load(struct.pack("<I", 20) + b"TFL3" + subgraphs)


@pytest.mark.parametrize(
    "line",
    [
        "compress /dev/zero -o out",
        "verify /dev/zero",
        "nnr decode /dev/zero -o out",
        "calibrate /dev/zero -o out",
        "compress MODEL -o out --spec /dev/zero",
        "estimate MODEL --target /dev/zero",
        "run MODEL --data /dev/zero",
        "verify claim.tflite",
    ],
)
def test_commands_refuse_under_a_memory_cap(tmp_path, line):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    (tmp_path / "claim.tflite").write_bytes(decodes((200, MIB), 40))
    arguments = [EXAMPLE if word == "MODEL" else word for word in line.split()]
    done = command(*arguments, expect=2, cwd=tmp_path, preexec_fn=cap, timeout=120)
    assert re.search("the limit is|plain file", done.stderr)


def test_a_pipe_is_read_once(tmp_path):
    """verify tells a faulty model from another kind of file, and a second open would block."""
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[b"no model"], daemon=True).start()
    assert "TFL3" in command("verify", pipe, expect=2, timeout=60).stderr


def test_a_unit_that_inflates_without_end(monkeypatch):
    monkeypatch.setattr(limits, "MODEL_FILE", replace(limits.MODEL_FILE, most=MIB))
    unit = Topology(StorageFormat.ONNX, True, payload=zlib.compress(bytes(MIB + 1)) + b"\0")
    with refused(limits.MODEL_FILE):
        tflpack.decode_nnr(write_units([Start(), unit]))


def test_thin_factors_of_a_huge_matrix():
    shape = (60_000, 60_000)
    with refused(limits.CONSTANTS):
        TensorDecoder([Factoring(shape, False, 4, 1, False).unit("w")]).values("w", shape)


def test_profiles_that_nest_or_chain_too_deeply(tmp_path):
    (tmp_path / "keys.toml").write_text("a." * 30_000 + "a = 1")
    for link in range(400):
        (tmp_path / f"{link}.toml").write_text(f'base = "{link + 1}.toml"')
    for name in ("keys.toml", "0.toml"):
        with refused(limits.NESTING):
            tflpack.estimate(EXAMPLE, target=tmp_path / name)


@pytest.mark.parametrize(
    ("shape", "message"), [((2, 2**40), "the limit is"), ((2**40, 2), "do not fill")]
)
def test_labels_that_claim_more_than_they_hold(tmp_path, shape, message):
    np.savez(path := tmp_path / "data.npz", x=np.zeros((2, 3), np.int8))
    header = {"descr": "|i1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(labels := io.BytesIO(), header)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("y.npy", labels.getvalue())
    with pytest.raises(tflpack.TflpackError, match=message):
        Dataset(path, [activation((3,), np.int8)])


def test_a_c_array_longer_than_one_chunk():
    data = constants((MIB,))
    assert tflpack.load(", ".join(map(str, data)).encode()).data == data


def test_the_manual_states_every_limit():
    page = (needs.ROOT / "docs/limits.md").read_text().lower()
    for limit in (each for each in vars(limits).values() if isinstance(each, limits.Limit)):
        assert f"| {limit.what.lower()} | {limit.most:,} " in page
