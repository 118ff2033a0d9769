"""Layouts of a graph: in layers, after Sugiyama, Tagawa and Toda (1981), or on a circle."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from itertools import combinations, pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from iqreg._typing import Floats

Pair = tuple[int, int]
_SWEEPS = 40
_MOST_SWAPPED = 60
_BEND_ROOM = 0.4  # of a node's


def _depths(n: int, arrows: Sequence[Pair], links: Sequence[Pair]) -> list[int]:
    before = {j: [i for i, k in arrows if k == j] for j in range(n)}
    order = list(TopologicalSorter(before).static_order())
    pairs = [*arrows, *(tuple(sorted(link, key=order.index)) for link in links)]
    depth = [0] * n
    for j in order:
        depth[j] = max((depth[i] + 1 for i, k in pairs if k == j), default=0)
    for j in reversed(order):  # a node with more children than parents moves up to them
        later = [depth[k] for i, k in pairs if i == j]
        if len(later) > sum(k == j for _, k in pairs):
            depth[j] = min(later) - 1
    return depth


def _apart(wanted: Floats, room: Floats) -> Floats:
    """Heights near the ``wanted`` ones, which are in order, that leave each its room."""
    steps = np.cumsum(room) - room / 2
    free = wanted - steps
    return np.asarray(
        (np.maximum.accumulate(free) + np.minimum.accumulate(free[::-1])[::-1]) / 2 + steps
    )


def layout(n: int, arrows: Sequence[Pair], links: Sequence[Pair]) -> tuple[Floats, list[Floats]]:
    """Each node's (x, y), and the points of each arrow's path and then of each link's."""
    depth, routes = _depths(n, arrows, links), []
    for i, j in (*arrows, *links):
        between = range(depth[i], depth[j], 1 if depth[j] > depth[i] else -1)[1:]
        routes.append([i, *range(len(depth), len(depth) + len(between)), j])
        depth += between
    x = np.array(depth)
    steps = np.array([step for r in routes for step in pairwise(r)], int).reshape(-1, 2)
    near = csr_array((np.ones(len(steps)), tuple(steps.T)), (len(x), len(x)))
    near, room = near + near.T, np.where(np.arange(len(x)) < n, 1.0, _BEND_ROOM)
    part, degree = connected_components(near)[1], near.sum(axis=1)
    best, fewest = np.zeros(len(x)), np.inf
    for start in np.random.default_rng(0).random((12, len(x))):
        y = 10 * (part + start)
        for layer in [*range(x.max() + 1), *range(x.max(), -1, -1)] * (_SWEEPS // 4):
            nodes = np.flatnonzero(x == layer)
            wanted = np.where(degree > 0, near @ y / np.maximum(degree, 1), y)[nodes]
            order = np.argsort(wanted, kind="stable")
            y[nodes[order]] = _apart(wanted[order], room[nodes[order]])
        ends = np.where((x[steps[:, 0]] < x[steps[:, 1]])[:, None], steps, steps[:, ::-1]).T
        gaps = y[ends][:, :, None] - y[ends][:, None]
        crossings = np.sum((gaps[0] * gaps[1] < 0) & (x[ends[0], None] == x[ends[0]]))
        if crossings < fewest:
            best, fewest = y, crossings
    top, width = 0.0, max(int(x.max()), 3)
    for nodes in (np.flatnonzero(part == c) for c in np.unique(part[degree > 0])):
        best[nodes] += top - best[nodes].min()
        top = best[nodes].max() + 1
    alone = np.flatnonzero(degree == 0)  # these fill the last rows
    best[alone] = top + np.arange(len(alone)) // (width + 1)
    x[alone] = np.arange(len(alone)) % (width + 1)
    points = np.column_stack([x, -best])
    return points[:n], [points[route] for route in routes]


def circular_order(n: int, links: Sequence[Pair]) -> list[int]:
    """The nodes around a circle, swapped in pairs while that shortens the links."""
    places, ends = np.arange(n), np.transpose(links)

    def length() -> int:
        gaps = np.abs(places[ends[0]] - places[ends[1]])
        return int(np.minimum(gaps, n - gaps).sum())

    best = length()
    for i, j in list(combinations(range(min(n, _MOST_SWAPPED)), 2)) * 5:
        places[[i, j]] = places[[j, i]]
        if length() < best:
            best = length()
        else:
            places[[i, j]] = places[[j, i]]
    return list(np.argsort(places))
