"""The best graph on many nodes, and its best rivals.

Given an order of the nodes, each takes its best parents among the earlier ones (Teyssier and
Koller, 2005). A population of orders is annealed, and then kept warm so that it visits the graphs
that come close. An arrow's evidence is its lead over the best graph seen without it. A sum over
graphs would instead favour whichever of two equally good directions more graphs share.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints

_CHAINS = 96
_COOLING, _WARM = 60, 90  # sweeps over all nodes
_COLDEST = 1.5
_CLOSE, _MOST_GRAPHS = 6.0, 20_000


class Rivals(NamedTuple):
    """Scores less that of the best graph, by (source, target); -inf where none was seen."""

    best: Bools  # its arrows
    with_arrow: Floats
    unlinked: Floats


def _over_subsets(scores: Floats) -> Floats:
    """For each set on the last axis, the best of its subsets."""
    out = scores.copy()
    for i in range(scores.shape[-1].bit_length() - 1):
        halves = out.reshape(*out.shape[:-1], -1, 2, 1 << i)
        np.maximum(halves[..., 0, :], halves[..., 1, :], out=halves[..., 1, :])
    return out


class _Orders:
    def __init__(self, best: Floats, bits: Ints, rng: np.random.Generator) -> None:
        """``bits[i, j]`` is the bit of i among the candidates of j, or 0."""
        self._best, self._bits, self._rng, self._nodes = best, bits, rng, np.arange(len(best))
        self.order = rng.permuted(np.tile(self._nodes, (_CHAINS, 1)), axis=1)
        place = np.argsort(self.order, axis=1)
        self.earlier = np.sum((place[:, :, None] < place[:, None]) * bits, axis=1)

    @property
    def totals(self) -> Floats:
        return np.asarray(self._best[self._nodes, self.earlier].sum(axis=1))

    def sweep(self, temperature: float) -> None:
        """Put each node in turn at a place drawn by the scores there."""
        best, bits, p, chains = (
            self._best,
            self._bits,
            len(self._nodes),
            np.arange(_CHAINS)[:, None],
        )
        for v in self._rng.permutation(p).tolist():
            rest = self.order[self.order != v].reshape(_CHAINS, p - 1)
            own, sets = (
                np.zeros((_CHAINS, p), np.int64),
                self.earlier[chains, rest] & ~bits[v, rest],
            )
            np.cumsum(bits[rest, v], axis=1, out=own[:, 1:])
            scores = best[v, own]
            scores[:, 1:] += np.cumsum(best[rest, sets] - best[rest, sets | bits[v, rest]], axis=1)
            place = np.argmax(scores / temperature + self._rng.gumbel(size=own.shape), axis=1)[
                :, None
            ]
            after = self._nodes[:-1] >= place
            self.earlier[chains, rest] = sets | bits[v, rest] * after
            self.earlier[chains, v] = own[chains, place]
            self.order[chains, self._nodes[:-1] + after] = rest
            self.order[chains, place] = v

    def thin(self, share: float) -> None:
        """Replace that share of the orders, the worst, by copies of the others."""
        ranked, n = np.argsort(-self.totals, kind="stable"), int(share * _CHAINS)
        kept = np.r_[ranked[: _CHAINS - n], self._rng.choice(ranked[: _CHAINS - n], n)]
        self.order, self.earlier = self.order[kept], self.earlier[kept]


def rivals(scores: Floats, candidates: Ints, rng: np.random.Generator) -> Rivals:
    """``scores[j, s]`` is the evidence that j has those of ``candidates[j]`` in the bits of s."""
    (p, k), sets = candidates.shape, np.arange(scores.shape[1])
    nodes, flags, bits = np.arange(p)[:, None], 1 << np.arange(k), np.zeros((p, p), np.int64)
    bits[candidates, nodes] = flags
    best = _over_subsets(scores)
    holding = _over_subsets(np.where(sets & flags[:, None] > 0, scores[:, None], -np.inf))
    orders, top, winner = _Orders(best, bits, rng), -np.inf, np.zeros(p, np.int64)
    with_arrow, unlinked = np.full((2, p, p), -np.inf)
    hottest = max(float(np.mean(best[:, -1] - best[:, 0])) / 4, _COLDEST)
    for i, temperature in enumerate(
        [*np.geomspace(hottest, _COLDEST, _COOLING), *[_COLDEST] * _WARM]
    ):
        orders.sweep(temperature)
        earlier, totals = orders.earlier[:, :, None], orders.totals
        if totals.max() > top:
            top, winner = totals.max(), orders.earlier[totals.argmax()].copy()
        others = totals[:, None, None] - best[nodes, earlier]
        found = (others + holding[nodes, np.arange(k), earlier]).max(axis=0)
        with_arrow[candidates, nodes] = np.maximum(with_arrow[candidates, nodes], found)
        # Only a candidate that comes earlier can be left out; the other way round shows in its row.
        found = np.where(earlier & flags, others + best[nodes, earlier & ~flags], -np.inf).max(
            axis=0
        )
        unlinked[candidates, nodes] = np.maximum(unlinked[candidates, nodes], found)
        if i % 5 == 4 and i > _COOLING // 3:
            orders.thin(0.2)
    chosen = np.where(sets & ~winner[:, None], -np.inf, scores).argmax(axis=1)
    return Rivals(bits & chosen > 0, with_arrow - top, np.maximum(unlinked, unlinked.T) - top)


def reversals(arrows: Bools, score: Callable[[int, frozenset[int]], float]) -> Floats:
    """Like ``with_arrow``, for the graphs that only the environments can tell from this one.

    Those follow from reversing, one after another, arrows whose two ends have the same other
    parents (Chickering, 1995). Random orders seldom turn a long chain around like that.
    """
    found = np.where(arrows, 0.0, -np.inf)
    start = tuple(frozenset(np.flatnonzero(column).tolist()) for column in arrows.T)
    queue, seen = deque([(start, 0.0, frozenset(range(len(arrows))))]), {start}
    while queue and len(seen) < _MOST_GRAPHS:
        graph, total, changed = queue.popleft()
        for i, j in [(i, j) for j, own in enumerate(graph) for i in own if {i, j} & changed]:
            if graph[j] != graph[i] | {i}:
                continue
            new = {i: graph[i] | {j}, j: graph[i]}
            value = total + sum(score(v, own) - score(v, graph[v]) for v, own in new.items())
            found[j, i] = max(found[j, i], value)
            other = tuple(new.get(v, own) for v, own in enumerate(graph))
            if value > -_CLOSE and other not in seen:
                seen.add(other)
                queue.append((other, value, frozenset(new)))
    return found
