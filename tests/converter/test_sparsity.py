"""Pruning, and the sparsification performance map. The real interpreter is the judge."""

import numpy as np
import pytest

import tflpack
from support import layers, needs, oracles
from support.command import tflpack as run
from support.command import tflpack_json
from support.structure import DATA, MODEL, correlated, relative_error, weights_of
from tflpack.schema.reader import read_model
from tflpack.schema.writer import write_model

SHAPES = {
    "FULLY_CONNECTED": (32, 48),
    "CONV_2D": (16, 3, 3, 8),
    "TRANSPOSE_CONV": (16, 3, 3, 8),
    "DEPTHWISE_CONV_2D": (1, 3, 3, 64),
}


def zero_shares(data):
    return [np.mean(w.values() == 0) for w in weights_of(data) if w.count >= 256]


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("bias_type", [np.int32, np.int64])
def test_the_weights_that_stay_make_up_for_those_that_go(tmp_path, kind, bias_type):
    weights = layers.bell(np.random.default_rng(0), SHAPES[kind], 20)
    channels = weights.shape[-1 if kind == "DEPTHWISE_CONV_2D" else 0]
    layer = layers.weighted(kind, weights, np.zeros(channels, bias_type))
    original = write_model(layers.single(layer))
    samples = correlated(read_model(original).subgraphs[0].inputs[0], 330)
    np.save(tmp_path / "x.npy", samples[30:])
    blind = tflpack.compress(original, sparsity=0.6).data
    fitted = tflpack.compress(original, sparsity=0.6, data=tmp_path / "x.npy").data
    assert all(0.6 <= zero_shares(each)[0] < 0.63 for each in (blind, fitted))
    errors = [relative_error(original, each, samples[:30]) for each in (blind, fitted)]
    assert errors[1] < errors[0] / 1.3


@pytest.mark.parametrize("seed", range(5))
def test_without_data_exactly_the_smallest_go(seed):
    rng = np.random.default_rng(seed)
    weights, share = layers.bell(rng, rng.integers(16, 40, 2), 30), rng.uniform(0.1, 0.95)
    original = write_model(layers.dense_chain([weights]))
    (pruned,) = weights_of(tflpack.compress(original, sparsity=share).data)
    kept, real = pruned.values() != 0, np.abs(weights * pruned.quantization.scale[:, None])
    assert (~kept).sum() == np.ceil(share * weights.size)
    assert np.array_equal(pruned.values()[kept], weights[kept])
    assert real[~kept].max() <= real[kept].min()


@pytest.mark.parametrize("per_channel", [False, True])
def test_zero_is_one_of_the_levels_of_bits(per_channel):
    result = tflpack.compress(MODEL, sparsity=0.7, bits=2, per_channel=per_channel, data=DATA)
    assert min(zero_shares(result.data)) >= 0.7 and result.accuracy.agreement > 0.85
    for weights in (w.values() for w in weights_of(result.data) if w.count >= 256):
        assert max(np.unique(part).size for part in (weights if per_channel else [weights])) == 4
    assert tflpack.compress(MODEL, spec=result.spec.encode(), data=DATA).data == result.data


def test_float_weights():
    original = needs.shared_model("hello_world_float")
    result = tflpack.compress(original, sparsity=0.5, codec="prune")
    assert zero_shares(result.data) == [0.5]
    assert tflpack.verify(result.data, original=original).ok


def test_a_spec_prunes_each_layer_as_it_says():
    graph = read_model(MODEL.read_bytes()).subgraphs[0]
    index = max(range(len(graph.tensors)), key=lambda at: len(graph.tensors[at].data or b""))
    spec = f"tensors: [{{tensor: {index}, binning: {{sparsity: 0.9}}, compression: prune}}]"
    result = tflpack.compress(MODEL, spec=spec.encode(), data=DATA)
    assert [(t.tensor, t.codec, t.sparsity) for t in result.tensors] == [(index, "prune", 0.9)]
    assert sum(share >= 0.9 for share in zero_shares(result.data)) == 1
    assert "sparsify (90%)" in str(tflpack.inspect(result.data).record)


def test_the_search_prunes_for_a_codec_that_only_gains_from_zeros():
    result = tflpack.compress(MODEL, max_flash=13_000, codec="prune", data=DATA)
    assert result.output_bytes <= 13_000 and result.accuracy.agreement > 0.95
    assert any(tensor.sparsity for tensor in result.tensors)
    assert tflpack.compress(MODEL, spec=result.spec.encode(), data=DATA).data == result.data


def test_the_map_holds_what_the_real_interpreter_measures():
    result = tflpack.compress(MODEL, sparsity=0.5, data=DATA)
    points = tflpack.inspect(result.data).record.performance_map
    samples = np.load(DATA)
    assert len(points) == 6 and points[0].threshold == 0
    assert points[-1].accuracy < points[0].accuracy
    for point in points:
        model, kept = read_model(tflpack.decompress(result.data).data), []
        for weights in weights_of(model):
            scales = weights.quantization.scale
            values = weights.values() if weights.shape[0] == scales.size else weights.values().T
            values = (values.T * (np.abs(values.T * scales) >= point.threshold)).T
            weights.data = (values if values.shape == weights.shape else values.T).tobytes()
            kept.append(values.ravel() != 0)
        outputs = oracles.tflm_outputs(write_model(model), [[x[None]] for x in samples["x"]])
        hits = np.reshape(outputs, (len(outputs), -1)).argmax(1) == samples["y"]
        by_class = [hits[samples["y"] == label].mean() for label in range(6)]
        assert point.non_zero_ratio == pytest.approx(np.concatenate(kept).mean())
        assert [point.accuracy, *point.class_accuracies] == pytest.approx([hits.mean(), *by_class])


def test_inspect_shows_the_map_and_a_class_without_samples(tmp_path):
    samples, output = np.load(DATA), tmp_path / "out.tflite"
    np.savez(tmp_path / "few.npz", **{key: samples[key][samples["y"] != 2] for key in "xy"})
    report = tflpack_json(
        "compress", MODEL, "-o", output, "--performance-map", "--data", tmp_path / "few.npz"
    )
    assert report["lossless"] and not report["warnings"]
    points = tflpack_json("inspect", output)["record"]["performance_map"]
    assert [each is None for each in points[0]["class_accuracies"]] == [at == 2 for at in range(6)]
    table = run("inspect", output).stdout
    assert all(f"{point['non_zero_ratio']:.1%}" in table for point in points)


def test_the_map_is_kept_until_values_change_and_can_be_declined(tmp_path):
    def map_of(data):
        return tflpack.inspect(data).record.performance_map

    pruned = tflpack.compress(MODEL, sparsity=0.5, data=DATA).data
    assert map_of(tflpack.compress(pruned, codec="prune").data) == map_of(pruned) != ()
    assert not map_of(tflpack.compress(pruned, bits=3).data)
    assert not map_of(tflpack.compress(MODEL, sparsity=0.5, data=DATA, performance_map=False).data)


def spec_with(binning):
    return f"tensors: [{{pattern: '*', binning: {binning}, compression: auto}}]".encode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"sparsity": share}, "above 0 and below 1") for share in (0, 1, 50, float("nan"))),
        ({"sparsity": 0.5, "qp": -30}, "Leave out --qp"),
        ({"sparsity": 0.5, "lossless": True}, "--lossless forbids"),
        ({"performance_map": True}, "labelled samples"),
        ({"spec": spec_with("{sparsity: 1}")}, "share below 1"),
        ({"spec": spec_with("{sparsity: 0.5, step: 8}")}, "Remove step or qp"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(tflpack.TflpackError, match=message):
        tflpack.compress(MODEL, **options)
