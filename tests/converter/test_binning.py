"""k-means, error feedback and the view of each kind of layer as a matrix."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tflpack
from support import graphs, layers, needs, oracles
from tflpack.converter.lossy import kmeans, measures
from tflpack.converter.lossy.binning import bin_layer
from tflpack.converter.lossy.layers import find_layers
from tflpack.converter.lossy.objective import Objective, observed_objective, plain_objective
from tflpack.converter.lossy.rounding import choose_levels
from tflpack.schema.reader import read_model
from tflpack.schema.spec import Binning
from tflpack.schema.writer import write_model

KINDS = ["CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV"]


def squared_error(values, levels):
    return np.square(np.subtract.outer(values, levels)).min(axis=1).sum()


@given(st.lists(st.integers(-12, 12), min_size=1, max_size=30), st.integers(1, 3))
def test_whole_levels_are_the_best_of_all_choices(values, count):
    best = min(squared_error(values, c) for c in itertools.combinations(range(-12, 13), count))
    assert squared_error(values, kmeans.centres(np.array(values), count, whole=True)) == best


@given(st.lists(st.floats(-9, 9, width=32), min_size=5, max_size=11), st.integers(2, 4))
def test_real_levels_are_the_best_of_all_cuts(values, count):
    values = np.sort(values)
    cuts = itertools.combinations(range(1, len(values)), count - 1)
    best = min(sum(run.var() * run.size for run in np.split(values, cut)) for cut in cuts)
    assert squared_error(values, kmeans.centres(values, count, whole=False)) <= best + 1e-9


def test_many_gaussian_values_give_maxs_quantizer():
    # J. Max, "Quantizing for minimum distortion" (1960), table I, for 8 levels.
    levels = kmeans.centres(np.random.default_rng(0).standard_normal(400_000), 8, whole=False)
    np.testing.assert_allclose(levels[4:], [0.2451, 0.7560, 1.344, 2.152], atol=0.03)


def float_layer(kind, rng, stride=1, dilation=1, padding=0):
    spatial = kind != "FULLY_CONNECTED"
    shape = {"FULLY_CONNECTED": (6, 4), "DEPTHWISE_CONV_2D": (1, 3, 2, 8)}.get(kind, (6, 3, 2, 4))
    channels = shape[3 if kind == "DEPTHWISE_CONV_2D" else 0]
    source = graphs.activation((2, 9, 7, 4) if spatial else (2, 4), np.float32)
    reach = [(taps - 1) * dilation for taps in shape[1:3]] if padding else [0, 0]
    if kind == "TRANSPOSE_CONV":
        sizes = [
            n * stride + max(0, r + 1 - stride) * padding
            for n, r in zip((9, 7), reach, strict=True)
        ]
    else:
        sizes = [-((r - n) // stride) for n, r in zip((9, 7), reach, strict=False)]
    output = graphs.activation((2, *sizes[: 2 * spatial], channels), np.float32)
    weights = graphs.constant(rng.standard_normal(shape, np.float32))
    inputs = [source, weights, graphs.constant(np.zeros(channels, np.float32))]
    options = {"stride_w": stride, "stride_h": stride, "padding": padding} if spatial else {}
    if kind == "TRANSPOSE_CONV":
        inputs = [graphs.constant(np.int32(output.shape)), weights, source, inputs[2]]
    elif spatial:
        options |= {"dilation_w_factor": dilation, "dilation_h_factor": dilation}
    if kind == "DEPTHWISE_CONV_2D":
        options["depth_multiplier"] = 2
    table = f"{kind.title().replace('_', '')}Options"
    return layers.single(graphs.operator(kind, inputs, [output], table, **options))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("stride", "dilation"), [(1, 1), (2, 1), (1, 2)])
@pytest.mark.parametrize("padding", [0, 1])
def test_a_layer_is_its_matrix_times_its_input_rows(kind, stride, dilation, padding):
    dilation = 1 if kind == "TRANSPOSE_CONV" else dilation
    graph = float_layer(kind, np.random.default_rng(0), stride, dilation, padding)
    (layer,) = find_layers(graph, graph.subgraphs[0].tensors)
    steps = graphs.random_steps(graph, 1)
    ((expected,),) = oracles.tflm_outputs(write_model(graph), steps)
    rows = layer.input_rows(steps[0][0][None], limit=10**6)
    matrices = layer.matrix().reshape(len(rows), -1, rows.shape[2])
    actual = np.einsum("gnc,goc->ngo", rows, matrices)
    np.testing.assert_allclose(actual.reshape(expected.shape), expected, atol=1e-4)


def correlated(rng, count, size):
    mixing = np.random.default_rng(1).standard_normal((6, size))
    return (
        rng.standard_normal((count, 6)) @ mixing + 0.2 * rng.standard_normal((count, size)) + 1
    ).astype(np.float32)


def test_feedback_and_refining_each_lower_the_output_error():
    rng = np.random.default_rng(0)
    graph = layers.dense_chain([layers.bell(rng, (32, 48), 20)])
    (layer,) = find_layers(graph, graph.subgraphs[0].tensors)
    inputs = np.clip(correlated(rng, 2000, 48) * 12, -128, 127).astype(np.int8)
    objective = observed_objective(layer, inputs, inputs)
    levels = np.arange(-4, 5) * 32 * layer.row_scales()[:, None]
    nearest = abs(objective.targets[..., None] - levels[:, None, :]).argmin(axis=2)
    fed, refined = (choose_levels(objective, levels, 0 * levels, sweeps) for sweeps in (0, 3))

    def error(choices):
        change = np.take_along_axis(levels, choices.astype(int), axis=1) - objective.targets
        return (inputs @ change.T).var(axis=0).sum()

    assert error(refined) < error(fed) < error(nearest) / 4


def weights_of(data):
    graph = read_model(tflpack.decompress(data).data).subgraphs[0]
    return [op.inputs[1] for op in graph.operators if op.kind in KINDS]


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
@pytest.mark.parametrize("per_channel", [False, True])
def test_bits_without_data_is_plain_k_means_and_says_so(dtype, per_channel):
    graph = layers.dense_chain([layers.bell(np.random.default_rng(0), (8, 400), 25)])
    if dtype is np.float32:
        for tensor in graph.subgraphs[0].tensors:
            values = tensor.data and tensor.values().astype(dtype).tobytes()
            tensor.type, tensor.data, tensor.quantization = tensor.type.FLOAT32, values, None
    original = graph.subgraphs[0].operators[0].inputs[1].values()
    result = tflpack.compress(write_model(graph), bits=2, per_channel=per_channel, smallest=True)
    assert not result.lossless and "accuracy is unchecked" in result.warnings[0]
    (binned,) = weights_of(result.data)
    parts = 8 if per_channel else 1
    for before, after in zip(
        *(v.reshape(parts, -1).astype(float) for v in (original, binned.values())), strict=True
    ):
        best = squared_error(before, kmeans.centres(before, 4, whole=dtype is np.int8))
        assert np.unique(after).size == 4
        assert np.square(after - before).sum() == pytest.approx(best)
    assert "codebook (2 bits)" in str(tflpack.inspect(result.data).record)


def smooth_samples(tensor, count, seed):
    """Random inputs that vary together, along the last axis and from one sample to the next."""
    rng = np.random.default_rng(seed)
    rows = correlated(rng, count * tensor.count // tensor.shape[-1], tensor.shape[-1])
    rows = (rows + np.roll(rows, 1, axis=0)).reshape(count, *tensor.shape)
    limit = np.iinfo(tensor.type.dtype).max
    return np.clip(rows * limit / 14, -limit, limit).astype(tensor.type.dtype)


def logits(data):
    graph = read_model(data)
    graph.subgraphs[0].outputs = [measures.find_heads(graph.subgraphs[0], False)[0].tensor]
    graph.signatures = []
    return write_model(graph)


def error_on_tflm(original, changed, samples):
    steps = [[sample] for sample in samples]
    before, after = (
        np.array(oracles.tflm_outputs(logits(d), steps), float) for d in (original, changed)
    )
    return np.square(after - before).mean()


def assert_data_helps(original, tmp_path, gain, **options):
    source = read_model(original).subgraphs[0].inputs[0]
    np.save(tmp_path / "x.npy", smooth_samples(source, 200, seed=0))
    blind = tflpack.compress(original, smallest=True, **options)
    fitted = tflpack.compress(original, smallest=True, data=tmp_path / "x.npy", **options)
    fresh = smooth_samples(source, 30, seed=1)
    errors = [error_on_tflm(original, result.data, fresh) for result in (blind, fitted)]
    assert errors[1] < errors[0] / gain
    assert fitted.accuracy.samples == 50


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bias_type", [np.int32, np.int64])
def test_data_helps_every_kind_of_layer(tmp_path, kind, bias_type):
    rng = np.random.default_rng(0)
    shape = {"FULLY_CONNECTED": (32, 32), "DEPTHWISE_CONV_2D": (1, 3, 3, 32)}.get(
        kind, (32, 3, 3, 16)
    )
    layer = layers.weighted(kind, layers.bell(rng, shape, 25), np.zeros(32, bias_type))
    assert_data_helps(write_model(layers.single(layer)), tmp_path, gain=1.2, bits=3)


@pytest.mark.parametrize("name", ["mnist_lstm_int8", "dtln_lstm_int8"])
def test_data_helps_recurrent_layers(tmp_path, name):
    assert_data_helps(needs.shared_model(name), tmp_path, gain=1.2, bits=3)


def test_data_helps_svdf(tmp_path):
    graph = read_model(needs.shared_model("keyword_scrambled_8bit")).subgraphs[0]
    svdf = graph.operators[1]
    svdf.inputs[3].data = bytes(svdf.inputs[3].dense_bytes)  # Its scrambled bias saturates it.
    assert_data_helps(write_model(layers.single(svdf)), tmp_path, gain=1.1, bits=3)


@pytest.mark.parametrize("single_scale", ["true", "false"])
def test_a_fine_step_barely_changes_the_outputs(single_scale):
    rng = np.random.default_rng(0)
    layer = layers.weighted(
        "CONV_2D", layers.bell(rng, (16, 3, 3, 8)), rng.integers(-3000, 3000, 16, np.int32)
    )
    original = write_model(layers.single(layer))
    binning = f"{{step: 2, single_scale: {single_scale}}}"
    spec = f"tensors: [{{name: weights, binning: {binning}, compression: huffman}}]"
    result = tflpack.compress(original, spec=spec.encode())
    samples = smooth_samples(layer.inputs[0], 5, seed=0)
    assert 0 < error_on_tflm(original, result.data, samples) < 2
    assert weights_of(result.data)[0].quantization.scale.size == (
        1 if single_scale == "true" else 16
    )
    oracles.litert(tflpack.decompress(result.data).data).invoke()


def test_the_intervals_hold_what_they_claim():
    # The first is an example in Newcombe (1998).
    assert measures.share_interval(81, 263) == pytest.approx((0.2553, 0.3662), abs=1e-4)
    rng = np.random.default_rng(0)
    draws = rng.multinomial(100, [0.02, 0.05, 0.93], 2000)
    ranges = [measures.change_interval(gained, lost, 100) for gained, lost, _ in draws]
    assert 0.94 < np.mean([low <= -0.03 <= high for low, high in ranges]) < 0.995


@pytest.mark.parametrize("single_scale", [False, True])
def test_a_step_that_suits_the_weights_is_not_refused_after_refitting(single_scale):
    weights = np.random.default_rng(0).integers(-100, 101, (8, 64), np.int8)
    model = layers.single(layers.weighted("FULLY_CONNECTED", weights))
    (layer,) = find_layers(model, {t for _, _, t in model.tensors() if t.count == weights.size})
    grown = Objective(2 * plain_objective(layer).targets)
    binned = bin_layer(layer, grown, Binning(step=1, single_scale=single_scale))
    assert binned.replacements[layer.weights].values().max() >= 63
    with pytest.raises(tflpack.TflpackError, match="too fine"):
        bin_layer(layer, grown, Binning(step=0.5, single_scale=single_scale))
