"""Predictions, on ladders that are made up."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tflpack.converter.lossy.frontier import filled, predict
from tflpack.converter.lossy.ladder import Rung


def size_of(rung):
    return rung.stores[0][0]


@given(st.integers(0, 1000), st.integers(0, 400))
def test_filling_stays_within_the_room_and_leaves_no_gain_that_fits(seed, spare):
    rng = np.random.default_rng(seed)
    ladders = [
        [Rung(None, rng.random(), ((int(rng.integers(1, 300)), 0.0),)) for _ in range(5)]
        for _ in range(4)
    ]
    smallest = predict(ladders, timed=False)[0]
    result = filled(smallest, ladders, room := smallest.size + spare)
    assert result.size == sum(map(size_of, result.rungs)) <= room
    assert np.isclose(result.divergence, sum(rung.divergence for rung in result.rungs))
    for chosen, ladder in zip(result.rungs, ladders, strict=True):
        within = [rung for rung in ladder if size_of(rung) - size_of(chosen) <= room - result.size]
        assert chosen.divergence == min(rung.divergence for rung in within)
