"""When the planner makes a layer direct."""

import numpy as np
import pytest

import tflpack
from support.cer_layers import layer, side_by_side, sparse_weights
from support.layers import bell, single
from tflpack.schema.cer import CODECS
from tflpack.schema.writer import write_model


def sparse_layer(lead=(1,), share=0.2):
    rng = np.random.default_rng(0)
    return layer(rng, sparse_weights(rng, (96, 200), share), lead, bias=False)


def stored_as(original, **options):
    result = tflpack.compress(original, **options)
    return [(each.codec, each.pieces) for each in result.tensors]


def test_it_wins_only_where_the_smallest_codec_does_not_fit():
    original = write_model(single(sparse_layer()))
    arena = tflpack.estimate(original).arena.required_bytes
    [(smallest, _)] = stored_as(original, runtime="tflpack", smallest=True)
    assert smallest not in CODECS
    assert stored_as(original, runtime="tflpack", max_arena="64K") == [(smallest, 1)]
    assert stored_as(original, runtime="tflpack", max_arena=arena) == [("cer", 1)]
    assert stored_as(original, max_arena=arena) == []


def test_it_wins_by_default_where_decoding_would_cost_much_ram():
    original = write_model(single(sparse_layer(share=0.05)))
    assert stored_as(original, runtime="tflpack") == [("cer", 1)]


def test_weights_that_it_would_enlarge_are_left_alone():
    rng = np.random.default_rng(0)
    original = write_model(side_by_side([layer(rng, bell(rng, (96, 200))), sparse_layer()]))
    arena = tflpack.estimate(original).arena.required_bytes
    result = tflpack.compress(original, runtime="tflpack", max_arena=arena)
    assert [(each.codec, each.original_bytes) for each in result.tensors] == [("cer", 96 * 200)]


def test_a_direct_layer_is_never_split():
    original = write_model(single(sparse_layer()))
    spec = b"tensors: [{subgraph: 0, tensor: 1, split: 3, compression: [{%s: }]}]"
    assert stored_as(original, spec=spec % b"rans") == [("rans", 3)]
    assert stored_as(original, spec=spec % b"cser") == [("cser", 1)]
    arena = tflpack.estimate(original).arena.required_bytes
    assert stored_as(original, codec="cser", max_arena=arena) == [("cser", 1)]


@pytest.mark.parametrize(("target", "expected"), [("generic32", [("cer", 1)]), ("cortex-m55", [])])
def test_a_latency_budget_counts_the_layers_own_time(target, expected):
    """It outruns the reference kernel, but not a vector unit."""
    original = write_model(single(sparse_layer((1, 8, 8))))
    limit = tflpack.estimate(original, target=target).latency_ms * 1.001
    assert stored_as(original, codec="cer", target=target, max_latency_ms=limit) == expected
