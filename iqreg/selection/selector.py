"""One choice of terms on one sample at one quantile, from top to bottom."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from iqreg.core.terms import TermSet
from iqreg.inference.evidence import Evidence
from iqreg.selection.constants import Constants
from iqreg.selection.figures import Measurements
from iqreg.selection.proposals import Proposals, Proposer
from iqreg.selection.pruning import Pruner
from iqreg.selection.rule import Rule
from iqreg.selection.score import Score


class Selector:
    def __init__(
        self, evidence: Evidence, constants: Constants, tolerance: float, max_terms: int | None
    ) -> None:
        sample, terms = evidence.sample, evidence.terms
        self.evidence, self.constants, self.tolerance = evidence, constants, tolerance
        self.max_terms = len(terms.columns) if max_terms is None else max_terms
        figures = Measurements(evidence, constants.weighted)
        score = Score.of(evidence, constants, tolerance)
        self.rule = Rule(figures, terms, score, tolerance, sample.levels, sample.groups is not None)
        self.prune = Pruner(evidence, constants, tolerance)
        self.proposer = Proposer(self.rule, figures, self.prune, self.max_terms)

    @cached_property
    def ordinary(self) -> TermSet:
        """The terms with a clear effect in the fit on all of them."""
        return self.prune(self.evidence.terms.everything, wary=False, most=self.max_terms)

    def choose(
        self, hints: Iterable[TermSet], tick: Callable[[], Any]
    ) -> tuple[TermSet, Proposals]:
        """The chosen set, and those that it was weighed against."""
        rule, proposals = self.rule, self.proposer.propose(hints, tick)
        best = min(proposals.gammas, key=rule.score, default=None)
        # On many rows the ordinary fit is costly, and it is no rival to a set that plainly holds.
        holds = best is not None and rule.score(best) < np.inf and rule.passes(best)
        if best is not None and holds and self.proposer.all_terms_drift_clearly():
            return best, proposals
        proposals = proposals.with_ordinary(self.ordinary)
        return rule.choose(proposals.gammas, self.ordinary), proposals
