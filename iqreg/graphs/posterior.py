"""The probability of each arrow, summed over all graphs (Koivisto and Sood, 2004).

Given an order of the nodes, each takes its parents among the earlier ones independently. So
the sum over orders is a sum over paths through the subsets of nodes, taken from both ends.
"""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats
from iqreg.graphs.families import members


class Arrows(NamedTuple):
    """Probabilities, indexed by (source, target)."""

    direct: Floats  # that the source is a parent of the target
    earlier: Floats  # that it comes first; about a half if neither leads to the other


def _log_of_sum(a: Floats, b: Floats) -> Floats:
    """As ``np.logaddexp``, which has no vector form."""
    high = np.maximum(a, b)
    gap = np.maximum(np.minimum(a, b) - np.maximum(high, -1e300), -100.0)
    return np.asarray(high + np.log1p(np.exp(gap)))


def _over_subsets(logs: Floats) -> Floats:
    """For each set on the last axis, the log of the sum over its subsets."""
    out = logs.copy()
    for i in range(len(logs)):
        halves = out.reshape(len(logs), -1, 2, 1 << i)
        halves[:, :, 1] = _log_of_sum(halves[:, :, 0], halves[:, :, 1])
    return out


def arrows(scores: Floats) -> Arrows:
    """``scores[j, s]`` is the log evidence that node j has the parents in the bits of s."""
    m = len(scores)
    inside, bits, nodes = members(m), 1 << np.arange(m), np.arange(m)
    among, sizes = _over_subsets(scores), inside.sum(axis=1)
    before, after = np.zeros((2, 1 << m))  # the orders of a set; of the rest, once it is placed
    for size in range(1, m + 1):
        sets = np.flatnonzero(sizes == size)
        fewer = sets[:, None] ^ bits
        last = np.where(inside[sets], before[fewer] + among[nodes, fewer], -np.inf)
        before[sets] = np.logaddexp.reduce(last, axis=1)
        sets = np.flatnonzero(sizes == m - size)
        first = after[sets[:, None] | bits] + among[nodes, sets[:, None]]
        after[sets] = np.logaddexp.reduce(np.where(inside[sets], -np.inf, first), axis=1)
    around = before + after[np.arange(1 << m) | bits[:, None]] - before[-1]
    around[inside.T] = -np.inf
    parents = np.exp(scores + _over_subsets(around[:, ::-1])[:, ::-1])
    return Arrows((parents @ inside).T, (np.exp(around + among) @ inside).T)
