"""The best DAG on all columns, with evidence for its edges and the intervention targets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.sample import Sample
from iqreg.graphs.interventions import (
    differs_from_controls,
    intervened_in,
    kl_divergences,
    shifted_from,
)
from iqreg.graphs.local_scores import TARGETED, Prior, first_node_scores, subset_indicators
from iqreg.graphs.moments import Moments, effective_sizes, robust_moments, systematic_subsample
from iqreg.graphs.order_search import covered_reversals, search_orders

_MAX_CANDIDATES = 11  # possible parents of a node; each doubles the work
_MAX_WORK = 2**19  # node sets * environments


class EstimatedGraph(NamedTuple):
    """Matrices are by (source, target)."""

    edges: Bools
    link: Floats  # expit of the score difference: adjacent against nonadjacent
    direction: Floats  # the same for this edge against its reverse
    propagates: Bools  # False if an intervention on the source leaves the target unchanged
    intervened: Bools  # (nodes, environments): detected or declared intervention targets
    divergences: Floats  # (nodes, environments): of its mechanism from the undisturbed one
    differs: Bools  # (nodes, environments): False where a node is distributed as in the controls

    @property
    def parents(self) -> Bools:
        return self.edges & self.propagates


def _candidate_parents(moments: Moments, k: int, allowed: Bools) -> Ints:
    """k per node: by forward selection with a BIC stop, then by absolute correlation.

    Parents that are not ``allowed`` only fill up a list that would be short.
    """
    covariance = np.tensordot(moments.sizes / moments.sizes.sum(), moments.covariances, 1)
    sd, candidates = np.sqrt(covariance.diagonal()), []
    correlation = covariance / np.outer(sd, sd)
    for j in range(len(sd)):
        residual, selected = correlation.copy(), [j]
        while len(selected) <= k:
            gains = residual[j] ** 2 / (residual.diagonal() * residual[j, j] + 1e-12)
            gains[selected], gains[~allowed[:, j]] = -1, -1
            if gains.max() * moments.sizes.sum() < np.log(moments.sizes.sum()):
                break
            selected.append(i := int(gains.argmax()))
            residual -= np.outer(residual[i], residual[i] / residual[i, i])
        ranked = np.lexsort([-np.abs(correlation[j]), ~allowed[:, j]])
        rest = [i for i in ranked.tolist() if i not in selected]
        candidates.append(sorted([*selected, *rest][1 : k + 1]))
    return np.array(candidates)


def _sample_moments(sample: Sample, values: Floats) -> Moments:
    rows = systematic_subsample(sample)
    subset = replace(sample, x=sample.x[:0]).take(rows)
    return robust_moments(subset, values[:, rows], effective_sizes(sample))


def _propagates(moments: Moments, edges: Bools, intervened: Bools, status: Ints) -> Bools:
    """False where a shift shared with the source vanishes once the source is not adjusted for."""
    propagates = np.ones(edges.shape, bool)
    for i, j in np.argwhere(edges).tolist():
        both = intervened[i] & intervened[j] & (status[j] != TARGETED)
        if both.any() and not intervened[j].all():
            others = np.setdiff1d(np.flatnonzero(edges[:, j]), i)
            propagates[i, j] = shifted_from(moments, j, others, ~intervened[j])[both].any()
    return propagates


def find_graph(
    sample: Sample,
    values: Floats,
    status: Ints,
    allowed: Bools,
    max_parents: int | None,
    seed: int,
    prior: Prior,
) -> EstimatedGraph:
    """``values`` is (nodes, rows), ``status`` (nodes, environments), ``allowed`` like the edges."""
    moments, p = _sample_moments(sample, values), len(values)
    k = int(np.clip(np.log2(_MAX_WORK / sample.n_env) - 1, 5, _MAX_CANDIDATES))
    symmetric = replace(prior, response_dirichlet=prior.dirichlet)  # no node is the response

    def families(j: int, parents: Sequence[int]) -> tuple[Floats, Ints]:
        family = np.array([j, *parents])
        covariances = moments.covariances[:, family[:, None], family]
        marginal = Moments(moments.means[:, family], covariances, moments.sizes)
        scores, types = first_node_scores(marginal, symmetric, status[j])
        return scores, types.astype(np.int8)

    @cache
    def score(j: int, parents: frozenset[int]) -> float:
        if not allowed[list(parents), j].all():
            return -np.inf
        if parents.issubset(candidates[j].tolist()):
            return float(scores[j][np.isin(candidates[j], list(parents)) @ flags])
        return float(families(j, sorted(parents))[0][-1])

    candidates = _candidate_parents(moments, min(k, p - 1), allowed)
    scores, types = zip(*map(families, range(p), candidates.tolist()), strict=True)
    flags = 1 << np.arange(candidates.shape[1])
    members = subset_indicators(candidates.shape[1])
    ruled_out = ~allowed[candidates, np.arange(p)[:, None]] @ members.T
    ruled_out |= members.sum(axis=1) > (p if max_parents is None else max_parents)
    edges, with_edge, nonadjacent = search_orders(
        np.where(ruled_out, -np.inf, scores), candidates, np.random.default_rng(seed)
    )
    with_edge = np.maximum(with_edge, covered_reversals(edges, score)).clip(-1e3)
    nonadjacent = np.where(np.isinf(nonadjacent), 0, nonadjacent)

    def intervened_given(parents: Bools) -> Bools:
        sets = parents[candidates, np.arange(p)[:, None]] @ flags
        rows = [
            intervened_in(moments, j, np.flatnonzero(parents[:, j]), types[j][sets[j]], status[j])
            for j in range(p)
        ]
        return np.array(rows)

    intervened = intervened_given(edges)
    propagates = _propagates(moments, edges, intervened, status) | ~allowed.T
    if not propagates.all():
        intervened = intervened_given(edges & propagates)
    link = expit(np.maximum(with_edge, with_edge.T) - nonadjacent)
    usual, parents = ~intervened | intervened.all(axis=1, keepdims=True), edges & propagates
    divergences = [
        kl_divergences(moments, j, np.flatnonzero(parents[:, j]), usual[j]) for j in range(p)
    ]
    differs = [differs_from_controls(moments, j, status[j]) for j in range(p)]
    direction = expit(with_edge - with_edge.T)
    return EstimatedGraph(
        edges, link, direction, propagates, intervened, np.array(divergences), np.array(differs)
    )
