import numpy as np
import pytest

import tflpack
from support import kernel_zoo, layers, needs
from support.command import tflpack as command
from support.command import tflpack_json
from support.convolutions import convolution
from tflpack.schema.containers import decode_outputs
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model
from tflpack.targets.costs.latency import decode_ms, latency_ms
from tflpack.targets.profiles import find_target

EXAMPLES = needs.ROOT / "examples"
GESTURES = EXAMPLES / "gestures_int8.tflite"


def estimate(layer, target="generic32"):
    return tflpack.estimate(write_model(layers.single(layer)), target=target)


def test_a_layer_worked_through(tmp_path):
    (tmp_path / "t.toml").write_text(
        """
        backend = "cmsis-nn"
        clock_mhz = 10
        vector_lanes = 8
        macs_per_cycle.int8 = 4
        memory = { flash_bytes_per_cycle = 0.5, ram_bytes_per_cycle = 2, cache_bytes = 0 }
        cycles = { call = 100, pointwise_step = 3, output = 7 }
        energy = { operation_scale = 2, pj_per_cycle = 5 }
        range = { fitted = 1.5, unfitted = 20 }
        """
    )
    result = estimate(convolution((2, 5, 6), 4), tmp_path / "t.toml")
    (row,) = result.operators
    assert (row.flash_read_bytes, row.ram_read_bytes, row.ram_written_bytes) == (24 + 16, 60, 40)
    cycles = 100 + 3 * (40 * 8 / 4) + 7 * 40 + 40 / 0.5 + 100 / 2
    assert (row.macs, result.cycles, result.latency_ms) == (240, cycles, cycles / 10_000)
    assert result.latency.high_ms == pytest.approx(20 * result.latency_ms)
    picojoules = 240 * (0.6 + 0.2 + 2 * 1.25) + 40 * 1.25
    assert result.energy_uj == pytest.approx((2 * picojoules + 5 * cycles) / 1e6)


@pytest.mark.parametrize(("rows", "price"), [(7, 1.25), (31, 2.5), (1023, 12.5), (1025, 250)])
def test_reading_a_weight_costs_more_energy_in_a_larger_array(rows, price):
    result = estimate(layers.weighted("FULLY_CONNECTED", np.ones((rows, 1024), np.int8)))
    assert 1e6 * result.energy_uj / result.macs == pytest.approx(0.8 + 1.25 + price, abs=0.01)


def test_what_makes_kernels_differ():
    def per_mac(target, *arguments, **options):
        result = estimate(convolution(*arguments, **options), target)
        return result.cycles / result.macs

    pointwise = per_mac("cortex-m4", (8, 8, 64), 64)
    assert per_mac("cortex-m4", (8, 8, 64), 64, (3, 3), depthwise=True) > 2 * pointwise
    assert per_mac("cortex-m4", (8, 8, 8), 64) > 2 * pointwise  # Requantizing weighs more.
    assert per_mac("esp32-s3", (16, 16, 65), 16) > 1.05 * per_mac("esp32-s3", (16, 16, 64), 16)
    # Weights that are used once, or overflow the cache, wait for flash.
    cached = per_mac("esp32", (8, 8, 128), 128)
    assert min(per_mac("esp32", (1, 1, 128), 128), per_mac("esp32", (8, 8, 512), 512)) > 2 * cached


def test_operators_add_up_to_the_totals_through_control_flow():
    packed = tflpack.compress(GESTURES, smallest=True).data
    for data in packed, write_model(kernel_zoo.control_flow()):
        result = tflpack.estimate(data, target="esp32")
        for name in "latency_ms", "decode_ms", "energy_uj":
            total = sum(getattr(each, name) for each in result.operators)
            assert total == pytest.approx(getattr(result, name))
        assert result.latency_ms == latency_ms(read_model(data), find_target("esp32"))
        assert result.latency.low_ms < result.latency_ms < result.latency.high_ms
    assert {each.calls for each in result.operators} >= {0, 1}


def test_decoding_is_costed_alike_in_both_containers():
    plain, by_operator, by_kernel = (
        tflpack.estimate(needs.shared(f"upstream/kws_{name}.tflite"), target="hifi4")
        for name in ("binned", "decode", "metadata")
    )
    assert plain.decode_ms == 0 and plain.flash_before is None
    assert by_kernel.decode_ms == pytest.approx(by_operator.decode_ms, rel=0.05)
    for each in by_operator, by_kernel:
        assert sum(row.decoded_weights for row in each.operators) == 22016
        assert each.latency_ms - each.decode_ms == pytest.approx(plain.latency_ms, rel=0.01)
        assert each.flash_before.weights == plain.flash.weights


def test_codecs_rank_by_their_decoders():
    weights = layers.few_values(np.random.default_rng(0), np.int8, (64, 128), 16)
    plain, target = write_model(layers.dense_chain([weights], False)), find_target("cortex-m4")
    times = []
    for codec in "lut", "huffman", "cabac":
        graph = read_model(tflpack.compress(plain, codec=codec).data)
        tensor, encoded = decode_outputs(graph.subgraphs[0].operators[0])[0]
        times.append(decode_ms(tensor, encoded, target))
    assert 0 < 3 * times[0] < times[1] < times[2] / 3


def test_the_latency_budget_sets_the_exit_code():
    report = tflpack_json("estimate", GESTURES, "--target", "esp32", "--max-latency-ms", 1000)
    ms = report["latency_ms"]
    assert report["latency"]["basis"] == "calibrated" and not report["warnings"]
    text = command("estimate", GESTURES, "--target", "esp32", "--max-latency-ms", ms / 2, expect=1)
    assert "more than the budget" in text.stdout and "Calibrated." in text.stdout
    close = tflpack.estimate(GESTURES, target="esp32", max_latency_ms=ms)
    assert close.ok and "its range reaches" in close.warnings[0]
    with pytest.raises(tflpack.TflpackError, match="max-latency-ms is nan"):
        tflpack.estimate(GESTURES, max_latency_ms=float("nan"))


def test_the_accuracy_budget():
    graph = read_model(GESTURES.read_bytes())
    last = [op for op in graph.subgraphs[0].operators if op.kind == "FULLY_CONNECTED"][-1]
    last.inputs[1].data = (-last.inputs[1].values()).tobytes()
    options = {"original": GESTURES, "data": EXAMPLES / "gestures_samples.npz"}
    assert tflpack.estimate(GESTURES, max_accuracy_drop=0, **options).ok
    ruined = tflpack.estimate(write_model(graph), max_accuracy_drop=20, **options)
    assert ruined.accuracy_drop > 50 and "accuracy drops" in ruined.problems[0]
    with pytest.raises(tflpack.TflpackError, match="needs both"):
        tflpack.estimate(GESTURES, max_accuracy_drop=1)


def test_the_arena_figure_leaves_room_for_newer_dense_options():
    data = needs.shared_model("ad_autoencoder_int8")
    arena = tflpack.estimate(data).arena
    assert arena.recommended_bytes == arena.required_bytes + 16 * 10
    assert "allocate the recommended" in arena.basis
    tight = tflpack.estimate(data, max_arena=arena.required_bytes)
    assert tight.ok and "160 more" in tight.warnings[0]
    wheel = tflpack.estimate(data, target="x86-64").arena
    assert wheel.recommended_bytes == wheel.required_bytes


def test_uncosted_operators_are_named():
    result = tflpack.estimate(needs.shared_model("person_detect_vela"))
    assert "leave out what ethos-u" in result.warnings[-1]
