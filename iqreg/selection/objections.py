"""The evidence that it takes to leave out a term of the ordinary fit. It reads only figures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.graphs.directions import Direction
from iqreg.inference.invariance import LEVEL
from iqreg.selection.additions import AddedTerm
from iqreg.selection.rule import Rule


@dataclass(frozen=True, eq=False)
class ExclusionEvidence:
    rule: Rule
    directions: dict[int, Direction]  # what the graph says of each term
    addition: Callable[[TermSet, int], AddedTerm]
    gain: Callable[[TermSet, int], float]  # a term's squared t-statistic, roughly but cheaply

    def against(self, terms: TermSet, term: int) -> bool:
        """Whether there is clear evidence against adding a term to a set that holds."""
        return (self._credible(terms) and self.by_graph(terms, term)) or self.by_invariance(
            terms, term
        )

    def _credible(self, terms: TermSet) -> bool:
        """Whether the graph and the law of y tell the same story about a set.

        They do not if the graph puts one of the set's terms after y. Nor if the set is empty,
        although y spreads unequally: something does act on it then.
        """
        rule = self.rule
        if not rule.constants.credible:
            return True
        return not any(map(self._later, terms - rule.terms.keep)) and bool(
            terms or rule.even(terms)
        )

    def by_graph(self, terms: TermSet, term: int) -> bool:
        """The graph is sure that y comes first; or it finds no arrow, and y has its doubts too.

        Finding no arrow is not enough, since the graph cannot see a cause that acts in a tail.
        """
        arrow = self.directions[term].parent
        if arrow > self.rule.constants.unlinked:
            return False
        if self._later(term) or self._weak(terms, term):
            return True
        return (
            not np.isnan(arrow)
            and self._harmful(terms, term)
            and self.rule.steadier(terms, self.rule.terms.everything)
        )

    def by_invariance(self, terms: TermSet, term: int) -> bool:
        """The law of y speaks plainly against it, which the graph cannot overrule.

        A cause whose effect varies breaks invariance too. But leaving it out makes the levels or
        the spread differ between environments, so the set would drift, or the term even it out.
        """
        rule = self.rule
        if rule.figures(terms).levels or not self._harmful(terms, term):
            return False
        added = self.addition(terms, term)
        if added.uneven_after < rule.constants.evens * added.uneven_before:
            return False
        plain = rule.passes_plainly(terms)
        rival = rule.terms.everything if plain else rule.terms.including(terms, term)
        return rule.far_steadier(terms, rival)

    def _later(self, term: int) -> bool:
        return self.directions[term].after > self.rule.constants.sure

    def _weak(self, terms: TermSet, term: int) -> bool:
        """It does not pay its charge, once any drift that it does not remove is allowed for."""
        rule, charge = self.rule, self.rule.scoring.charge
        if self.gain(terms, term) < charge:
            return True
        steadies = not rule.passes(terms) and rule.steadier(
            rule.terms.including(terms, term), terms
        )
        return not steadies and bool(self.addition(terms, term).signal_pvalue > chdtrc(1, charge))

    def _harmful(self, terms: TermSet, term: int) -> bool:
        """It makes the environments differ, and the set is not so noisy that anything would."""
        added = self.addition(terms, term)
        uneven = added.more_uneven(self.rule.constants.visibly_uneven)
        return (added.rise_pvalue < LEVEL or uneven) and self.rule.explains_enough(terms)
