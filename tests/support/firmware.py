"""Building and running exported firmware on the host, against mock_tflm.h."""

import os
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np

from support import layers, needs
from support.graphs import model
from tflpack.converter.codecs import encode
from tflpack.converter.codecs.weights import Weights
from tflpack.schema.containers import place
from tflpack.schema.encoding import channels_of
from tflpack.schema.spec import Method
from tflpack.schema.writer import write_model
from tflpack.targets.checks.file_layout import buffer_positions

_STRICT = ["-Wall", "-Wextra", "-Wshadow", "-Wpedantic", "-Werror"]
_SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_MOCKED = ("kernels/kernel_util", "micro_context", "micro_mutable_op_resolver", "micro_interpreter")
_compiled = {}


def run(*command, expect=0, **options):
    # The mock frees nothing.
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == expect, done.stdout[-2000:] + done.stderr
    return done


def mock_headers(folder):
    """Lay the mock out under TFLM's header names, and return the include folder."""
    for name in _MOCKED:
        path = folder / f"mock/tensorflow/lite/micro/{name}.h"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f'#include "{Path(__file__).with_name("mock_tflm.h")}"\n')
    return folder / "mock"


def build(work, exports, main, *flags):
    """Link `main` with every source of the exports; with only their C if it is C itself."""
    compiler = needs.program("g++", "build-essential")
    patterns = ["*.c"] if main.suffix == ".c" else ["*.c", "*.cc"]
    sources = [path for folder in exports for each in patterns for path in folder.glob(each)]
    includes = [f"-I{folder}" for folder in (*exports, mock_headers(work))]
    objects = []
    for index, source in enumerate([*sources, main]):
        language = ["-xc", "-std=c99"] if source.suffix == ".c" else ["-std=c++11"]
        objects.append(work / f"{index}.o")
        options = [*language, *_STRICT, *_SANITIZE, *includes, *flags]
        # Most tests build the same library, which includes no generated header.
        key = (source.read_text(), *flags) if source.name.startswith("tflpack_") else objects[-1]
        if key not in _compiled:
            run(compiler, *options, "-c", source, "-o", objects[-1])
            _compiled[key] = objects[-1].read_bytes()
        objects[-1].write_bytes(_compiled[key])
    run(compiler, *_SANITIZE, *objects, "-o", work / "firmware")
    return work / "firmware"


def mock_input(data, graph):
    """Describe the main subgraph of `graph`, which is in the file `data`, to the mock."""
    main, positions = graph.subgraphs[0], buffer_positions(data)
    indices = main.tensor_indices()

    def counted(numbers):
        return [len(numbers), *numbers]

    def listed(tensors):
        return counted([indices.get(tensor, -1) for tensor in tensors])

    words = [len(main.tensors)]
    for tensor in main.tensors:
        q = tensor.quantization if tensor.is_quantized else None
        words += [positions.get(tensor.data, 0), tensor.dense_bytes]
        words += [int(tensor.type), *counted(tensor.shape)]
        words += counted(np.resize(q.zero_point, q.scale.size)) if q else [0]
        words += [*counted(q.scale.view(np.int32)), q.axis] if q else [0, 0]
    words.append(len(main.operators))
    for op in main.operators:
        options = op.custom_options or b""
        words += [op.name, *listed(op.inputs), *listed(op.outputs)]
        words += [data.index(options), len(options)]
    return " ".join(map(str, [*words, *listed(main.inputs), *listed(main.outputs)]))


def mock_log(output):
    """Return what the mock printed, as log[event][operator's index] = numbers."""
    log = defaultdict(lambda: defaultdict(list))
    for event, step, number in (
        words for line in output.splitlines() if len(words := line.split()) == 3
    ):
        log[event][int(step)].append(int(number, 0))
    return log


def packed(plain, codec_of, container="decode"):
    """Return the file in which each constant has the codec that `codec_of` names, if any."""
    graph = plain.copy()
    encodings = {
        t: encode(Weights(t.values(), lambda t=t: channels_of(t)), Method(codec))
        for _, _, t in graph.tensors()
        if t.data and (codec := codec_of(t))
    }
    place(graph, encodings, container)
    return write_model(graph)


def mixed_model(seed=0):
    """Return a plain model whose constants are named after the codec that suits them."""
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(5, 12))

    def layer(kind, codec, weights, bias_codec=""):
        channels = weights.shape[3 if kind == "DEPTHWISE_CONV_2D" else 0]
        bias = layers.bell(rng, channels, 300, np.int32)
        op = layers.weighted(kind, weights, bias)
        op.inputs[1].name, op.inputs[2].name = codec, bias_codec
        return op

    def dense(codec, weights, bias_codec=""):
        return layer("FULLY_CONNECTED", codec, weights, bias_codec)

    def joined(codec, values, zero_point=0):
        (op,) = layers.echo(values, 0.5, zero_point).subgraphs[0].operators
        op.inputs[1].name = codec
        return op

    sparse = np.where(rng.random((rows, 33)) < 0.8, 3, layers.bell(rng, (rows, 33))).astype(np.int8)
    by_last_axis = layers.few_values(rng, np.int8, (1, 3, 3, rows), 3, axis=3)
    operators = [
        dense("rans", layers.bell(rng, (rows, 101)), "cabac"),
        dense("lut", layers.few_values(rng, np.int8, (rows, 37), 5, axis=0), "rans"),
        layer("DEPTHWISE_CONV_2D", "lut", by_last_axis),
        joined("prune", sparse, zero_point=3),
        dense("huffman", layers.bell(rng, (rows, 64)), "lut"),
        dense("", layers.bell(rng, (rows, 8))),
    ]
    again = dense("", layers.bell(rng, (rows, 101)))
    again.inputs[1] = operators[0].inputs[1]
    operators += [again, joined("huffman", layers.bell(rng, (9, 7), 900, np.int16))]
    return model(operators, [op.inputs[0] for op in operators], [op.outputs[0] for op in operators])


def mixed_file(seed=0):
    return packed(mixed_model(seed), lambda tensor: tensor.name)
