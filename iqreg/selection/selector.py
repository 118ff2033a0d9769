"""The default rule: one choice of terms, on one sample at one quantile.

It compares the candidates of a search with the ordinary fit, which is what an analyst would select
without environments. `rule` defines the conditions.

0. A shortcut, tried first: if the best candidate is invariant and the full model surely is not,
   the rule goes to step 4 with that candidate, and step 5 tries all terms.
1. The ordinary fit has the terms that backward elimination keeps.
2. Unless it passes the invariance test clearly, its rival is the admissible candidate with the
   least criterion.
3. The ordinary fit stands, unless it drifts beyond the tolerance or the rival explains why y
   differs between environments.
4. The rival is revised by the causal graph, if it stays admissible: terms that the graph speaks
   against leave, and the graph's parents of y are tried in their place.
5. Each term of the ordinary fit is restored, unless there is clear evidence against it.
6. If the set is then no longer admissible, the ordinary fit stands after all.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from iqreg._lazy import memoised
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.core.terms import TermSet
from iqreg.graphs.edge_posterior import Direction, EdgePosterior
from iqreg.inference.submodels import Submodels
from iqreg.selection.candidates import ORDINARY_GAMMA, Candidates, CandidateSearch
from iqreg.selection.constants import Constants
from iqreg.selection.criterion import Criterion
from iqreg.selection.exclusion import ExclusionEvidence, add_term
from iqreg.selection.pruning import BackwardElimination
from iqreg.selection.rule import Rule
from iqreg.selection.statistics import SubmodelStatistics


class Selector:
    def __init__(
        self, submodels: Submodels, constants: Constants, tolerance: float, max_terms: int | None
    ) -> None:
        self.submodels, self.constants, self.tolerance = submodels, constants, tolerance
        self.max_terms = len(submodels.terms.columns) if max_terms is None else max_terms
        statistics = SubmodelStatistics(submodels, constants.kish_share)
        criterion = Criterion.of(submodels, constants, tolerance)
        self.rule = Rule(statistics, submodels.terms, criterion, tolerance)
        self.prune = BackwardElimination(submodels, constants)
        self.search = CandidateSearch(self.rule, self.prune, self.max_terms)

    def choose(
        self, starts: Iterable[TermSet], tick: Callable[[], Any]
    ) -> tuple[TermSet, Candidates]:
        """Search for candidates, and choose among them. Returns the set and the candidates."""
        candidates = self.search.run(starts, tick)
        if (chosen := self._shortcut(candidates.gammas)) is None:
            candidates = candidates.including(self.ordinary(), ORDINARY_GAMMA)
            chosen = self.choose_among(candidates.gammas)
        gamma = self.search.gamma() if self.rule.is_admissible(chosen) else ORDINARY_GAMMA
        return chosen, candidates.including(chosen, gamma)

    def choose_among(self, candidates: Iterable[TermSet]) -> TermSet:
        """Steps 1 to 6, for candidates from any search."""
        rule, ordinary = self.rule, self.ordinary()
        best = ordinary if rule.passes_clearly(ordinary) else rule.best(candidates, ordinary)
        if not rule.may_drop_terms(best, ordinary):
            return ordinary
        evidence = self._evidence(best, ordinary)
        best = self.revise_by_graph(best, evidence)
        return self.restore_terms(best, ordinary, evidence)

    @memoised
    def ordinary(self) -> TermSet:
        """Step 1."""
        return self.prune(self.submodels.terms.everything, most=self.max_terms)

    def revise_by_graph(self, best: TermSet, evidence: ExclusionEvidence) -> TermSet:
        """Step 4."""
        layout, terms, seen = self.submodels.terms, best, set[TermSet]()
        parents = [t for t, direction in evidence.directions.items() if direction.parent > 0.5]
        while terms not in seen:
            seen.add(terms)
            if dropped := {t for t in layout.removable(terms) if evidence.by_graph(terms - {t}, t)}:
                terms = self.prune(layout.with_all(terms - dropped, parents), self.max_terms)
        if terms == best or not self.rule.is_admissible(terms) or terms.isdisjoint(parents):
            return best
        # The graph cannot overrule the invariance test.
        doubtful = self.rule.statistics.pvalue(terms) <= self.constants.clear_level
        return best if doubtful and self.rule.drifts_less(best, terms) else terms

    def restore_terms(self, best: TermSet, pool: TermSet, evidence: ExclusionEvidence) -> TermSet:
        """Steps 5 and 6, for the terms in the ``pool``."""
        if not (restored := [t for t in sorted(pool - best) if not evidence.against(best, t)]):
            return best
        chosen = self.prune(self.submodels.terms.with_all(best, restored), most=self.max_terms)
        return chosen if self.rule.is_admissible(chosen) else self.ordinary()

    def _shortcut(self, candidates: Iterable[TermSet]) -> TermSet | None:
        """Step 0, or None. The ordinary fit is costly on many rows, and here it would fail."""
        best = min(candidates, key=self.rule.value, default=None)
        if best is None or not self._surely_beats_full_model(best):
            return None
        evidence = self._evidence(best, self._rivals(best))
        everything = self.submodels.terms.everything
        return self.restore_terms(self.revise_by_graph(best, evidence), everything, evidence)

    def _surely_beats_full_model(self, terms: TermSet) -> bool:
        invariant = self.rule.passes(terms) and self.rule.is_admissible(terms)
        return invariant and self.search.full_model_surely_drifts()

    def _rivals(self, terms: TermSet) -> TermSet:
        """The ordinary fit's terms; or where step 0 applies, those that clearly add to the set."""
        if not self._surely_beats_full_model(terms):
            return self.ordinary()
        others, penalty = self.submodels.terms.everything - terms, self.rule.criterion.term_penalty
        return frozenset(t for t in others if self.search.score_statistic(terms, t) >= penalty)

    @memoised
    def _graph(self) -> EdgePosterior:
        return EdgePosterior(self.submodels.scaled(), self.submodels.terms, self.constants.graph)

    def directions(self, terms: TermSet) -> dict[int, Direction]:
        """From the graph that holds y, these terms and their rivals."""
        return self._graph().directions(terms, self._rivals(terms))

    def edge_to_spread(self, terms: TermSet, term: int) -> float:
        """Its probability in the same graph, with y replaced by the log size of its residuals."""
        sizes = np.abs(self.submodels.at(0.5).fit(terms).solution().residuals)
        floor = max(0.05 * float(np.median(sizes)), SMALLEST_SCALE)  # some rows lie on the fit
        return self._graph().to_spread(terms, term, np.log(np.maximum(sizes, floor)))

    def _evidence(self, best: TermSet, rivals: TermSet) -> ExclusionEvidence:
        added = cache(partial(add_term, self.submodels, tolerance=self.tolerance))
        directions = self._graph().directions(best, rivals)
        return ExclusionEvidence(self.rule, directions, added, self.search.score_statistic)

    def justifies_exclusions(self, terms: TermSet) -> bool:
        """Whether there is clear evidence against each ordinary term that a set lacks."""
        if not (missing := self.ordinary() - terms):
            return True
        if not self.rule.may_drop_terms(terms, self.ordinary()):
            return False
        evidence = self._evidence(terms, self.ordinary())
        return all(evidence.against(terms, term) for term in sorted(missing))

    def without_edge(self, terms: TermSet) -> TermSet:
        """Those of a set's terms that act on the mean, yet have no edge to y in the graph."""
        directions = self.directions(terms)
        if not (unlinked := [t for t in terms if directions[t].parent <= self.constants.no_edge]):
            return frozenset()
        mean = self.submodels.fit(terms).mean_wald_tests()
        return frozenset(t for t in unlinked if mean.pvalue(t) < self.prune.level)
