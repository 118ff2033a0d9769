"""Posterior probabilities that each term is a parent of the response, or follows it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet
from iqreg.graphs.exact_posterior import edge_probabilities
from iqreg.graphs.local_scores import Prior, family_scores
from iqreg.graphs.moments import Moments, effective_sizes, robust_moments, systematic_subsample
from iqreg.graphs.term_nodes import TermNodes

_MAX_WORK = 2**18  # node sets * environments; beyond it only the largest environments are used


class Direction(NamedTuple):
    """Probabilities; NaN for a term that is not in the graph."""

    parent: float = np.nan  # P(the term is a parent of y)
    after: float = np.nan  # P(y precedes the term in the causal order)


class EdgePosterior:
    """Posterior edge probabilities around the response, cached by node set."""

    def __init__(self, scaled: Scaled, terms: Terms, prior: Prior) -> None:
        self._scaled, self._terms, self._prior = scaled, terms, prior
        self._nodes = TermNodes(scaled, terms)
        self._cache: dict[tuple[TermSet, bool], dict[int, Direction]] = {}

    def directions(self, *sets: TermSet) -> dict[int, Direction]:
        """Probabilities by term. The terms of ``sets``, in order, have priority as nodes.

        If one is constant within environments, each environment gets its own intercepts.
        """
        nodes = frozenset(self._nodes.choose(sets))
        intercepts = self._scaled.sample.env_intercepts or not all(map(self._nodes.eligible, sets))
        if (key := (nodes, intercepts)) not in self._cache:
            self._cache[key] = self._directions(sorted(nodes), intercepts) if nodes else {}
        return dict.fromkeys(self._terms.everything, Direction()) | self._cache[key]

    def _directions(self, nodes: list[int], intercepts: bool) -> dict[int, Direction]:
        sample = self._scaled.sample
        rows, sizes = systematic_subsample(sample), effective_sizes(sample)
        subset = replace(sample, x=sample.x[:0], extra=None, env_intercepts=intercepts).take(rows)
        moments = robust_moments(subset, self._nodes.values(nodes, rows), sizes)
        used = np.argsort(-sizes, kind="stable")[: _MAX_WORK >> (1 + len(nodes))]
        moments = Moments(moments.means[used], moments.covariances[used], sizes[used])
        scores = family_scores(moments, self._prior)
        parent, precedes = np.clip(edge_probabilities(scores), 0, 1).tolist()
        return {t: Direction(parent[i][0], precedes[0][i]) for i, t in enumerate(nodes, 1)}
