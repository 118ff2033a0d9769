"""One graph of all columns, with the evidence for each link and for its direction."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.sample import Sample
from iqreg.graphs.changes import disturbed, far_from
from iqreg.graphs.families import TARGETED, Prior, first_families, members
from iqreg.graphs.laws import Laws, counted_rows, laws_of, typical_rows
from iqreg.graphs.orders import reversals, rivals

_CANDIDATES = 11  # possible parents of a node; each doubles the work
_MOST_WORK = 2**19  # sets of nodes times environments


class Graph(NamedTuple):
    """Matrices are by (source, target)."""

    arrows: Bools
    link: Floats  # the odds against the best graph without the link, as a probability
    direction: Floats  # ... and against the best graph with the link reversed
    passed_on: Bools  # False if a disturbance of the source plainly does not reach the target
    far: Bools  # (nodes, environments): whether it is disturbed by a lot, or known to be

    @property
    def parents(self) -> Bools:
        return self.arrows & self.passed_on


def _candidates(laws: Laws, k: int) -> Ints:
    """Each node's best predictors: by forward selection while they help, then the most alike."""
    covariance = np.tensordot(laws.sizes / laws.sizes.sum(), laws.covariances, 1)
    unit, found = np.sqrt(covariance.diagonal()), []
    correlation = covariance / np.outer(unit, unit)
    for j in range(len(unit)):
        left, taken = correlation.copy(), [j]
        while len(taken) <= k:
            gains = left[j] ** 2 / (left.diagonal() * left[j, j] + 1e-12)
            gains[taken] = -1
            if gains.max() * laws.sizes.sum() < np.log(laws.sizes.sum()):
                break
            taken.append(i := int(gains.argmax()))
            left -= np.outer(left[i], left[i] / left[i, i])
        alike = [i for i in np.argsort(-np.abs(correlation[j])).tolist() if i not in taken]
        found.append(sorted([*taken, *alike][1 : k + 1]))
    return np.array(found)


def _laws(sample: Sample, values: Floats) -> Laws:
    rows = typical_rows(sample)
    return laws_of(
        replace(sample, x=sample.x[:0]).take(rows), values[:, rows], counted_rows(sample)
    )


def _passed_on(laws: Laws, arrows: Bools, far: Bools, known: Ints) -> Bools:
    """Not if the target looks disturbed along with the source only because it is fitted on it."""
    found = np.ones(arrows.shape, bool)
    for i, j in np.argwhere(arrows).tolist():
        if (both := far[i] & far[j] & (known[j] != TARGETED)).any() and not far[j].all():
            others = np.setdiff1d(np.flatnonzero(arrows[:, j]), i)
            found[i, j] = far_from(laws, j, others, ~far[j])[both].any()
    return found


def find_graph(
    sample: Sample, values: Floats, known: Ints, most: int | None, seed: int, prior: Prior
) -> Graph:
    """``values`` is (nodes, rows), and ``known`` (nodes, environments) has what the user says.

    The ``sample`` gives the rows their environments and weights.
    """
    laws, p = _laws(sample, values), len(values)
    k = int(np.clip(np.log2(_MOST_WORK / sample.n_env) - 1, 5, _CANDIDATES))

    def families(j: int, parents: Sequence[int]) -> tuple[Floats, Ints]:
        own = np.array([j, *parents])
        part = Laws(laws.means[:, own], laws.covariances[:, own[:, None], own], laws.sizes)
        scores, kinds = first_families(part, replace(prior, first_laws=prior.laws), known[j])
        return scores, kinds.astype(np.int8)

    @cache
    def score(j: int, parents: frozenset[int]) -> float:
        if parents.issubset(candidates[j].tolist()):
            return float(scores[j][np.isin(candidates[j], list(parents)) @ flags])
        return float(families(j, sorted(parents))[0][-1])

    candidates = _candidates(laws, min(k, p - 1))
    scores, kinds = zip(*map(families, range(p), candidates.tolist()), strict=True)
    flags = 1 << np.arange(candidates.shape[1])
    allowed = members(candidates.shape[1]).sum(axis=1) <= (p if most is None else most)
    found_graphs = rivals(
        np.where(allowed, scores, -np.inf), candidates, np.random.default_rng(seed)
    )
    forth = np.maximum(found_graphs.with_arrow, reversals(found_graphs.best, score)).clip(-1e3)
    unlinked = np.where(np.isinf(found_graphs.unlinked), 0, found_graphs.unlinked)
    arrows = found_graphs.best

    def far_given(parents: Bools) -> Bools:
        sets = parents[candidates, np.arange(p)[:, None]] @ flags
        own = [np.flatnonzero(column) for column in parents.T]
        return np.array([disturbed(laws, j, own[j], kinds[j][sets[j]], known[j]) for j in range(p)])

    far = far_given(arrows)
    passed_on = _passed_on(laws, arrows, far, known)
    if not passed_on.all():
        far = far_given(arrows & passed_on)
    link = expit(np.maximum(forth, forth.T) - unlinked)
    return Graph(arrows, link, expit(forth - forth.T), passed_on, far)
