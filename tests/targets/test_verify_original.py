"""verify with an original to compare with."""

import contextlib
import random
from dataclasses import replace

import numpy as np
import pytest

import tflpack
from support import graphs, needs, oracles
from support.command import tflpack as command
from tflpack.schema.graph import Quantization
from tflpack.schema.layouts import Record
from tflpack.schema.nnr.record import Change, note_change
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model
from tflpack.targets.checks import wheel

KWS = "kws_dscnn_int8"


@pytest.fixture
def no_wheel(monkeypatch):
    """Starting the child is most of a check's time."""
    monkeypatch.setattr(wheel, "find_spec", lambda name: None)


def edited(name, edit, **options):
    data = needs.shared_model(name)
    model = read_model(data)
    edit(model.subgraphs[0])
    return tflpack.verify(write_model(model), original=data, **options)


def nudge(tensor):
    values = tensor.values().copy()
    values.flat[-1] ^= 1
    tensor.data = values.tobytes()


def split(graph, index, cut):
    """Split a convolution or dense layer by output channel. Return its parts."""
    layer = graph.operators[index]
    (source, weights, bias), (result,) = layer.inputs, layer.outputs

    def rows(tensor, part):
        q, values = tensor.quantization, tensor.values()[part]
        if q.scale.size > 1:
            q = Quantization(q.scale[part], q.zero_point[part])
        return replace(tensor, shape=values.shape, data=values.tobytes(), quantization=q)

    parts = []
    for part in slice(cut), slice(cut, None):
        inputs = [source, rows(weights, part), rows(bias, part)]
        piece = replace(result, shape=(*result.shape[:-1], inputs[1].shape[0]))
        parts.append(replace(layer, inputs=inputs, outputs=[piece]))
        graph.tensors += [*inputs[1:], piece]
    pieces = [part.outputs[0] for part in parts]
    join = graphs.operator("CONCATENATION", pieces, [result], "ConcatenationOptions", axis=-1)
    graph.operators[index : index + 1] = [*parts, join]
    return parts


@pytest.mark.parametrize(
    "name", ["wakeword_streaming_int8", "mnist_lstm_int8", "hello_world_float"]
)
def test_compressed_and_reordered_models_are_identical(name, no_wheel):
    data = needs.shared_model(name)
    model = read_model(tflpack.compress(data, smallest=True).data)
    for graph in model.subgraphs:
        random.Random(0).shuffle(graph.tensors)
    result = tflpack.verify(write_model(model), original=data)
    assert result.problems == () and result.comparison.identical
    assert not any("counterpart" in warning for warning in result.warnings)
    assert result.comparison.output_error == 0 and result.comparison.agreement == 1


def test_the_first_changed_layer_is_named_even_if_outputs_hide_it(no_wheel):
    def edit(graph):
        nudge(graph.operators[4].inputs[2])
        nudge(graph.operators[6].inputs[1])

    result = edited(KWS, edit)
    assert not result.ok and result.comparison.constants_changed == 2
    assert "operator 4 (CONV_2D): 1 of 64 values differ in its bias" in result.problems[0]


def test_changed_options_and_scales_are_differences(no_wheel):
    def relu6(graph):
        layer = graph.operators[2]
        fields = {**layer.options.fields, "fused_activation_function": 3}
        layer.options = Record(layer.options.table, fields)

    def rescale(graph):
        result = graph.operators[3].outputs[0]
        result.quantization = replace(result.quantization, scale=result.quantization.scale * 2)

    assert "operator 2 (CONV_2D): its option fused_act" in edited(KWS, relu6).problems[0]
    assert "operator 3 (DEPTHWISE_CONV_2D): the quantization" in edited(KWS, rescale).problems[0]


def test_a_replaced_layer_is_found_by_its_output_and_the_layers_before_it_still_match(no_wheel):
    def edit(graph):
        graph.operators[9].kind = "MAX_POOL_2D"

    found = edited(KWS, edit).comparison
    assert found.first_difference == "operator 9 (AVERAGE_POOL_2D): its output differs"
    assert found.constants_compared == 21 and found.logit_error > 0


@pytest.mark.parametrize(("name", "index"), [(KWS, 2), ("ad_autoencoder_int8", 0)])
def test_split_layers_are_compared_with_the_whole(name, index, no_wheel):
    def twice(graph):
        split(graph, index, 40)
        return split(graph, index, 16)

    same = edited(name, twice)
    assert same.ok and not any("counterpart" in warning for warning in same.warnings)
    changed = edited(name, lambda graph: nudge(twice(graph)[1].inputs[1]))
    assert changed.comparison.first_difference.startswith(f"operator {index} ")
    assert changed.comparison.constants_changed == 1


def test_a_lossy_model_gets_the_figures_that_the_real_interpreter_gives(tmp_path, no_wheel):
    with np.load(needs.shared("data/kws_test.npz")) as archive:
        x, y = archive["x"][:60], archive["y"][:60]
    np.savez(tmp_path / "data.npz", x=x, y=y)
    original = needs.shared_model(KWS)
    binned = needs.shared("upstream/kws_decode.tflite").read_bytes()
    steps = [[sample.reshape(1, 49, 10, 1)] for sample in x]
    before, after = (
        np.concatenate([step[0] for step in oracles.tflm_outputs(data, steps)]).astype(int)
        for data in (original, binned)
    )
    result = tflpack.verify(binned, original=original, data=tmp_path / "data.npz", lossy=True)
    found = result.comparison
    assert result.ok and not found.identical and not result.seeded_inputs
    assert result.accuracy == (after.argmax(1) == y).mean()
    assert found.original_accuracy == (before.argmax(1) == y).mean()
    assert found.agreement == (before.argmax(1) == after.argmax(1)).mean()
    assert found.output_error == np.abs(before - after).max() / 256
    assert found.weight_error > 0 and found.logit_error > 0


def test_a_change_that_the_model_records_is_intended(no_wheel):
    data = needs.shared_model("hello_world_int8")
    model = read_model(data)
    nudge(model.subgraphs[0].operators[1].inputs[1])
    assert not tflpack.verify(write_model(model), original=data).ok
    note_change(model, Change("codebook"))
    result = tflpack.verify(write_model(model), original=data)
    assert result.ok and not result.comparison.identical


def test_operators_that_only_the_real_interpreter_has_are_compared_there():
    oracles.tflm_runtime()

    def silence(graph):
        window = graph.operators[0].inputs[1]
        window.data = bytes(len(window.data))

    result = edited("audio_preprocessor_int8", silence)
    assert "operator 0 (SignalWindow)" in result.problems[0]
    assert result.comparison.output_error > 0 and "no kernel for Signal" in result.warnings[0]


def test_another_model_is_not_the_original(no_wheel):
    result = tflpack.verify(needs.shared_model(KWS), original=needs.shared_model("micro_speech"))
    assert "but the original's are INT8 [1, 1960]" in result.problems[0]


def test_the_command_reports_accuracy(tmp_path):
    model, data = (
        needs.ROOT / "examples" / f"gestures_{n}" for n in ("int8.tflite", "samples.npz")
    )
    tflpack.compress(model, tmp_path / "small.tflite")
    text = command("verify", tmp_path / "small.tflite", "--original", model, "--data", data).stdout
    assert "no difference" in text and "Accuracy" in text and text.endswith(": ok\n")


def test_damage_anywhere_gives_a_verdict_or_a_clear_error(no_wheel):
    original, rng, verdicts = needs.shared_model("hello_world_int8"), random.Random(0), set()
    for _ in range(150):
        damaged = bytearray(original)
        damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
        with contextlib.suppress(tflpack.TflpackError):
            verdicts.add(tflpack.verify(damaged, original=original).ok)
            tflpack.estimate(damaged)
    assert verdicts == {True, False}
