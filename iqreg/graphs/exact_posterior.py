"""Exact posterior probabilities of a node's edges, by forward-backward sums over subsets of nodes.

The prior is order-modular: it is over node orders, so a DAG counts once per topological order.
Koivisto (2006), "Advances in exact Bayesian structure discovery in Bayesian networks".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats
from iqreg.graphs.local_scores import subset_indicators


class EdgeProbabilities(NamedTuple):
    """For each node, in relation to one target."""

    parent: Floats  # P(it is a parent of the target)
    after: Floats  # P(it follows the target in the order); about 1/2 if no path joins them


def _logaddexp(a: Floats, b: Floats) -> Floats:
    """A faster ``np.logaddexp``, whose own loop does not use SIMD."""
    high = np.maximum(a, b)
    gap = np.maximum(np.minimum(a, b) - np.maximum(high, -1e300), -100.0)
    return np.asarray(high + np.log1p(np.exp(gap)))


def over_subsets(combine: Callable[[Floats, Floats], Floats], values: Floats) -> Floats:
    """The zeta transform: for each set on the last axis, the values of its subsets combined."""
    out = np.moveaxis(values, -1, 0).copy()  # so that each step runs over long stretches
    for i in range(len(out).bit_length() - 1):
        halves = out.reshape(len(out) >> i + 1, 2, -1)
        halves[:, 1] = combine(halves[:, 0], halves[:, 1])
    return np.ascontiguousarray(np.moveaxis(out, 0, -1))


def edge_probabilities(scores: Floats, target: int) -> EdgeProbabilities:
    """``scores[j, s]`` is the log local score of node j with the parents in bit mask s."""
    m = len(scores)
    member, bits, nodes = subset_indicators(m), 1 << np.arange(m), np.arange(m)
    local, sizes = over_subsets(_logaddexp, scores), member.sum(axis=1)
    forward, backward = np.zeros((2, 1 << m))  # log sums over orders of a set, of its complement
    for size in range(1, m + 1):
        sets = np.flatnonzero(sizes == size)
        smaller = sets[:, None] ^ bits
        last = np.where(member[sets], forward[smaller] + local[nodes, smaller], -np.inf)
        forward[sets] = np.logaddexp.reduce(last, axis=1)
        sets = np.flatnonzero(sizes == m - size)
        first = backward[sets[:, None] | bits] + local[nodes, sets[:, None]]
        backward[sets] = np.logaddexp.reduce(np.where(member[sets], -np.inf, first), axis=1)
    outer = forward + backward[np.arange(1 << m) | bits[:, None]] - forward[-1]
    outer[member.T] = -np.inf
    parents = np.exp(scores[target] + over_subsets(_logaddexp, outer[target, ::-1])[::-1])
    return EdgeProbabilities(parents @ member, np.exp(outer + local) @ member[:, target])
