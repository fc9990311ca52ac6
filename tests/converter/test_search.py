"""Budgets, from the command line and the API."""

import json

import numpy as np
import pytest

import tflpack
from support import needs, oracles
from support.command import tflpack as run
from support.command import tflpack_json
from tflpack.schema.reader import read_model

MODEL = needs.ROOT / "examples/gestures_int8.tflite"
DATA = needs.ROOT / "examples/gestures_samples.npz"


def accuracy_on_tflm(data, samples):
    outputs = oracles.tflm_outputs(data, [[x[None]] for x in samples["x"]])
    return np.mean(np.array(outputs).reshape(len(outputs), -1).argmax(1) == samples["y"])


@pytest.fixture(scope="module")
def fitted():
    return tflpack.compress(MODEL, max_flash="12K", max_arena="12K", data=DATA)


def test_the_budgets_are_met_and_used(fitted):
    assert 0.95 * 12 * 1024 < len(fitted.data) <= 12 * 1024
    assert tflpack.estimate(fitted.data).arena.required_bytes <= 12 * 1024
    assert (fitted.lossless, fitted.runtime, fitted.accuracy.samples) == (False, "stock", 100)
    samples = np.load(DATA)
    before, after = (accuracy_on_tflm(data, samples) for data in (MODEL.read_bytes(), fitted.data))
    assert after > before - 0.015
    low, high = fitted.accuracy.change_interval
    assert low < after - before < high
    assert tflpack.verify(fitted.data, original=MODEL, data=DATA).ok


def test_a_search_repeats_and_its_spec_replays(fitted):
    assert tflpack.compress(MODEL, max_flash="12K", max_arena="12K", data=DATA).data == fitted.data
    assert tflpack.compress(MODEL, spec=fitted.spec.encode(), data=DATA).data == fitted.data
    with pytest.raises(tflpack.TflpackError, match="Give the same --data"):
        tflpack.compress(MODEL, spec=fitted.spec.encode())


def test_labels_and_held_out_samples_do_not_steer(tmp_path, fitted):
    x = np.load(DATA)["x"]
    x[np.random.default_rng(0).permutation(len(x))[300:]] //= 2
    np.save(tmp_path / "x.npy", x)
    result = tflpack.compress(MODEL, max_flash="12K", max_arena="12K", data=tmp_path / "x.npy")
    assert result.data == fitted.data
    assert result.accuracy.original is None
    assert result.accuracy.relative_error != fitted.accuracy.relative_error


def test_lossless_wins_when_it_fits():
    smallest = tflpack.compress(MODEL, smallest=True)
    result = tflpack.compress(MODEL, max_flash=smallest.output_bytes, data=DATA)
    assert result.lossless and result.data == smallest.data
    with pytest.raises(tflpack.BudgetError, match="leave out --lossless"):
        tflpack.compress(MODEL, max_flash=smallest.output_bytes - 1, lossless=True)


def test_without_data_it_works_and_says_that_accuracy_is_unchecked():
    result = tflpack.compress(MODEL, max_flash="18K")
    assert result.output_bytes <= 18 * 1024 and result.accuracy is None
    assert any("accuracy is unchecked" in warning for warning in result.warnings)
    assert accuracy_on_tflm(result.data, np.load(DATA)) > 0.9


def test_an_accuracy_budget_alone_finds_a_small_model():
    result = tflpack.compress(MODEL, max_accuracy_drop=1, data=DATA)
    assert result.output_bytes < MODEL.stat().st_size / 2.5
    samples = np.load(DATA)
    assert (
        accuracy_on_tflm(result.data, samples)
        > accuracy_on_tflm(MODEL.read_bytes(), samples) - 0.02
    )
    with pytest.raises(tflpack.BudgetError, match="points of accuracy"):
        tflpack.compress(MODEL, bits=1, max_accuracy_drop=0, data=DATA)
    with pytest.raises(tflpack.TflpackError, match="needs samples"):
        tflpack.compress(MODEL, max_accuracy_drop=1)


def test_a_latency_budget_moves_the_search_to_quicker_codecs():
    free = tflpack.compress(MODEL, max_flash="17K", data=DATA)
    limit = free.before.latency_ms + 0.6 * (free.after.latency_ms - free.before.latency_ms)
    result = tflpack.compress(MODEL, max_flash="17K", max_latency_ms=limit, data=DATA)
    assert result.output_bytes <= 17 * 1024 and result.after.latency_ms <= limit


@pytest.mark.parametrize("options", [{"container": "metadata"}, {"runtime": "tflpack"}])
def test_other_containers_and_runtimes(options):
    result = tflpack.compress(MODEL, max_flash="16K", data=DATA, **options)
    assert result.output_bytes <= 16 * 1024 and result.accuracy.agreement > 0.95
    assert options.items() <= vars(result).items()
    assert tflpack.compress(MODEL, spec=result.spec.encode(), data=DATA).data == result.data


def test_an_impossible_budget_exits_1_with_a_reachable_figure(tmp_path):
    output = tmp_path / "out.tflite"
    arguments = ("compress", MODEL, "-o", output, "--data", DATA, "--max-flash")
    done = run(*arguments, "2K", "--json", expect=1)
    nearest = json.loads(done.stdout)["nearest"]["flash_bytes"]
    assert f"{nearest:,} bytes" in done.stderr and not output.exists()
    done = run(*arguments, nearest)
    assert output.stat().st_size <= nearest
    assert "Fitting" in done.stderr
    assert all(word in done.stdout for word in ("flash", "arena", "latency", "held-out"))


def test_explore_gives_a_table_a_plot_and_specs_that_replay(tmp_path):
    report = tflpack_json("explore", MODEL, "--data", DATA, "--points", 4, "-o", tmp_path / "out")
    sizes = [point["flash_bytes"] for point in report["points"]]
    assert sizes == sorted(set(sizes), reverse=True) and len(sizes) == 4
    assert [point["lossless"] for point in report["points"]] == [True, False, False, False]
    for point in report["points"]:
        again = tflpack.compress(MODEL, spec=point["spec"], data=DATA)
        assert vars(again.after).items() <= point.items()
        assert again.lossless or again.accuracy.compressed == point["accuracy"]["compressed"]
    assert "<svg" in (tmp_path / "out/frontier.svg").read_text()


def test_keyword_spotting_at_19500_bytes_on_the_real_interpreter():
    original = needs.shared_model("kws_dscnn_int8")
    result = tflpack.compress(
        original, max_flash=19_500, data=needs.shared("data/kws_calibration.npz")
    )
    samples = dict(np.load(needs.shared("data/kws_test.npz")))
    assert result.output_bytes <= 19_500
    assert accuracy_on_tflm(result.data, samples) >= accuracy_on_tflm(original, samples) - 0.01


@pytest.mark.parametrize(
    ("name", "budget"), [("wakeword_streaming_int8", 30_000), ("mnist_lstm_int8", 9_000)]
)
def test_stateful_models_take_the_samples_as_a_stream(tmp_path, name, budget):
    original = needs.shared_model(name)
    shape = read_model(original).subgraphs[0].inputs[0].shape
    np.save(tmp_path / "x.npy", np.random.default_rng(0).integers(-128, 64, (24, *shape), np.int8))
    result = tflpack.compress(original, max_flash=budget, data=tmp_path / "x.npy")
    assert result.output_bytes <= budget and result.accuracy.samples == 6
    assert tflpack.verify(result.data, original=original).ok
