"""Posterior probabilities that each term is a parent of the response, or follows it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats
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
        self._cache: dict[tuple[TermSet, TermSet, bool], dict[int, Direction]] = {}

    def directions(self, *sets: TermSet) -> dict[int, Direction]:
        """Probabilities for the terms of ``sets``, and for others if there is room.

        Too many for one graph are taken in batches. Each batch has one more node, the sum of the
        first set's other terms, less any that an earlier batch put after y.
        """
        intercepts, found = self._has_intercepts(sets), dict[int, Direction]()
        needed = frozenset().union(*sets)
        # A graph that holds all of them will do, whichever other terms filled it.
        whole = [
            b for b, rest, own in self._cache if needed <= b and not rest and own == intercepts
        ]
        for batch in whole[:1] or self._nodes.batches(sets):
            rest = sets[0].difference(batch, (t for t, d in found.items() if d.after > 0.5))
            if (key := (batch, rest, intercepts)) not in self._cache:
                self._cache[key] = self._directions(sorted(batch), rest, intercepts)
            found |= self._cache[key]
        return dict.fromkeys(self._terms.everything, Direction()) | found

    def to_spread(self, terms: TermSet, term: int, log_sizes: Floats) -> float:
        """The probability of an edge from a term to the log size of the residuals."""
        batch = next((each for each in self._nodes.batches([terms]) if term in each), None)
        if batch is None:
            return np.nan
        intercepts = self._has_intercepts([terms])
        return self._directions(sorted(batch), frozenset(), intercepts, log_sizes)[term].parent

    def _has_intercepts(self, sets: Sequence[TermSet]) -> bool:
        """Each environment gets its own if a term is constant within them."""
        return self._scaled.sample.env_intercepts or not all(map(self._nodes.eligible, sets))

    def _directions(
        self, nodes: list[int], rest: TermSet, intercepts: bool, response: Floats | None = None
    ) -> dict[int, Direction]:
        sample = self._scaled.sample
        rows, sizes = systematic_subsample(sample), effective_sizes(sample)
        subset = replace(sample, x=sample.x[:0], extra=None, env_intercepts=intercepts).take(rows)
        values = self._nodes.values(nodes, rest, rows)
        if response is not None:
            values[0] = response[rows]
        moments = robust_moments(subset, values, sizes)
        used = np.argsort(-sizes, kind="stable")[: _MAX_WORK >> len(values)]
        moments = Moments(moments.means[used], moments.covariances[used], sizes[used])
        scores = family_scores(moments, self._prior)
        parent, after = np.clip(edge_probabilities(scores, 0), 0, 1).tolist()
        return {t: Direction(parent[i], after[i]) for i, t in enumerate(nodes, 1)}
