import re

import numpy as np
import pytest

import tflpack
from support import kernel_zoo, layers, needs, oracles
from support.command import tflpack_json
from support.convolutions import convolution
from tflpack.converter.codecs import encode
from tflpack.converter.codecs.weights import Weights
from tflpack.runtime.arena.build import Build
from tflpack.schema.containers import place
from tflpack.schema.source import graph_of
from tflpack.schema.spec import Method
from tflpack.schema.writer import write_model
from tflpack.targets.backends import LIBRARIES
from tflpack.targets.costs.latency import latency_ms
from tflpack.targets.geometry import Axis
from tflpack.targets.profiles import built_in_targets, plan_for

FIRST = convolution((49, 10, 1), 64, (10, 4), stride=2)
POINTWISE = convolution((25, 5, 64), 64)
SPATIAL = convolution((32, 32, 16), 16, (3, 3))
DEPTHWISE = convolution((25, 5, 64), 64, (3, 3), depthwise=True)
MULTIPLIED = convolution((96, 96, 1), 8, (3, 3), stride=2, depthwise=True)


# Worked out from each library's formulas, apart from the code under test.
@pytest.mark.parametrize(
    ("backend", "layer", "scratch"),
    [
        ("cmsis-nn", FIRST, [4 * 40]),
        ("cmsis-nn", POINTWISE, []),
        ("cmsis-nn", DEPTHWISE, []),
        ("cmsis-nn-arduino", DEPTHWISE, [2 * 576]),
        ("cmsis-nn-mve", FIRST, [4 * 48]),
        ("cmsis-nn-mve", DEPTHWISE, [496 * 9]),
        ("cmsis-nn-mve", MULTIPLIED, [4 * 16 + 72]),
        ("esp-nn", SPATIAL, []),
        ("esp-nn-s3", FIRST, [96 + 256 + 65 * 48]),
        ("esp-nn-s3", POINTWISE, [64 + 64 * 64 + 16 * 64]),
        ("esp-nn-s3", SPATIAL, [64 + 64 + 3 * 16 * 96 + 2 * 34 * 34 * 16]),
        ("esp-nn-s3", DEPTHWISE, [16 + 576 + 27 * 7 * 64]),
        ("esp-nn-s3", MULTIPLIED, [32 + 2 * (72 + 96 * 96)]),
        ("hifi4", FIRST, [40 + 58 * 16 + 40 * 4 * 64]),
        ("hifi4", DEPTHWISE, [32 + 27 * 3 * 64 + 40]),
        ("hifi5", FIRST, [48 + 60 * 4]),
        ("hifi5", DEPTHWISE, [32 + 30 * 3 * 64]),
        ("hifi-mini", SPATIAL, []),
    ],
)
def test_scratch(backend, layer, scratch):
    assert LIBRARIES[backend].needs(layer, Build(4, False)).scratch == scratch


@pytest.mark.parametrize(
    ("name", "on_esp32", "on_nrf52840"),
    [
        ("person_detect", 82300, 82740),
        ("kws_dscnn_int8", 22780, 24164),
        ("ic_resnet8_int8", 54364, 55188),
        ("ad_autoencoder_int8", 2380, 2596),
    ],
)
def test_arena_against_real_boards(name, on_esp32, on_nrf52840):
    model = tflpack.load(needs.shared_model(name))
    assert tflpack.estimate(model, target="esp32").arena.used_bytes == on_esp32
    arena = tflpack.estimate(model, target="nrf52840").arena
    assert abs(arena.used_bytes - on_nrf52840) < 400 and arena.recommended_bytes > on_nrf52840


def test_allocations_match_the_real_recording_allocator(capfd):
    data = needs.shared_model("dtln_lstm_int8")
    oracles.tflm(data).print_allocations()
    printed = [int(size) for size in re.findall(r"' used (\d+) bytes", capfd.readouterr().err)]
    arena = tflpack.estimate(data, target="x86-64").arena
    assert list(vars(arena.allocations).values())[:6] == printed
    assert sum(vars(arena.allocations).values()) == arena.persistent_bytes


def test_vision_p6_keeps_all_weights_in_the_arena():
    data = needs.shared_model("ad_autoencoder_int8")
    assert tflpack.estimate(data, target="vision-p6").arena.persistent_bytes > 264192


def test_every_kernel_is_planned_and_costed_on_every_backend():
    targets = {target.backend: target for target in built_in_targets()}
    assert targets.keys() == LIBRARIES.keys()
    for label, model in kernel_zoo.models():
        for target in targets.values():
            assert plan_for(model, target).required_bytes > 0, label
            assert 0 < latency_ms(model, target) < 1e4, label


def test_the_share_of_a_filter_inside_the_input_equals_a_count():
    rng = np.random.default_rng(0)
    for length, taps, stride in rng.integers(1, (20, 8, 4), (200, 3)).tolist():
        axis = Axis(length, -(-length // stride), taps, stride, 1)
        places = np.add.outer(np.arange(axis.output) * stride, np.arange(taps)) - axis.pad
        assert axis.share_inside == pytest.approx(np.mean((places >= 0) & (places < length)))


def broken_targets(model):
    return {t.name for t in built_in_targets() if not tflpack.estimate(model, target=t.name).ok}


def named_in(warnings):
    lists = re.findall(r"will not run on (.*?):", "\n".join(warnings))
    return set(", ".join(lists).split(", "))


def with_first_weights_decoded(graph):
    operators = graph.subgraphs[0].operators
    layer = next(op for op in operators if op.kind in ("SVDF", "UNIDIRECTIONAL_SEQUENCE_LSTM"))
    weights = layer.inputs[1]
    place(graph, {weights: encode(Weights(weights.values()), Method("huffman"))}, "decode")
    return write_model(graph)


MVE = {"cortex-m55", "cortex-m85"}
CMSIS = MVE | {"cortex-m4", "cortex-m33", "cortex-m7", "nrf52840"}


@pytest.mark.parametrize(
    ("path", "broken"),
    [
        ("upstream/kws_decode.tflite", {"vision-p6"}),
        ("upstream/kws_metadata.tflite", CMSIS | {"esp32", "esp32-s3"}),
        ("models/mnist_lstm_int8.tflite", CMSIS | {"vision-p6"}),
        ("models/keyword_scrambled_8bit.tflite", MVE | {"vision-p6"}),
    ],
)
def test_where_a_compressed_file_breaks(path, broken):
    model = tflpack.load(needs.shared(path))
    if path.startswith("models"):
        assert broken_targets(model) == set()
        model = tflpack.load(with_first_weights_decoded(graph_of(model)))
    assert broken_targets(model) == broken
    unnamed = tflpack.estimate(model)
    assert unnamed.ok and named_in(unnamed.warnings) == broken


def test_verify_fails_only_on_the_target_that_breaks():
    path = needs.shared("upstream/kws_metadata.tflite")
    report = tflpack_json("verify", path, "--target", "esp32", expect=1)
    assert "--target esp32" in report["problems"][0] and report["samples"] > 0
    sound = tflpack.verify(path, target="hifi4")
    assert sound.ok and not any("will not run" in warning for warning in sound.warnings)


@pytest.mark.parametrize("per_channel", [False, True])
def test_xtensa_has_no_per_channel_dense_layer(per_channel):
    data = write_model(layers.dense_chain([np.ones((4, 8), np.int8)], per_channel))
    assert tflpack.verify(data, target="hifi5").ok is not per_channel
    assert tflpack.verify(data, target="cortex-m4").ok


def test_mve_sums_decoded_dense_weights_in_scratch_at_every_invoke():
    weights = layers.bell(np.random.default_rng(0), (64, 128), 2)
    plain = write_model(layers.dense_chain([weights]))
    packed = tflpack.compress(plain, codec="huffman").data
    before, after = (tflpack.estimate(each, target="cortex-m55") for each in (plain, packed))
    assert (before.operators[-1].scratch_bytes, after.operators[-1].scratch_bytes) == (0, 4 * 64)
    saved = before.operators[-1].persistent_bytes - after.operators[-1].persistent_bytes
    assert saved == pytest.approx(4 * 64, abs=15)  # Padding differs.
    assert not before.warnings and "November 2025" in after.warnings[0]
