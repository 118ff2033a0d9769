"""One choice of terms on one sample at one quantile, from top to bottom.

1. The ordinary fit has the terms with signal. Unless it passes plainly, the best-scoring set that
   holds is its rival.
2. If the environments rule out neither the ordinary fit nor the fit on no terms, it stands.
3. Terms that the graph of all columns speaks against are dropped, if the rest still holds.
4. A term of the ordinary fit comes back unless there is clear evidence against it.
5. If the set then no longer holds, the ordinary fit stands after all.
"""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Any

from iqreg.core.terms import TermSet
from iqreg.graphs.directions import EdgePosterior
from iqreg.inference.submodels import Submodels
from iqreg.selection.additions import addition
from iqreg.selection.constants import Constants
from iqreg.selection.figures import Measurements
from iqreg.selection.objections import ExclusionEvidence
from iqreg.selection.proposals import ORDINARY_GAMMA, Candidates, CandidateSearch
from iqreg.selection.pruning import BackwardElimination
from iqreg.selection.rule import Rule
from iqreg.selection.score import Score


class Selector:
    def __init__(
        self, submodels: Submodels, constants: Constants, tolerance: float, max_terms: int | None
    ) -> None:
        self.submodels, self.constants, self.tolerance = submodels, constants, tolerance
        self.max_terms = len(submodels.terms.columns) if max_terms is None else max_terms
        figures = Measurements(submodels, constants.weighted)
        score = Score.of(submodels, constants, tolerance)
        self.rule = Rule(figures, submodels.terms, score, tolerance)
        self.prune = BackwardElimination(submodels, constants)
        self.proposer = CandidateSearch(self.rule, figures, self.prune, self.max_terms)

    @cached_property
    def graph(self) -> EdgePosterior:
        return EdgePosterior(self.submodels.scaled, self.submodels.terms, self.constants.graph)

    @cached_property
    def ordinary(self) -> TermSet:
        """The terms with signal in the fit on all of them."""
        return self.prune(self.submodels.terms.everything, most=self.max_terms)

    def choose(
        self, hints: Iterable[TermSet], tick: Callable[[], Any]
    ) -> tuple[TermSet, Candidates]:
        """The chosen set, and those that it was weighed against."""
        rule, proposals = self.rule, self.proposer.propose(hints, tick)
        best = min(proposals.gammas, key=rule.score, default=None)
        plain = best is not None and rule.passes(best) and rule.qualifies(best)
        if best is not None and plain and self.proposer.all_terms_drift_clearly():
            # On many rows the ordinary fit is costly. Here it surely fails, so try every term.
            everything, charge = self.submodels.terms.everything, rule.scoring.charge
            strong = {t for t in everything - best if self.proposer.gain(best, t) >= charge}
            chosen = self._settle(best, everything, self._objections(best, frozenset(strong)))
        else:
            proposals = proposals.including(self.ordinary, ORDINARY_GAMMA)
            chosen = self.among(proposals.gammas)
        gamma = self.proposer.gamma() if rule.qualifies(chosen) else ORDINARY_GAMMA
        return chosen, proposals.including(chosen, gamma)

    def among(self, candidates: Iterable[TermSet]) -> TermSet:
        """Steps 1 and 2, for candidates from anywhere."""
        rule, ordinary = self.rule, self.ordinary
        best = ordinary if rule.passes_plainly(ordinary) else rule.best(candidates, ordinary)
        if not rule.may_drop_terms(best, ordinary):
            return ordinary
        return self._settle(best, ordinary, self._objections(best, ordinary))

    def upholds(self, terms: TermSet) -> bool:
        """Whether there is clear evidence against each ordinary term that a set lacks."""
        if not (missing := self.ordinary - terms):
            return True
        if not self.rule.may_drop_terms(terms, self.ordinary):
            return False
        objections = self._objections(terms, self.ordinary)
        return all(objections.against(terms, term) for term in sorted(missing))

    def doubted(self, terms: TermSet) -> TermSet:
        """Those of a set's terms that act on the mean, but that the graph finds no arrow for."""
        arrows = self.graph.directions(terms, self.ordinary)
        if not (unlinked := [t for t in terms if arrows[t].parent <= self.constants.unlinked]):
            return frozenset()
        mean = self.submodels[terms].mean_wald_tests()
        return frozenset(t for t in unlinked if mean.pvalue(t) < self.prune.level)

    def _objections(self, best: TermSet, rivals: TermSet) -> ExclusionEvidence:
        added = cache(partial(addition, self.submodels, tolerance=self.tolerance))
        return ExclusionEvidence(
            self.rule, self.graph.directions(best, rivals), added, self.proposer.gain
        )

    def _settle(self, best: TermSet, ordinary: TermSet, objections: ExclusionEvidence) -> TermSet:
        """Steps 3 to 5."""
        best, layout = self._weeded(best, objections), self.submodels.terms
        left_out = sorted(ordinary - best) if self.constants.comeback else []
        back = [t for t in left_out if not objections.against(best, t)]
        if not back:
            return best
        chosen = self.prune(layout.with_all(best, back), most=self.max_terms)
        return chosen if self.rule.qualifies(chosen) else self.ordinary

    def _weeded(self, best: TermSet, objections: ExclusionEvidence) -> TermSet:
        """If the graph speaks against a term, its own causes are tried in that term's place."""
        layout, terms, met = self.submodels.terms, best, set[TermSet]()
        parents = [t for t, arrow in objections.directions.items() if arrow.parent > 0.5]
        while self.constants.weed and terms not in met:
            met.add(terms)
            removable = layout.removable(terms)
            if weeds := {t for t in removable if objections.by_graph(terms - {t}, t)}:
                terms = self.prune(layout.with_all(terms - weeds, parents), self.max_terms)
        if terms == best or not self.rule.qualifies(terms):
            return best
        # The graph must be for the rest as well. And it cannot overrule the law of y.
        backed = not terms.isdisjoint(parents)
        in_doubt = self.rule.figures(terms).pvalue <= self.constants.plain
        return terms if backed and not (in_doubt and self.rule.steadier(best, terms)) else best
