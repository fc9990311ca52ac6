import dataclasses

import numpy as np
import pytest

import tflpack
from support import graphs, kernel_zoo, needs
from support.command import tflpack as command
from support.command import tflpack_json
from support.kernel_zoo import single, value
from tflpack.schema.writer import write_model
from tflpack.targets.sizes import parse_size


def test_macs_of_the_keyword_spotter_layer_by_layer():
    result = tflpack.estimate(needs.shared_model("kws_dscnn_int8"))
    positions = 25 * 5 * 64
    layers = [positions * 10 * 4, *[positions * 9, positions * 64] * 4, 0, 0, 64 * 12, 0]
    assert [each.macs for each in result.operators] == layers
    assert result.macs == sum(layers)


@pytest.mark.parametrize(
    ("name", "macs"),
    [
        ("TRANSPOSE_CONV", 4 * 4 * 8 * 3 * 3 * 24),
        ("BATCH_MATMUL", 2 * 5 * 5 * 5),
        ("SVDF", 2 * 6 * (5 + 4)),
        ("UNIDIRECTIONAL_SEQUENCE_LSTM", 2 * 3 * 4 * 6 * (5 + 6)),
    ],
)
def test_macs_of_other_layers(name, macs):
    model = next(model for label, model in kernel_zoo.models() if label.startswith(name))
    assert tflpack.estimate(write_model(model)).macs == macs


def test_macs_count_the_dearer_branch_and_one_round_of_a_loop():
    model = kernel_zoo.control_flow()
    for index, channels in (1, 8), (2, 16), (4, 24):
        layer = single(kernel_zoo.weighted("FULLY_CONNECTED", channels=channels)).subgraphs[0]
        model.subgraphs[index].operators += layer.operators
        model.subgraphs[index].tensors += layer.tensors
    result = tflpack.estimate(write_model(model))
    assert result.macs == 128 * (2 * 16 + 24)
    assert any("WHILE" in warning for warning in result.warnings)


def test_operators_show_what_is_live_and_count_a_shared_constant_once():
    source, middle, result = value((100,)), value((100,)), value((100,))
    step = graphs.constant(np.ones(100, np.float32))
    first = graphs.operator("ADD", [source, step], [middle])
    second = graphs.operator("ADD_N", [middle, source, step], [result])
    rows = tflpack.estimate(
        write_model(graphs.model([first, second], [source], [result]))
    ).operators
    assert [(row.flash_bytes, row.arena_bytes, row.scratch_bytes) for row in rows] == [
        (400, 800, 0),
        (0, 1216, 16),
    ]


def test_decompression_memory_takes_decoded_weights_out_of_the_arena():
    path = needs.shared("upstream/kws_decode.tflite")
    regions = ("--decompression-memory", "600", "--decompression-memory", "8K")
    arena = tflpack_json("estimate", path, *regions)["arena"]
    assert arena["non_persistent_bytes"] == 2 * 8000
    assert arena["decompression_bytes"] == [576, 4096]
    assert tflpack.estimate(path, decompression_memory="8K").arena.decompression_bytes == (4096,)


def test_budgets_set_the_exit_code_at_the_exact_byte():
    path = needs.shared("models/hello_world_int8.tflite")
    report = tflpack_json("estimate", path, "--max-flash", 2704, "--max-arena", 1104)
    assert report["ok"] and report["flash_bytes"] == 2704 and report["target"] == "generic32"
    text = command("estimate", path, "--max-arena", "1K", expect=1).stdout
    assert "80 more than the budget" in text and "FULLY_CONNECTED" in text
    result = tflpack.estimate(path, max_flash=2703, max_arena=1103)
    assert not result.ok and len(result.problems) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.ok = True


def test_targets():
    data = needs.shared_model("hello_world_int8")
    assert tflpack.estimate(data, target="x86-64").arena.used_bytes == 1504
    with pytest.raises(tflpack.TflpackError, match="Did you mean 'x86-64'"):
        tflpack.estimate(data, target="x86-46")


def test_an_unknown_operator_is_named():
    data = write_model(single(kernel_zoo.custom("Mine", [value()], [value()])))
    assert "Mine" in tflpack.estimate(data).warnings[0]


def test_a_model_that_tflm_refuses_gets_figures_and_a_warning():
    result = tflpack.estimate(needs.shared_model("kws_dscnn_hybrid"))
    assert result.macs > 0 and "hybrid" in result.warnings[0].lower()


def test_sizes():
    sizes = [20000, np.int64(7), "20000", "20K", "20KiB", "20 kb", "1.5M", "64B"]
    expected = [20000, 7, 20000, 20480, 20480, 20480, 1572864, 64]
    assert [parse_size(size, "it") for size in sizes] == expected
    for bad in "", "K", "-1", "1.5", "20Q", "1e3", -1, 2.5, True:
        with pytest.raises(tflpack.TflpackError, match="not a size"):
            parse_size(bad, "it")
