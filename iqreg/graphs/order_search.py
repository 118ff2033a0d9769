"""The highest-scoring DAG and its edges' max-marginals, by simulated annealing over node orders.

Given an order, each node takes its best parents among its predecessors (Teyssier and Koller,
2005). An edge's evidence is the score difference to the best DAG visited without it. Summing
over DAGs would instead favour whichever of two equally good directions more DAGs share.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.graphs.exact_posterior import over_subsets

_CHAINS = 96
_COOLING_SWEEPS, _FINAL_SWEEPS = 60, 90  # the latter at the final temperature
_FINAL_TEMPERATURE = 1.5
_MAX_SCORE_LOSS, _MAX_GRAPHS = 6.0, 20_000


class MaxMarginals(NamedTuple):
    """By (source, target): the best score under a constraint less the overall best, or -inf."""

    edges: Bools  # of the best DAG
    with_edge: Floats
    nonadjacent: Floats


class _OrderChains:
    def __init__(self, best: Floats, bits: Ints, rng: np.random.Generator) -> None:
        """``bits[i, j]`` is the bit of i among the candidates of j, or 0."""
        self._best, self._bits, self._rng, self._nodes = best, bits, rng, np.arange(len(best))
        self.order = rng.permuted(np.tile(self._nodes, (_CHAINS, 1)), axis=1)
        position = np.argsort(self.order, axis=1)
        self.earlier = np.sum((position[:, :, None] < position[:, None]) * bits, axis=1)

    @property
    def totals(self) -> Floats:
        return np.asarray(self._best[self._nodes, self.earlier].sum(axis=1))

    def sweep(self, temperature: float) -> None:
        """Gibbs-sample each node's position in turn, by the Gumbel-max trick."""
        best, bits, p = self._best, self._bits, len(self._nodes)
        chains = np.arange(_CHAINS)[:, None]
        for v in self._rng.permutation(p).tolist():
            rest = self.order[self.order != v].reshape(_CHAINS, p - 1)
            sets = self.earlier[chains, rest] & ~bits[v, rest]
            prefixes = np.zeros((_CHAINS, p), np.int64)
            np.cumsum(bits[rest, v], axis=1, out=prefixes[:, 1:])
            scores = best[v, prefixes]
            scores[:, 1:] += np.cumsum(best[rest, sets] - best[rest, sets | bits[v, rest]], axis=1)
            perturbed = scores / temperature + self._rng.gumbel(size=prefixes.shape)
            position = perturbed.argmax(axis=1, keepdims=True)
            after = self._nodes[:-1] >= position
            self.earlier[chains, rest] = sets | bits[v, rest] * after
            self.earlier[chains, v] = prefixes[chains, position]
            self.order[chains, self._nodes[:-1] + after] = rest
            self.order[chains, position] = v

    def resample(self, share: float) -> None:
        """Replace that share of the orders, the worst, by copies of the others."""
        ranked, n = np.argsort(-self.totals, kind="stable"), int(share * _CHAINS)
        kept = np.r_[ranked[: _CHAINS - n], self._rng.choice(ranked[: _CHAINS - n], n)]
        self.order, self.earlier = self.order[kept], self.earlier[kept]


def search_orders(scores: Floats, candidates: Ints, rng: np.random.Generator) -> MaxMarginals:
    """``scores[j, s]`` is the local score of j with the ``candidates[j]`` in bit mask s."""
    (p, k), sets = candidates.shape, np.arange(scores.shape[1])
    nodes, flags = np.arange(p)[:, None], 1 << np.arange(k)
    bits = np.zeros((p, p), np.int64)
    bits[candidates, nodes] = flags
    best = over_subsets(np.maximum, scores)
    best_with = over_subsets(
        np.maximum, np.where(sets & flags[:, None] > 0, scores[:, None], -np.inf)
    )
    orders = _OrderChains(best, bits, rng)
    top, best_sets = -np.inf, np.zeros(p, np.int64)
    with_edge, without = np.full((2, p, p), -np.inf)
    initial = max(float(np.mean(best[:, -1] - best[:, 0])) / 4, _FINAL_TEMPERATURE)
    cooling = np.geomspace(initial, _FINAL_TEMPERATURE, _COOLING_SWEEPS)
    for i, temperature in enumerate([*cooling, *[_FINAL_TEMPERATURE] * _FINAL_SWEEPS]):
        orders.sweep(temperature)
        earlier, totals = orders.earlier[:, :, None], orders.totals
        if totals.max() > top:
            top, best_sets = totals.max(), orders.earlier[totals.argmax()].copy()
        others = totals[:, None, None] - best[nodes, earlier]
        present = (others + best_with[nodes, np.arange(k), earlier]).max(axis=0)
        with_edge[candidates, nodes] = np.maximum(with_edge[candidates, nodes], present)
        # Only a predecessor can be dropped; the transposed entry covers the opposite order.
        absent = np.where(earlier & flags, others + best[nodes, earlier & ~flags], -np.inf)
        without[candidates, nodes] = np.maximum(without[candidates, nodes], absent.max(axis=0))
        if i % 5 == 4 and i > _COOLING_SWEEPS // 3:
            orders.resample(0.2)
    chosen = np.where(sets & ~best_sets[:, None], -np.inf, scores).argmax(axis=1)
    return MaxMarginals(bits & chosen > 0, with_edge - top, np.maximum(without, without.T) - top)


def covered_reversals(edges: Bools, score: Callable[[int, frozenset[int]], float]) -> Floats:
    """`MaxMarginals.with_edge` over the Markov equivalence class, by breadth-first search.

    Covered edge reversals connect the class (Chickering, 1995). Annealing alone seldom reverses a
    long chain.
    """
    with_edge = np.where(edges, 0.0, -np.inf)
    start = tuple(frozenset(np.flatnonzero(column).tolist()) for column in edges.T)
    queue, seen = deque([(start, 0.0, frozenset(range(len(edges))))]), {start}
    while queue and len(seen) < _MAX_GRAPHS:
        graph, total, changed = queue.popleft()
        for i, j in [(i, j) for j, pa in enumerate(graph) for i in pa if {i, j} & changed]:
            if graph[j] != graph[i] | {i}:
                continue
            new = {i: graph[i] | {j}, j: graph[i]}
            value = total + sum(score(v, new[v]) - score(v, graph[v]) for v in new)
            with_edge[j, i] = max(with_edge[j, i], value)
            neighbour = tuple(new.get(v, pa) for v, pa in enumerate(graph))
            if value > -_MAX_SCORE_LOSS and neighbour not in seen:
                seen.add(neighbour)
                queue.append((neighbour, value, frozenset(new)))
    return with_edge
