"""Kinds of fault that the fuzzers found."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from fuzz.parsers import PARSERS, as_floats
from support import graphs, layers, needs
from support.decoder_cases import cases
from tflpack.cli.output import print_json
from tflpack.converter.codecs import CODECS
from tflpack.schema import containers
from tflpack.schema.direct_layers import is_direct
from tflpack.schema.encoding import Encoded
from tflpack.schema.graph import Signature
from tflpack.schema.nnr.record import read_record, renewed_record, with_record
from tflpack.schema.nnr.units import SparsityPoint
from tflpack.schema.reader import read_model
from tflpack.schema.tensor_types import TensorType
from tflpack.schema.writer import write_model
from tflpack.targets.checks import wheel

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def changed_bytes(data, places):
    for at in places:
        for value in (0, 7, 255):
            yield data[:at] + bytes([value]) + data[at + 1 :]


def damaged(encoded, tensor):
    """Yield the encoding with each of its opening fields changed, and then the tensor."""
    for ancillary in changed_bytes(encoded.ancillary, range(4, 12)):
        yield Encoded(encoded.stream, ancillary), tensor
    for stream in (*changed_bytes(encoded.stream, range(8)), encoded.stream[:1]):
        yield Encoded(stream, encoded.ancillary), tensor
    for kind in (TensorType.FLOAT32, TensorType.INT32, TensorType.STRING, TensorType.INT4):
        yield encoded, replace(tensor, type=kind)
    for shape in ((), (0,), (-1,), (3,)):
        yield encoded, replace(tensor, shape=shape)


@pytest.mark.parametrize("codec", CODECS)
def test_costs_are_not_counted_from_a_header_that_the_decoder_refuses(codec):
    refusals = 0
    for _, sound, plain in cases(codec, ["small and narrow", "int32"]):
        for encoded, tensor in damaged(sound, plain):
            graph = layers.echo(plain.values())
            weights = graph.subgraphs[0].operators[0].inputs[1]
            containers.place(graph, {weights: encoded}, "decode")
            graph.subgraphs[0].operators[0].custom_code = containers.OWN_DECODE_OPERATOR
            weights.shape, weights.type = tensor.shape, tensor.type
            try:
                tflpack.estimate(write_model(graph))
            except tflpack.TflpackError:
                refusals += 1
    assert refusals


@pytest.mark.parametrize("codec", ["cer", "cser"])
def test_nor_from_the_damaged_stream_of_a_direct_layer(codec):
    weights = np.random.default_rng(0).choice(np.int8([0] * 9 + [5, -3]), (16, 64))
    graph = layers.dense_chain([weights])
    sound = tflpack.load(tflpack.compress(write_model(graph), codec=codec).data)._graph
    (carrier,) = (op.inputs[1] for op in sound.subgraphs[0].operators if is_direct(op))
    refusals = 0
    for stream in changed_bytes(carrier.data, range(40)):
        carrier.data = stream
        try:
            tflpack.estimate(write_model(sound))
        except tflpack.TflpackError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize("scale", [np.inf, np.nan, 0, -1, 3e38, 1e-45])
@pytest.mark.parametrize("index", range(4), ids=["input", "weights", "bias", "output"])
@pytest.mark.parametrize("per_channel", [False, True])
def test_an_absurd_scale_gives_no_warning_or_bad_json(scale, index, per_channel, monkeypatch):
    monkeypatch.setattr(wheel, "find_spec", lambda _: None)
    graph = layers.dense_chain([layers.bell(np.random.default_rng(0), (16, 64), 3)], per_channel)
    sound = write_model(graph)
    graph.subgraphs[0].tensors[index].quantization.scale[0] = scale
    absurd = write_model(graph)
    for command in (
        lambda: tflpack.verify(absurd, original=sound, lossy=True),
        lambda: tflpack.verify(sound, original=absurd),
        lambda: tflpack.verify(absurd, original=absurd),
        lambda: tflpack.compress(absurd, bits=2),
        lambda: tflpack.compress(absurd, max_flash=1000),
        lambda: tflpack.encode_nnr(absurd),
    ):
        with suppress(tflpack.TflpackError):
            print_json(command())


def test_nor_does_an_infinite_scale_on_an_output_that_is_only_moved(monkeypatch):
    monkeypatch.setattr(wheel, "find_spec", lambda _: None)
    source, moved = (graphs.activation((6,), np.int8, scale) for scale in (0.5, np.inf))
    update, start = graphs.constant(np.zeros(2, np.int8), 0.5), graphs.constant(np.int32([1]))
    operator = graphs.operator("DYNAMIC_UPDATE_SLICE", [source, update, start], [moved])
    data = write_model(graphs.model([operator], [source], [moved]))
    assert tflpack.verify(data, original=data).comparison.output_error == 0


def test_a_layer_with_too_few_zero_points_is_not_split():
    graph = layers.dense_chain([layers.bell(np.random.default_rng(0), (64, 64), 3)])
    weights = graph.subgraphs[0].tensors[1]
    weights.quantization = replace(weights.quantization, zero_point=np.arange(20))
    spec = b"tensors:\n- {tensor: 1, split: 2, compression: none}\n"
    with pytest.raises(tflpack.TflpackError, match="can be cut into 1 piece"):
        tflpack.compress(write_model(graph), spec=spec)


def test_a_negative_shape_is_refused_though_no_operator_reads_it():
    graph = layers.echo(np.zeros(8, np.int8))
    unread = graphs.activation((4, -1, -1), np.float32)
    graph.subgraphs[0].tensors.append(unread)
    graph.subgraphs[0].inputs.append(unread)
    data = write_model(graph)
    assert "the shape [4, -1, -1]" in tflpack.verify(data).problems[0]
    with pytest.raises(tflpack.TflpackError, match=r"the shape \[4, -1, -1\]"):
        tflpack.Interpreter(data)


@pytest.mark.parametrize(
    "point",
    [(np.inf, 1, 1), (0, np.nan, 1), (0, 1, -np.inf), (0, 1, 1, (np.inf,))],
    ids=["threshold", "ratio", "accuracy", "class"],
)
def test_a_performance_map_that_json_cannot_hold_is_damaged(point):
    graph = layers.echo(np.zeros(8, np.int8))
    record = replace(renewed_record(graph), performance_map=(SparsityPoint(*point),))
    with pytest.raises(tflpack.TflpackError, match="metadata is damaged"):
        read_record(with_record(graph, record))


def compressed(codec):
    original = needs.ROOT / "tests/fixtures/released_v1/original.tflite"
    graph = read_model(tflpack.compress(original, codec=codec).data)
    return graph, next(filter(containers.is_decode, graph.subgraphs[0].operators))


def test_bytes_stored_for_a_decoded_tensor_do_not_vouch_for_its_stream():
    graph, decode = compressed("huffman")
    decode.outputs[0].type = TensorType.INT32
    decode.outputs[0].data = bytes(decode.outputs[0].dense_bytes)
    with pytest.raises(tflpack.TflpackError, match="huffman cannot decode INT32"):
        tflpack.estimate(write_model(graph))


@pytest.mark.parametrize("user", ["outputs", "intermediates", "signature"])
def test_a_stream_that_something_else_names_stays_in_the_graph(user):
    graph, decode = compressed("huffman")
    stream = decode.inputs[0]
    if user == "signature":
        graph.signatures = [Signature("key", 0, [], [("stream", stream)])]
    else:
        getattr(graph.subgraphs[0].operators[-1], user).append(stream)
    plain = read_model(tflpack.decompress(write_model(graph)).data)
    assert stream.data in [tensor.data for _, _, tensor in plain.tensors()]


def named_once_more(data, user):
    """Yield the file with each tensor in turn also named by something that does not read it."""
    for index in range(len(read_model(data).subgraphs[0].tensors)):
        model = read_model(data)
        graph = model.subgraphs[0]
        tensor = graph.tensors[index]
        if user == "signature":
            model.signatures = [Signature("key", 0, [], [("extra", tensor)])]
        elif user == "graph":
            graph.outputs.append(tensor)
        else:
            getattr(graph.operators[-1], user).append(tensor)
        yield write_model(model)


@pytest.mark.parametrize("user", ["outputs", "intermediates", "signature", "graph"])
def test_no_rewrite_drops_a_tensor_that_something_else_names(user):
    rng = np.random.default_rng(0)
    narrow = (rng.integers(-3, 4, (64, 2)) @ rng.integers(-3, 4, (2, 64))).astype(np.int8)
    plain = write_model(layers.dense_chain([narrow, layers.bell(rng, (4, 64), 3)]))
    spec = b"tensors:\n- {tensor: 1, split: 2, compression: auto}\n"
    factoring = b"tensors:\n- {tensor: 1, binning: {rank: 2}, compression: auto}\n"
    for data, rewrite in [
        (plain, lambda each: tflpack.compress(each, spec=spec)),
        (plain, lambda each: tflpack.compress(each, max_arena=4096)),
        (as_floats(plain), lambda each: tflpack.compress(each, spec=factoring)),
        (tflpack.compress(plain, spec=spec).data, tflpack.compress),
    ]:
        written = 0
        for odd in named_once_more(data, user):
            with suppress(tflpack.TflpackError):
                read_model(rewrite(odd).data)
                written += 1
        assert written


@pytest.mark.parametrize("step", ["9" * 400, "1" + "0" * 30, "1e29", "1e-320"], ids=len)
def test_an_absurd_step_is_refused_with_its_line(step):
    spec = f"tensors:\n- {{tensor: 4, binning: {{step: {step}}}, compression: auto}}\n"
    with pytest.raises(tflpack.TflpackError, match=r"line 2.*expected a number from"):
        PARSERS["spec"].feed(spec.encode())


def test_a_time_or_energy_next_to_nothing_counts_as_none():
    header = b"model,operator,total_us,energy_uj\n"
    with pytest.raises(tflpack.TflpackError, match="no time above 0"):
        PARSERS["times"].feed(header + b"m.tflite,total,1e-320,5\n")
    PARSERS["times"].feed(header + b"m.tflite,total,5000,1e-320\n")
