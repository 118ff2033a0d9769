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

    cause: float = np.nan  # that the term is a parent of y
    later: float = np.nan  # that y comes before it


class Witness:
    """It sums over each graph's arrows only once."""

    def __init__(self, scaled: Scaled, terms: Terms, prior: Prior) -> None:
        self._scaled, self._terms, self._prior = scaled, terms, prior
        self._nodes = Nodes(scaled, terms)
        self._graphs: dict[TermSet, dict[int, Direction]] = {}

    def around(self, *sets: TermSet) -> dict[int, Direction]:
        """By term. The terms of these sets, in turn, have the first claim to a place."""
        if (nodes := frozenset(self._nodes.choose(sets))) not in self._graphs:
            self._graphs[nodes] = self._directions(sorted(nodes)) if nodes else {}
        return dict.fromkeys(self._terms.everything, Direction()) | self._graphs[nodes]

    def _directions(self, nodes: list[int]) -> dict[int, Direction]:
        sample = self._scaled.sample
        rows, sizes = typical_rows(sample), counted_rows(sample)
        laws = laws_of(
            replace(sample, x=sample.x[:0], extra=None).take(rows), self._nodes.values(nodes, rows)
        )
        used = np.argsort(-sizes, kind="stable")[: _MOST_WORK >> (1 + len(nodes))]
        laws = Laws(laws.means[used], laws.covariances[used], sizes[used])
        direct, earlier = np.clip(arrows(family_scores(laws, self._prior)), 0, 1).tolist()
        return {t: Direction(direct[i][0], earlier[0][i]) for i, t in enumerate(nodes, 1)}
