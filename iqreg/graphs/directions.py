"""What the graphs around the response say about each term."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet
from iqreg.graphs.families import Prior, family_scores
from iqreg.graphs.laws import Laws, counted_rows, laws_of, typical_rows
from iqreg.graphs.nodes import Nodes
from iqreg.graphs.posterior import arrows

_MOST_WORK = 2**18  # sets of nodes times environments; beyond it the largest environments are used


class Direction(NamedTuple):
    """Probabilities; NaN for a term that is not in the graph."""

    parent: float = np.nan  # that the term is a parent of y
    after: float = np.nan  # that y comes before it


class EdgePosterior:
    """It sums over each graph's arrows only once."""

    def __init__(self, scaled: Scaled, terms: Terms, prior: Prior) -> None:
        self._scaled, self._terms, self._prior = scaled, terms, prior
        self._nodes = Nodes(scaled, terms)
        self._graphs: dict[tuple[TermSet, bool], dict[int, Direction]] = {}

    def directions(self, *sets: TermSet) -> dict[int, Direction]:
        """By term. The terms of these sets, in turn, have the first claim to a place.

        If one of them can be no node, it acts on the levels alone. They are then free, as they
        are with an intercept for each environment.
        """
        nodes = frozenset(self._nodes.choose(sets))
        levels = self._scaled.sample.env_intercepts or not all(map(self._nodes.can_hold, sets))
        if (nodes, levels) not in self._graphs:
            self._graphs[nodes, levels] = self._directions(sorted(nodes), levels) if nodes else {}
        return dict.fromkeys(self._terms.everything, Direction()) | self._graphs[nodes, levels]

    def _directions(self, nodes: list[int], levels: bool) -> dict[int, Direction]:
        sample = self._scaled.sample
        rows, sizes = typical_rows(sample), counted_rows(sample)
        typical = replace(sample, x=sample.x[:0], extra=None, env_intercepts=levels).take(rows)
        laws = laws_of(typical, self._nodes.values(nodes, rows), sizes)
        used = np.argsort(-sizes, kind="stable")[: _MOST_WORK >> (1 + len(nodes))]
        laws = Laws(laws.means[used], laws.covariances[used], sizes[used])
        direct, earlier = np.clip(arrows(family_scores(laws, self._prior)), 0, 1).tolist()
        return {t: Direction(direct[i][0], earlier[0][i]) for i, t in enumerate(nodes, 1)}
