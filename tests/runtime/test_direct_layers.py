"""Layers that run on their cer or cser stream: in the file, in the emulator, and against TFLM."""

import zlib
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import needs, oracles
from support.cer_layers import (
    layer,
    random_layer,
    side_by_side,
    sparse_weights,
    stored,
    stored_file,
)
from support.decoder_cases import encode
from support.firmware import packed
from support.graphs import random_steps
from support.layers import single, weighted
from tflpack.runtime.arena import plan_arena
from tflpack.runtime.expand import expand
from tflpack.schema.cer import CODECS
from tflpack.schema.containers import OWN_DECODE_OPERATOR, place
from tflpack.schema.direct_layers import DIRECT_OPERATOR
from tflpack.schema.errors import TflpackError
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model
from tflpack.targets.checks import direct_kernels


def emulated(data, steps):
    interpreter, results = tflpack.Interpreter(data, check_memory=True), []
    for inputs in steps:
        for index, values in enumerate(inputs):
            interpreter.set_input(values, index)
        interpreter.invoke()
        count = len(read_model(data).subgraphs[0].outputs)
        results.append([interpreter.get_output(index) for index in range(count)])
    return results


def names(data):
    return [operator.name for operator in read_model(data).subgraphs[0].operators]


def dense(seed=0, shape=(16, 64), **options):
    rng = np.random.default_rng(seed)
    return layer(rng, sparse_weights(rng, shape), **options)


@pytest.mark.parametrize("codec", CODECS)
def test_direct_layers_compute_what_tflm_does(codec):
    plain = side_by_side([random_layer(seed) for seed in range(120)])
    data, steps = stored_file(plain, codec), random_steps(plain, 3)
    assert set(names(data)) == {DIRECT_OPERATOR}
    assert write_model(expand(read_model(data)).model) == write_model(plain)
    expected = oracles.tflm_outputs(write_model(plain), steps)
    np.testing.assert_equal(emulated(data, steps), expected)
    assert sum(np.unique(output).size > 5 for output in expected[0]) > 40  # Not saturated.


@pytest.mark.parametrize("lead", [(5,), (1, 2, 3)])
def test_a_zero_point_of_the_weights_counts_only_where_it_does_in_tflm(lead):
    plain = single(dense(lead=lead, per_channel=False, zero_point=-11))
    steps = random_steps(plain, 2)
    expected = emulated(write_model(plain), steps)  # The wheel asserts that it is 0.
    np.testing.assert_equal(emulated(stored_file(plain, "cer"), steps), expected)


@pytest.mark.parametrize("name", ["kws_dscnn_int8", "vww_mobilenet_int8", "ic_resnet8_int8"])
def test_real_models_run_bit_for_bit(name):
    plain = read_model(needs.shared_model(name))
    main = plain.subgraphs[0]
    main.outputs = main.operators[-1].inputs[:1]  # The logits.
    data, steps = stored_file(plain, "cser"), random_steps(plain, 2)
    assert names(data).count(DIRECT_OPERATOR) >= 3
    np.testing.assert_equal(emulated(data, steps), oracles.tflm_outputs(write_model(plain), steps))


def test_a_direct_layer_takes_no_arena_and_survives_every_command():
    original = write_model(single(dense(shape=(64, 200))))
    result = tflpack.compress(original, codec="cer")
    assert (names(result.data), result.runtime) == ([DIRECT_OPERATOR], "tflpack")
    assert [(each.tensor, each.codec) for each in result.tensors] == [(1, "cer")]
    before, after = tflpack.estimate(original), tflpack.estimate(result.data)
    assert after.arena.non_persistent_bytes == before.arena.non_persistent_bytes
    assert after.arena.required_bytes < before.arena.required_bytes
    assert (after.macs, after.warnings) == (64 * 200, ())
    assert tflpack.verify(result.data, original=original).problems == ()
    assert tflpack.compress(result.data, codec="cer").data == result.data
    assert tflpack.compress(original, spec=result.spec.encode()).data == result.data
    assert tflpack.compress(result.data).data == tflpack.compress(original).data
    restored = read_model(tflpack.decompress(result.data).data).subgraphs[0]
    assert [t.data for t in restored.tensors] == [
        t.data for *_, t in read_model(original).tensors()
    ]


@pytest.mark.parametrize("figure", ["latency_ms", "energy_uj"])
def test_fewer_weights_cost_less(figure):
    rng = np.random.default_rng(0)
    plains = [single(layer(rng, sparse_weights(rng, (64, 200), share))) for share in (0.05, 0.3)]
    files = *(stored_file(plain, "cer") for plain in plains), write_model(plains[1])
    sparse, fuller, ordinary = (getattr(tflpack.estimate(data), figure) for data in files)
    assert 0 < 2 * sparse < fuller < ordinary


def test_shared_weights_and_a_decoded_bias():
    first, second = dense(0), dense(1, lead=(3,))
    second.inputs[1:] = first.inputs[1:]
    plain = side_by_side([first, second])
    data = packed(plain, lambda tensor: "cer" if tensor.name == "weights" else "rans")
    assert names(data) == [OWN_DECODE_OPERATOR, DIRECT_OPERATOR] * 2
    assert write_model(expand(read_model(data)).model) == write_model(plain)
    steps = random_steps(plain, 2)
    np.testing.assert_equal(emulated(data, steps), emulated(write_model(plain), steps))
    report = tflpack.verify(data)
    assert report.ok and not any("before it is decoded" in each for each in report.warnings)


@pytest.mark.parametrize(
    ("kind", "shape", "bias_type"),
    [
        ("CONV_2D", (8, 3, 3, 8), np.int32),
        ("DEPTHWISE_CONV_2D", (1, 1, 1, 8), np.int32),
        ("FULLY_CONNECTED", (8, 32), np.int64),
        ("FULLY_CONNECTED", (2, 65537), np.int32),
    ],
)
def test_other_layers_decode_their_weights(kind, shape, bias_type):
    weights = sparse_weights(np.random.default_rng(0), shape)
    bias = np.zeros(shape[-1 if kind == "DEPTHWISE_CONV_2D" else 0], bias_type)
    plain = single(weighted(kind, weights, bias))
    data = packed(plain, lambda tensor: tensor.name == "weights" and "cser")
    assert names(data) == [OWN_DECODE_OPERATOR, kind]
    steps = random_steps(plain, 1)
    np.testing.assert_equal(emulated(data, steps), emulated(write_model(plain), steps))


def test_weights_that_one_layer_needs_decoded_are_decoded_for_all():
    direct = dense()
    wide = weighted("FULLY_CONNECTED", direct.inputs[1].values(), np.zeros(16, np.int64))
    weights = wide.inputs[1] = direct.inputs[1]
    graph = side_by_side([direct, wide])
    place(graph, {weights: encode(weights, "cer")}, "decode")
    assert names(write_model(graph)) == [OWN_DECODE_OPERATOR, "FULLY_CONNECTED"] * 2


def with_option(at, value):
    def edit(operator):
        options = operator.custom_options
        operator.custom_options = options[:at] + bytes([value]) + options[at + 1 :]

    return edit


def cut_stream(operator):
    carrier = operator.inputs[1]
    carrier.data, carrier.shape = carrier.data[:-1], (carrier.count - 1,)


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (with_option(0, 2), "Upgrade tflpack"),
        (with_option(1, 128), "do not describe one layer"),
        (with_option(2, 1), "do not describe one layer"),
        (with_option(3, 1), "do not describe one layer"),
        (lambda op: setattr(op, "custom_options", None), "do not describe one layer"),
        (lambda op: op.inputs.__delitem__(slice(1, None)), "do not describe one layer"),
        (lambda op: setattr(op.inputs[0], "shape", (1, 63)), "do not describe one layer"),
        (cut_stream, "ends early"),
    ],
)
def test_a_damaged_operator_gets_a_message(edit, fault):
    graph = stored(single(dense()), "cer")
    edit(graph.subgraphs[0].operators[0])
    data = write_model(graph)
    assert fault in tflpack.verify(data).problems[0]
    for command in (tflpack.Interpreter, tflpack.decompress, tflpack.compress):
        with pytest.raises(TflpackError, match=fault):
            command(data)


def test_verify_runs_the_firmwares_kernel(monkeypatch):
    real = direct_kernels.prepare_direct

    def with_another_zero_point(operator):
        source = operator.inputs[0]
        q = replace(source.quantization, zero_point=source.quantization.zero_point ^ 64)
        return real(
            replace(operator, inputs=[replace(source, quantization=q), *operator.inputs[1:]])
        )

    monkeypatch.setattr(direct_kernels, "prepare_direct", with_another_zero_point)
    [problem] = tflpack.verify(stored_file(single(dense()), "cer")).problems
    assert "does not compute what FULLY_CONNECTED does" in problem


def test_a_version_1_file_still_runs_and_decodes():
    data = (needs.ROOT / "tests/fixtures/cer_layers_v1.tflite").read_bytes()
    graph = read_model(data)
    assert names(data) == [DIRECT_OPERATOR] * 2 and not plan_arena(graph).unknown_operators
    assert tflpack.verify(data).problems == ()  # This holds it to its own checksum.
    steps = [
        [np.arange(t.count).astype(np.int8).reshape(t.shape) for t in graph.subgraphs[0].inputs]
    ]
    assert zlib.crc32(b"".join(each.tobytes() for each in emulated(data, steps)[0])) == 0x678F0780
