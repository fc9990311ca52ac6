import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tflpack.converter.lossy.glch import Point, descend, lower_hull, trace_hull

LEVELS = (4, 3, 5)
NODES = list(itertools.product(*map(range, LEVELS)))


def separable(seed):
    """Each knob has its own convex curve, as the layers of a network roughly do."""
    rng = np.random.default_rng(seed)
    sizes, weights = rng.uniform(1, 10, (2, len(LEVELS)))
    return lambda node: Point(sizes @ node, weights @ 0.25 ** np.array(node))


@given(st.integers(0, 999), st.booleans())
def test_the_whole_hull_of_a_separable_problem_is_found_cheaply(seed, constrained):
    evaluate = separable(seed)
    visited = trace_hull(LEVELS, evaluate, constrained)
    assert lower_hull(visited) == lower_hull({node: evaluate(node) for node in NODES})
    assert len(visited) <= 1 + len(LEVELS) * (sum(LEVELS) - len(LEVELS))


@given(st.integers(0, 999), st.booleans())
def test_the_search_reaches_the_top_through_noise(seed, constrained):
    rng = np.random.default_rng(seed)
    points = {node: Point(*rng.integers(0, 5, 2)) for node in NODES}
    assert NODES[-1] in trace_hull(LEVELS, points.get, constrained)


def test_only_the_unconstrained_search_goes_back():
    # (1, 0) looks best, but all that follows it is poor; (0, 2) lies behind the other child.
    points = {node: Point(10 * sum(node), 9) for node in itertools.product(range(2), range(3))}
    points |= {(0, 0): Point(0, 10), (1, 0): Point(1, 8), (0, 1): Point(2, 7), (0, 2): Point(3, 1)}
    assert (0, 2) in trace_hull((2, 3), points.get, constrained=False)
    assert (0, 2) not in trace_hull((2, 3), points.get, constrained=True)


@given(st.integers(0, 999), st.floats(0.1, 100))
def test_descent_finds_the_best_weighted_sum(seed, weight):
    def score(node):
        point = separable(seed)(node)
        return point.cost + weight * point.loss

    assert score(descend(LEVELS, score, NODES[0])) == min(map(score, NODES))


def test_lower_hull():
    points = dict(zip("abcde", map(Point, [0, 1, 2, 3, 4], [9, 8, 2, 1, 1]), strict=True))
    assert lower_hull(points) == ["a", "c", "d"]
