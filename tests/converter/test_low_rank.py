"""Layers factored in two. The real interpreter is the judge."""

import numpy as np
import pytest

import tflpack
from support import graphs, layers, needs, oracles
from support.command import tflpack as run
from support.structure import DATA, MODEL, correlated, relative_error, weights_of
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

# The kind, the shapes of the input, the weights and the output, and the options.
FORMS = {
    "dense": ("FULLY_CONNECTED", (1, 48), (40, 48), (1, 40), {}),
    "dense over steps": ("FULLY_CONNECTED", (1, 3, 48), (40, 48), (1, 3, 40), {"keep_num_dims": 1}),
    "dense that flattens": ("FULLY_CONNECTED", (1, 2, 2, 12), (40, 48), (1, 40), {}),
    "pointwise": ("CONV_2D", (1, 4, 4, 48), (40, 1, 1, 48), (1, 4, 4, 40), {}),
    "padded": ("CONV_2D", (1, 5, 5, 4), (40, 3, 3, 4), (1, 5, 5, 40), {}),
    "strided": ("CONV_2D", (1, 5, 6, 8), (40, 3, 2, 8), (1, 3, 6, 40), {"stride_h": 2}),
    "dilated": (
        *("CONV_2D", (1, 6, 6, 8), (40, 3, 3, 8), (1, 4, 2, 40)),
        {"padding": 1, "dilation_w_factor": 2},
    ),
}
BIAS_TYPES = {np.int8: np.int32, np.int16: np.int64, np.float32: np.float32}


def one_layer(form, dtype, rank=None, biased=True, per_channel=True):
    """Return a model of one layer with a ReLU, whose weights have the given rank."""
    kind, source_shape, shape, output_shape, options = FORMS[form]
    rng, columns = np.random.default_rng(0), int(np.prod(shape[1:]))
    inner = rank or columns
    real = rng.standard_normal((shape[0], inner)) @ rng.standard_normal((inner, columns))
    real /= np.sqrt(inner * columns)
    bias = rng.standard_normal(shape[0]) / 2
    if dtype is np.float32:
        source, output = (graphs.activation(each, dtype) for each in (source_shape, output_shape))
        constants = [graphs.constant(dtype(each)) for each in (real.reshape(shape), bias)]
    else:
        scales = np.abs(real).max(axis=1 if per_channel else None, keepdims=True) / 127
        source = graphs.activation(source_shape, dtype, 0.04, -5 * (dtype is np.int8))
        output = graphs.activation(output_shape, dtype, 0.03, -128 * (dtype is np.int8))
        weights, scales = np.int8(np.rint(real / scales)).reshape(shape), scales.ravel()
        stored_bias = np.rint(bias / scales / 0.04).astype(BIAS_TYPES[dtype])
        constants = [graphs.constant(weights, scales), graphs.constant(stored_bias, scales * 0.04)]
    constants[0].name = "weights"
    table = "Conv2DOptions" if kind == "CONV_2D" else "FullyConnectedOptions"
    strides = {"stride_w": 1, "stride_h": 1} if kind == "CONV_2D" else {}
    inputs = [source, constants[0], constants[1] if biased else None]
    settings = {**strides, **options, "fused_activation_function": 1}
    return write_model(layers.single(graphs.operator(kind, inputs, [output], table, **settings)))


def spec_with(binning, method="auto", selector="name: weights"):
    return f"tensors: [{{{selector}, binning: {binning}, compression: {method}}}]".encode()


def saved_samples(original, folder):
    """Save samples to fit on as x.npy, and return others."""
    samples = correlated(read_model(original).subgraphs[0].inputs[0], 330)
    np.save(folder / "x.npy", samples[30:])
    return samples[:30]


@pytest.mark.parametrize("dtype", BIAS_TYPES)
@pytest.mark.parametrize("form", FORMS)
def test_a_layer_of_low_rank_loses_only_rounding(tmp_path, form, dtype):
    original = one_layer(form, dtype, rank=4)
    fresh = saved_samples(original, tmp_path)
    result = tflpack.compress(original, spec=spec_with("{rank: 4}"), data=tmp_path / "x.npy")
    first, second = weights_of(result.data)
    assert first.shape[0] == second.shape[-1] == 4 and second.count == 4 * 40
    assert relative_error(original, result.data, fresh) < (1e-4 if dtype is np.float32 else 0.04)
    assert result.output_bytes < tflpack.compress(original, exclude="weights").output_bytes
    report = tflpack.verify(result.data, original=original, data=tmp_path / "x.npy")
    assert report.ok and not any("counterpart" in warning for warning in report.warnings)
    assert "factored in two, at rank 4" in report.comparison.first_difference
    assert report.comparison.weight_error < 0.1


@pytest.mark.parametrize("form", ["dense", "strided"])
@pytest.mark.parametrize("options", [{"biased": False}, {"per_channel": False}])
def test_no_bias_and_one_scale_stay_so(tmp_path, form, options):
    original = one_layer(form, np.int8, rank=4, **options)
    fresh = saved_samples(original, tmp_path)
    result = tflpack.compress(original, low_rank=0.999, data=tmp_path / "x.npy")
    assert relative_error(original, result.data, fresh) < 0.05
    scales = [w.quantization.scale.size for w in weights_of(result.data)]
    assert scales == [1, 1 if "per_channel" in options else 40]


def test_without_data_floats_get_the_truncated_svd_and_data_does_better(tmp_path):
    original, spec = one_layer("dense", np.float32), spec_with("{rank: 6}")
    blind = tflpack.compress(original, spec=spec).data
    first, second = (w.values() for w in weights_of(blind))
    left, strengths, right = np.linalg.svd(weights_of(original)[0].values())
    assert np.allclose(second @ first, left[:, :6] * strengths[:6] @ right[:6], atol=1e-5)
    fresh = saved_samples(original, tmp_path)
    fitted = tflpack.compress(original, spec=spec, data=tmp_path / "x.npy").data
    assert relative_error(original, fitted, fresh) < relative_error(original, blind, fresh) / 4


@pytest.mark.parametrize(
    ("binning", "method"),
    [("bits: 5", "lut"), ("step: 6", "huffman"), ("sparsity: 0.2", "prune"), ("bits: 6", "none")],
)
def test_both_factors_take_the_entry_s_binning_and_method(tmp_path, binning, method):
    original, data = one_layer("dilated", np.int8, rank=8), tmp_path / "x.npy"
    fresh = saved_samples(original, tmp_path)
    result = tflpack.compress(
        original, spec=spec_with(f"{{rank: 8, {binning}}}", method), data=data
    )
    assert [(t.name, t.codec, t.rank) for t in result.tensors] == [
        (name, method, 8) for name in ("weights", "weights/widen")
    ]
    assert relative_error(original, result.data, fresh) < 0.15
    assert tflpack.compress(original, spec=result.spec.encode(), data=data).data == result.data


def test_constant_inputs_and_dead_channels(tmp_path):
    weights = layers.bell(np.random.default_rng(0), (40, 48))
    weights[::2] = 0
    original = write_model(layers.dense_chain([weights]))
    samples = np.full((12, 1, 48), 7, np.int8)
    np.save(tmp_path / "x.npy", samples)
    spec = spec_with("{rank: 3}", selector="pattern: '*'")
    result = tflpack.compress(original, spec=spec, data=tmp_path / "x.npy")
    before, after = (oracles.tflm_outputs(d, [samples[:1]])[0][0] for d in (original, result.data))
    assert len(weights_of(result.data)) == 2 and np.abs(before - after.astype(int)).max() <= 1


@pytest.fixture(scope="module")
def factored():
    return tflpack.compress(MODEL, low_rank=0.99, data=DATA)


def test_a_factored_model_is_smaller_and_quicker_and_every_command_takes_it(factored, tmp_path):
    before, after = (tflpack.estimate(each) for each in (MODEL, factored.data))
    assert after.macs < 0.8 * before.macs and after.flash_bytes < 0.7 * before.flash_bytes
    samples = np.load(DATA)["x"][:50, None]
    assert relative_error(MODEL.read_bytes(), factored.data, samples) < 0.1
    assert tflpack.verify(factored.data, original=MODEL, data=DATA).comparison.agreement > 0.97
    assert tflpack.compress(MODEL, spec=factored.spec.encode(), data=DATA).data == factored.data
    plain = tflpack.decompress(factored.data).data
    assert relative_error(factored.data, plain, samples) == 0
    oracles.litert(plain).invoke()
    tflpack.export(factored.data, tmp_path / "firmware")
    assert any((tmp_path / "firmware").iterdir())


def test_verify_follows_factors_that_are_split(tmp_path):
    original, data = one_layer("dense", np.int8, rank=8), tmp_path / "x.npy"
    saved_samples(original, tmp_path)
    spec = tflpack.compress(original, spec=spec_with("{rank: 8}", "huffman"), data=data).spec
    spec = spec.replace("  compression:", "  split: 2\n  compression:")
    result = tflpack.compress(original, spec=spec.encode(), data=data)
    assert [tensor.pieces for tensor in result.tensors] == [2, 2]
    assert 0 < tflpack.verify(result.data, original=original).comparison.weight_error < 0.1


@pytest.mark.parametrize("budgets", [{}, {"max_flash": 11_000}, {"max_accuracy_drop": 2}])
def test_the_search_meets_a_latency_below_the_plain_model_s(factored, budgets):
    limit = 0.8 * factored.before.latency_ms
    result = tflpack.compress(MODEL, max_latency_ms=limit, data=DATA, **budgets)
    assert tflpack.estimate(result.data).latency_ms <= limit
    assert result.output_bytes <= budgets.get("max_flash", result.input_bytes)
    assert result.accuracy.agreement > 0.93
    assert tflpack.compress(MODEL, spec=result.spec.encode(), data=DATA).data == result.data


def test_factoring_saves_flash_where_there_is_no_ram_to_decode(factored):
    arena = factored.before.arena_bytes
    with pytest.raises(tflpack.BudgetError) as caught:
        tflpack.compress(MODEL, max_flash=4000, max_arena=arena, data=DATA)
    assert caught.value.nearest.arena_bytes <= arena and caught.value.nearest.flash_bytes < 14_000
    result = tflpack.compress(MODEL, max_flash=26_000, max_arena=arena, data=DATA)
    assert 23_000 < result.output_bytes <= 26_000 and result.accuracy.agreement > 0.95
    assert tflpack.estimate(result.data).arena.required_bytes <= arena


def test_a_latency_out_of_reach_says_what_would_help(factored):
    limit = 0.8 * factored.before.latency_ms
    for options in ({}, {"data": DATA, "lossless": True}):
        with pytest.raises(tflpack.BudgetError, match="let it factor layers"):
            tflpack.compress(MODEL, max_latency_ms=limit, **options)
    with pytest.raises(tflpack.BudgetError) as caught:
        tflpack.compress(MODEL, max_latency_ms=0.1, data=DATA)
    assert caught.value.nearest.latency_ms < limit


@pytest.mark.parametrize("rank", [3, None])
def test_the_search_factors_only_where_it_wins(tmp_path, rank):
    original = one_layer("dilated", np.int8, rank)
    np.save(tmp_path / "x.npy", np.random.default_rng(0).integers(-40, 40, (200, 6, 6, 8), np.int8))
    result = tflpack.compress(original, max_flash=2600, data=tmp_path / "x.npy")
    assert {tensor.rank for tensor in result.tensors} == {rank}


def test_the_command_line(tmp_path):
    arguments = ("compress", MODEL, "-o", tmp_path / "out.tflite", "--low-rank", 0.99)
    assert "Add --data" in run(*arguments, expect=2).stderr and not any(tmp_path.iterdir())
    table = run(*arguments, "--sparsity", 0.25, "--data", DATA).stdout
    assert "rank " in table and "25% pruned" in table


def test_a_real_16x8_convolution(tmp_path):
    original = needs.shared_model("seanet_conv_int16")
    fresh = saved_samples(original, tmp_path)
    result = tflpack.compress(original, low_rank=0.95, data=tmp_path / "x.npy")
    assert result.output_bytes < 0.8 * tflpack.compress(original, smallest=True).output_bytes
    assert relative_error(original, result.data, fresh) < 0.1


def test_the_search_lowers_a_rank_until_the_arena_holds_it(tmp_path):
    original = needs.shared_model("seanet_conv_int16")
    saved_samples(original, tmp_path)
    arena = tflpack.estimate(original).arena.required_bytes
    result = tflpack.compress(original, max_flash=42_000, max_arena=arena, data=tmp_path / "x.npy")
    assert result.after.arena_bytes <= arena and result.tensors[0].rank >= 16


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low_rank": 1}, "above 0 and below 1"),
        ({"low_rank": 0.999999}, "Lower --low-rank"),
        ({"low_rank": 0.5, "lossless": True}, "--lossless forbids"),
        ({"spec": spec_with("{rank: 0}")}, "out of range"),
        ({"spec": spec_with("{rank: 30}")}, r"would not make it smaller. Use 1 to \d+"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        tflpack.compress(one_layer("dense", np.float32), **options)


def test_a_depthwise_layer_is_refused():
    weights = layers.bell(np.random.default_rng(0), (1, 3, 3, 64))
    original = write_model(layers.single(layers.weighted("DEPTHWISE_CONV_2D", weights)))
    with pytest.raises(tflpack.TflpackError, match="cannot be factored"):
        tflpack.compress(original, spec=spec_with("{rank: 2}"))
