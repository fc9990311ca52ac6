"""Split layers, offline plans and the rule on the arena's growth, on the real interpreter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tflpack
from support import graphs, layers, needs, oracles
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model


def assert_same_on_tflm(original, result, **options):
    steps = graphs.random_steps(read_model(original), 2)
    expected = oracles.tflm_outputs(original, steps)
    np.testing.assert_equal(oracles.tflm_outputs(result.data, steps, **options), expected)
    assert (
        tflpack.decompress(result.data).data
        == tflpack.decompress(tflpack.compress(original, smallest=True).data).data
    )


def big_chain():
    rng = np.random.default_rng(0)
    shapes = [(100, 300), (100, 100), (300, 100)]
    return write_model(layers.dense_chain([layers.bell(rng, shape, 2) for shape in shapes]))


@settings(max_examples=40)
@given(
    kind=st.sampled_from(["FULLY_CONNECTED", "CONV_2D"]),
    pieces=st.integers(2, 23),
    spare=st.integers(0, 9),
    bias_type=st.sampled_from([np.int32, np.int64]),
    per_channel=st.booleans(),
    method=st.sampled_from(["lut", "huffman", "prune", "none", "metadata"]),
)
def test_a_split_layer_is_bit_exact_and_merges_back(
    kind, pieces, spare, bias_type, per_channel, method
):
    rng = np.random.default_rng(pieces)
    shape = (2 * pieces + spare, *((3, 3) if kind == "CONV_2D" else ()), 7)
    bias = rng.integers(-999, 999, shape[0]).astype(bias_type)
    layer = layers.weighted(kind, layers.bell(rng, shape, 3), bias, per_channel)
    original = write_model(layers.single(layer))
    container, method = ("metadata", "lut") if method == "metadata" else ("decode", method)
    spec = f"tensors: [{{name: weights, split: {pieces}, compression: {method}}}]".encode()
    result = tflpack.compress(original, spec=spec, container=container)
    assert sum(op.kind == kind for op in read_model(result.data).subgraphs[0].operators) == pieces
    assert_same_on_tflm(original, result)
    assert tflpack.compress(original, spec=result.spec.encode()).data == result.data


def test_a_piece_never_has_a_single_channel():
    spec = b"tensors: [{name: layer0/weights, split: 51, compression: huffman}]"
    with pytest.raises(tflpack.TflpackError, match="50 piece"):
        tflpack.compress(big_chain(), spec=spec)


def test_a_models_own_concatenation_is_not_merged():
    rng = np.random.default_rng(0)
    first = layers.weighted("FULLY_CONNECTED", layers.bell(rng, (40, 40), 1), np.int32(range(40)))
    second = layers.weighted(
        "FULLY_CONNECTED",
        first.inputs[1].values()[::-1],
        np.int32(range(40)),
        source=first.inputs[0],
    )
    parts = [first.outputs[0], second.outputs[0]]
    output = graphs.activation((1, 80), np.int8, parts[0].quantization.scale)
    join = graphs.operator("CONCATENATION", parts, [output], "ConcatenationOptions", axis=1)
    original = write_model(graphs.model([first, second, join], first.inputs[:1], [output]))
    restored = tflpack.decompress(tflpack.compress(original, smallest=True).data).data
    assert len(read_model(restored).subgraphs[0].operators) == 3


@pytest.mark.parametrize("name", [n for n in oracles.runnable_models() if "mobilenet_v2" not in n])
def test_by_default_the_arena_grows_by_at_most_a_quarter_of_the_saving(name):
    original = needs.shared_model(name)
    result = tflpack.compress(original)
    before, after = (tflpack.estimate(d).arena.required_bytes for d in (original, result.data))
    assert (result.before.arena_bytes, result.after.arena_bytes) == (before, after)
    assert after - before <= (len(original) - len(result.data)) / 4
    assert_same_on_tflm(original, result)
    assert tflpack.compress(original, spec=result.spec.encode()).data == result.data
    assert tflpack.compress(result.data).output_bytes <= result.output_bytes


@pytest.mark.parametrize("options", [{}, {"target": "x86-64", "max_arena": "26K"}])
def test_the_autoencoder_runs_in_26_kib(options):
    original = needs.shared_model("ad_autoencoder_int8")
    result = tflpack.compress(original, **options)
    assert result.lossless and result.output_bytes <= 196_000
    assert_same_on_tflm(original, result, arena_size=26 * 1024)


def test_a_tighter_arena_costs_more_flash_and_is_met():
    original, sizes = big_chain(), []
    for limit in (40_000, 20_000, 14_000, 7_000):
        result = tflpack.compress(original, target="x86-64", max_arena=limit)
        assert_same_on_tflm(original, result, arena_size=limit)
        sizes.append(result.output_bytes)
    assert sizes == sorted(set(sizes))


def test_a_budget_that_the_recommended_arena_misses_is_warned_of():
    original = big_chain()
    arena = tflpack.estimate(tflpack.compress(original, smallest=True).data).arena
    assert arena.recommended_bytes > arena.required_bytes
    (warning,) = over_budget_warnings(original, arena.required_bytes)
    assert f"allocates {arena.recommended_bytes:,} bytes" in warning
    assert not over_budget_warnings(original, arena.recommended_bytes)


def over_budget_warnings(model, limit):
    result = tflpack.compress(model, smallest=True, max_arena=limit)
    return [warning for warning in result.warnings if "over the budget" in warning]


def test_layers_are_cut_to_fit_decompression_memory():
    original = big_chain()
    options = {"target": "x86-64", "max_arena": 14_000}
    result = tflpack.compress(original, decompression_memory=10_000, **options)
    assert [tensor.pieces for tensor in result.tensors] == [4, 1, 3]
    assert result.output_bytes < tflpack.compress(original, **options).output_bytes
    assert_same_on_tflm(original, result, arena_size=14_000, alt_decompression_memory_size=10_000)


def test_some_of_an_lstms_tensors_are_compressed_when_not_all_fit():
    original = needs.shared_model("dtln_lstm_int8")
    result = tflpack.compress(original, max_arena="80K")
    assert 4 <= len(result.tensors) < 17
    assert_same_on_tflm(original, result)


def test_an_offline_plan_beats_the_greedy_planner():
    # Placed largest first, the two outer tensors leave the two inner ones no room to share.
    rng = np.random.default_rng(0)
    sizes = [4000, 16, 4800, 3200, 3200, 4800]
    gathers, source = [], graphs.activation((1, sizes[0]), np.int8, 1)
    first = source
    for size in sizes[1:]:
        output = graphs.activation((1, size), np.int8, 1, name=f"a long name, {len(gathers)}" * 9)
        picks = graphs.constant(rng.integers(source.shape[1], size=size).astype(np.int32))
        gathers.append(
            graphs.operator("GATHER", [source, picks], [output], "GatherOptions", axis=1)
        )
        source = output
    original = write_model(graphs.model(gathers, [first], [source]))
    result = tflpack.compress(original, target="x86-64")
    before, after = (
        tflpack.estimate(d).arena.non_persistent_bytes for d in (original, result.data)
    )
    assert (before, after) == (11_200, 8_000)
    steps = graphs.random_steps(read_model(original), 2)
    actual = oracles.tflm_outputs(result.data, steps, arena_size=result.after.arena_bytes)
    np.testing.assert_equal(actual, oracles.tflm_outputs(original, steps))
    assert read_model(tflpack.compress(original, smallest=True).data).offline_plan_header is None


def test_a_latency_budget_gives_up_flash_for_time():
    original = big_chain()
    slowest = tflpack.compress(original, smallest=True)
    assert any("times as slow" in warning for warning in slowest.warnings)
    limit = (slowest.before.latency_ms + slowest.after.latency_ms) / 2
    result = tflpack.compress(original, smallest=True, max_latency_ms=limit)
    assert result.before.latency_ms < result.after.latency_ms <= limit
    assert slowest.output_bytes < result.output_bytes < len(original)


@pytest.mark.parametrize("budget", [{"max_arena": 500}, {"max_latency_ms": 1e-6}])
def test_an_impossible_budget_gives_the_nearest_figures(tmp_path, budget):
    with pytest.raises(tflpack.BudgetError, match="over the budget") as caught:
        tflpack.compress(big_chain(), tmp_path / "out", **budget)
    plain = tflpack.estimate(big_chain())
    assert caught.value.nearest.arena_bytes <= plain.arena.required_bytes
    assert not list(tmp_path.iterdir())
