"""The evidence that it takes to exclude a term of the ordinary fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.graphs.edge_posterior import Direction
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.selection.rule import Rule


class AddedTerm(NamedTuple):
    """What changes when one term joins a set."""

    effect_pvalue: float  # the Wald test of its coefficients
    rise: float  # of the invariance statistic
    rise_pvalue: float
    scale_variation_before: float
    scale_variation_after: float

    def makes_scales_unequal(self, margin: float) -> bool:
        return self.scale_variation_after > self.scale_variation_before + margin


def add_term(submodels: Submodels, terms: TermSet, term: int, tolerance: float) -> AddedTerm:
    """Any column shows some of a set's drift, so both tests allow for its overdispersion."""
    base = submodels.fit(terms)
    larger = submodels.fit(submodels.terms.including(terms, term), base.beta)
    before, after = base.test(), larger.test()
    effect = larger.wald_tests(tolerance * larger.scale()).pvalue(term, before.dispersion)
    df, rise = after.df - before.df, after.value - before.value
    pvalue = float(chdtrc(df, np.maximum(rise, 0) / before.dispersion)) if df > 0 else 1.0
    return AddedTerm(effect, rise, pvalue, base.scale_variation(), larger.scale_variation())


@dataclass(frozen=True, eq=False)
class ExclusionEvidence:
    """In each method, ``terms`` is an admissible set and ``term`` one that it lacks."""

    rule: Rule
    directions: dict[int, Direction]  # from the graph, by term
    add_term: Callable[[TermSet, int], AddedTerm]
    score_statistic: Callable[[TermSet, int], float]  # like the Wald statistic, with no refit

    def against(self, terms: TermSet, term: int) -> bool:
        by_graph = self.graph_agrees_with(terms) and self.by_graph(terms, term)
        return by_graph or self.by_invariance(terms, term)

    def graph_agrees_with(self, terms: TermSet) -> bool:
        """Not if it puts one of the set's terms after y.

        Nor if the set is empty although the scale of y varies: something does act on y then.
        """
        if any(map(self._comes_after, terms - self.rule.terms.keep)):
            return False
        return bool(terms) or self.rule.has_equal_scales(terms)

    def by_graph(self, terms: TermSet, term: int) -> bool:
        """The term comes after y; or its edge to y is in doubt, and the fit speaks against it too.

        A weak term needs its edge to be more likely than not. One that breaks invariance needs some
        edge, and a certain one if it also makes the scales unequal, as a cause would not. With
        intercepts the graph sees no means, and some edge is enough. No edge alone is no evidence,
        since a graph of means misses a cause in a tail.
        """
        edge, c = self.directions[term].parent, self.rule.constants
        if self._comes_after(term):
            return True
        if edge > (c.no_edge if self.rule.statistics.has_env_effects(terms) else c.certain):
            return False
        if not edge >= 0.5 and self._is_weak(terms, term):
            return True
        if np.isnan(edge) or not self._breaks_invariance(terms, term):
            return False
        unequal = self.add_term(terms, term).makes_scales_unequal(c.scale_margin)
        steadier = self.rule.drifts_less(terms, self.rule.terms.everything)
        return steadier and (edge <= c.no_edge or unequal)

    def by_invariance(self, terms: TermSet, term: int) -> bool:
        """The term breaks invariance so much that the set with it is ruled out.

        A cause whose effect varies breaks invariance too. But without it the intercepts or the
        scales would differ between environments: the set would drift, or the term equalise them.
        """
        rule = self.rule
        if rule.statistics.has_env_effects(terms) or not self._breaks_invariance(terms, term):
            return False
        *_, before, after = self.add_term(terms, term)
        if after < rule.constants.scale_reduction * before:
            return False
        clear = rule.passes_clearly(terms)
        rival = rule.terms.everything if clear else rule.terms.including(terms, term)
        return rule.rules_out(terms, rival)

    def _comes_after(self, term: int) -> bool:
        return self.directions[term].after > self.rule.constants.certain

    def _is_weak(self, terms: TermSet, term: int) -> bool:
        """Its Wald statistic is under the penalty, allowing for any drift that it leaves."""
        rule, penalty = self.rule, self.rule.criterion.term_penalty
        if self.score_statistic(terms, term) < penalty:
            return True
        if not rule.passes(terms) and rule.drifts_less(rule.terms.including(terms, term), terms):
            return False
        return bool(self.add_term(terms, term).effect_pvalue > chdtrc(1, penalty))

    def _breaks_invariance(self, terms: TermSet, term: int) -> bool:
        """It makes the environments differ, and the set is not so noisy that anything would."""
        added = self.add_term(terms, term)
        unequal = added.makes_scales_unequal(self.rule.constants.scale_margin)
        return (added.rise_pvalue < LEVEL or unequal) and self.rule.explains_enough(terms)
