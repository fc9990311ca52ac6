"""What each Python fuzzer starts from and feeds. Only TflpackError may come out of a `feed`."""

import io
import tempfile
import zlib
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import tflpack
from support import kernel_zoo, layer_cases, layers, movement_cases, needs
from support.convolutions import convolution
from support.drawing import Draw
from tflpack.cli.output import print_json
from tflpack.converter.codecs import CODECS
from tflpack.converter.nnr import checksum
from tflpack.converter.nnr.dump import dump
from tflpack.runtime.run import run
from tflpack.schema.reader import read_model
from tflpack.schema.tensor_types import TensorType
from tflpack.schema.writer import write_model
from tflpack.targets.checks import wheel

from .mutations import overwrite, rebuild, reword

FIXTURES = needs.ROOT / "tests" / "fixtures"
ORIGINAL = FIXTURES / "released_v1" / "original.tflite"
TARGETS = ("generic32", "esp32", "esp32-s3", "cortex-m4", "cortex-m55", "hifi5", "vision-p6")


@dataclass(frozen=True)
class Parser:
    seeds: Callable[[], list[bytes]]
    feed: Callable[[bytes], object]
    mutations: tuple[Callable, ...] = ()  # Beside libFuzzer's own.

    def some_seeds(self):
        seeds = self.seeds()
        return seeds[:: len(seeds) // 40 + 1]


def fixtures(pattern):
    return [path.read_bytes() for path in sorted(FIXTURES.rglob(pattern))]


@cache
def _scratch():
    folder = tempfile.TemporaryDirectory(prefix="tflpack-fuzz-")
    Path(folder.name, "m.tflite").write_bytes(_one_layer())
    return folder


def _saved(name, data):
    path = Path(_scratch().name, name)
    path.write_bytes(data)
    return path


@cache
def _one_layer():
    return write_model(layers.single(convolution((4, 4, 8), 8, (3, 3), 1, False)))


@cache
def _models():
    models = [_one_layer(), *(each for each in fixtures("*.tflite") if len(each) < 10_000)]
    for case in (layer_cases.CASES | movement_cases.CASES).values():
        models += [write_model(case(Draw(dtype, 0))) for dtype in ("int8", "float32")]
    models += [write_model(each) for _, each in kernel_zoo.models()]
    for codec in CODECS:
        with suppress(tflpack.TflpackError):
            models.append(tflpack.compress(ORIGINAL, codec=codec).data)
    return models


def _export(model, target):
    with tempfile.TemporaryDirectory(dir=_scratch().name) as folder:
        return tflpack.export(model, folder, target=target)


def _as_json(result):
    with redirect_stdout(io.StringIO()):
        print_json(result)


def _feed_model(data):
    """One command for each input, chosen by its bytes, so that a finding can be replayed."""
    model, choice = tflpack.load(data), zlib.crc32(data)
    target = TARGETS[(choice >> 16) % len(TARGETS)]
    commands = (
        lambda: tflpack.inspect(model),
        lambda: tflpack.compress(model),
        lambda: tflpack.compress(model, target=target, runtime="tflpack"),
        lambda: tflpack.decompress(model),
        lambda: tflpack.verify(model),
        lambda: tflpack.verify(model, original=model),
        lambda: tflpack.estimate(model, target=target),
        lambda: tflpack.decode_nnr(tflpack.encode_nnr(model).data),
        lambda: tflpack.Interpreter(model).invoke(),
        lambda: _export(model, target),
    )
    with mock.patch.object(wheel, "find_spec", lambda _: None):
        result = commands[choice % len(commands)]()
    _as_json(result)


def _streams():
    options = ({}, {"aggregate": True}, {"max_unit_bytes": 64})
    return [*fixtures("*.nnr"), *(tflpack.encode_nnr(_one_layer(), **o).data for o in options)]


def _feed_stream(data):
    # No mutation would get past the checksum, but a file from a faulty encoder does.
    with mock.patch.object(checksum, "_expected", lambda *_: None):
        (dump if zlib.crc32(data) % 4 == 0 else tflpack.decode_nnr)(data)


def _specs():
    entries = [
        "binning: {rank: 3, bits: 4}, split: 2, compression: auto",
        "binning: {sparsity: 0.8, bits: 2}, compression: cser",
        "binning: {step: 3.5}, compression: [rans: {one_model: }]",
        "binning: {rank: 4, step: 6, single_scale: true}, compression: huffman",
        "compression: [rans-fragments: {fragment_length: 64}]",
        "compression: [cabac: {unary_length: 4}]",
        "compression: [apc: {filters: 32, inputs: 3, first_layer: 2, learning_rate: 4}]",
        "binning: {qp: -20, qp_density: 2, dependent: true}, compression: cabac",
    ]
    own = [f"tensors:\n- {{tensor: 4, {entry}}}\n".encode() for entry in entries]
    return [*fixtures("*.yaml"), *own]


@cache
def as_floats(data):
    graph = read_model(data)
    for _, _, tensor in graph.tensors():
        tensor.data = tensor.data and (tensor.values() / 100).astype(np.float32).tobytes()
        tensor.type, tensor.quantization = TensorType.FLOAT32, None
    return write_model(graph)


def _feed_spec(data):
    is_float = b"qp" in data or zlib.crc32(data) % 8 == 0
    model = as_floats(ORIGINAL.read_bytes()) if is_float else ORIGINAL
    _as_json(tflpack.compress(model, spec=data))


def _profiles():
    short = b'base = "esp32"\nclock_mhz = 80\n[memory]\nflash_bytes_per_cycle = 0.5\n'
    return [short, *fixtures("*.toml")]


def _feed_profile(data):
    _as_json(tflpack.estimate(_one_layer(), target=_saved("p.toml", data)))


_TIMES = [
    b"model,operator,total_us\nm.tflite,CONV_2D,12345.5\n",
    b'Model;Operator;total_ms;energy_uj\r\n"m.tflite";total;1,5;20\r\n',
    b"CONV_2D took 1200 ticks (12 ms).\n",
    b'"Event","Tag","Ticks"\n0,CONV_2D,1200\n',
]


def _feed_times(data):
    log = {"models": [_saved("m.tflite", _one_layer())], "ticks_per_second": 1e5}
    _as_json(tflpack.calibrate(_saved("t.csv", data), **(log if b"icks" in data else {})))


def _samples():
    x = np.arange(256).astype(np.int8).reshape(2, 4, 4, 8)
    files = [io.BytesIO() for _ in range(4)]
    np.save(files[0], x)
    np.save(files[1], np.asfortranarray(x, np.float32))
    np.savez(files[2], x=x, y=np.arange(2))
    np.savez_compressed(files[3], x0=x)
    return [file.getvalue() for file in files]


def _feed_samples(data):
    run(_one_layer(), _saved("x.npz", data), None, lambda *_: None)


PARSERS = {
    "model": Parser(_models, _feed_model, (rebuild, rebuild, rebuild, overwrite)),
    "spec": Parser(_specs, _feed_spec, (reword,)),
    "nnr": Parser(_streams, _feed_stream, (overwrite,)),
    "profile": Parser(_profiles, _feed_profile, (reword,)),
    "times": Parser(lambda: _TIMES, _feed_times, (reword,)),
    "samples": Parser(_samples, _feed_samples, (overwrite,)),
}
