"""Greedy lower convex hull search (GLCH), from chapter 5 of the context-modelling thesis.

A node gives each knob a level, from 0 up. Its children raise one knob by one level, which
should raise the cost and lower the loss. The search follows the lower convex hull of (cost,
loss) from the lowest node to the highest, and evaluates only the children along its way.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

Node = tuple[int, ...]
_Key = TypeVar("_Key")


class Point(NamedTuple):
    cost: float
    loss: float


def trace_hull(
    levels: Sequence[int], evaluate: Callable[[Node], Point], constrained: bool
) -> dict[Node, Point]:
    """Return every node that was evaluated. `levels` holds each knob's number of levels.

    The constrained search (the thesis's algorithm 6) only ever extends its longest path, so it
    evaluates at most knobs x depth nodes. The unconstrained one (algorithm 5) may go back to
    any open node, which finds more of the hull for more evaluations.
    """
    parent = branch = (0,) * len(levels)
    visited = {parent: evaluate(parent)}
    open_nodes: dict[Node, Point] = {}
    while children := list(_children(branch, levels)):
        if constrained:
            open_nodes.clear()
        for child in children:
            if child not in visited:
                visited[child] = open_nodes[child] = evaluate(child)
        branch, is_better = _select(open_nodes, visited[parent])
        del open_nodes[branch]
        if is_better:
            parent = branch
    return visited


def descend(
    levels: Sequence[int], score: Callable[[Node], float], start: Node, patience: int = 1
) -> Node:
    """Return the best node found for one weighing of rate, distortion and complexity.

    This is the thesis's algorithm 7. It stops after `patience` steps that found nothing better.
    """
    scores = {start: score(start)}
    open_nodes = dict(scores)
    best, misses = start, 0
    while open_nodes and misses < patience:
        parent = min(open_nodes, key=open_nodes.__getitem__)
        del open_nodes[parent]
        misses += 1
        for child in _children(parent, levels):
            if child not in scores:
                scores[child] = open_nodes[child] = score(child)
                if scores[child] < scores[best]:
                    best, misses = child, 0
    return best


def lower_hull(points: Mapping[_Key, Point]) -> list[_Key]:
    """Return the keys on the falling part of the lower convex hull, cheapest first."""
    hull: list[_Key] = []
    for key in sorted(points, key=points.__getitem__):
        if hull and points[key].loss >= points[hull[-1]].loss:
            continue
        while len(hull) > 1 and _gain(points[hull[-2]], points[hull[-1]]) < _gain(
            points[hull[-1]], points[key]
        ):
            hull.pop()
        hull.append(key)
    return hull


def _children(node: Node, levels: Iterable[int]) -> Iterator[Node]:
    for knob, count in enumerate(levels):
        if node[knob] + 1 < count:
            yield (*node[:knob], node[knob] + 1, *node[knob + 1 :])


def _gain(start: Point, end: Point) -> float:
    return (start.loss - end.loss) / (end.cost - start.cost)


def _select(options: Mapping[Node, Point], parent: Point) -> tuple[Node, bool]:
    """Return the node to branch from, and whether it replaces the parent or stands in for it."""
    lower = {node: point for node, point in options.items() if point.loss <= parent.loss}
    if not lower:
        return min(options, key=lambda node: (options[node].loss, -options[node].cost)), False
    if cheaper := [node for node, point in lower.items() if point.cost <= parent.cost]:
        return min(cheaper, key=lower.__getitem__), True
    return max(lower, key=lambda node: (_gain(parent, lower[node]), lower[node].cost)), True
