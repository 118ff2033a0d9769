"""The evidence that it takes to leave out a term of the ordinary fit. It reads only figures."""

from collections.abc import Callable
from dataclasses import dataclass

from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.graphs.directions import Direction
from iqreg.inference.invariance import LEVEL
from iqreg.selection.additions import Addition
from iqreg.selection.rule import Rule


@dataclass(frozen=True, eq=False)
class Objections:
    rule: Rule
    directions: dict[int, Direction]  # what the graph says of each term
    addition: Callable[[TermSet, int], Addition]
    gain: Callable[[TermSet, int], float]  # a term's squared t-statistic, roughly but cheaply

    def against(self, terms: TermSet, term: int) -> bool:
        """Whether there is clear evidence against adding a term to a set that holds."""
        credible = (
            not any(map(self.later, terms - self.rule.terms.keep))
            or not self.rule.constants.discredit
        )
        return (credible and self.later(term)) or self.idle(terms, term) or self.breaks(terms, term)

    def later(self, term: int) -> bool:
        """The graph is sure that y comes first."""
        return self.directions[term].later > self.rule.constants.sure

    def idle(self, terms: TermSet, term: int) -> bool:
        """The graph finds no arrow to y, and the term does not pay its charge."""
        if self.directions[term].cause > self.rule.constants.unlinked:
            return False
        charge = self.rule.scoring.charge
        return bool(
            self.gain(terms, term) < charge
            or self.addition(terms, term).signal_pvalue > chdtrc(1, charge)
        )

    def breaks(self, terms: TermSet, term: int) -> bool:
        """The law of y speaks plainly against it, which the graph cannot overrule.

        A cause whose effect varies breaks invariance too. But leaving it out makes the levels or
        the spread differ between environments, so the set would fail, or the term even it out.
        """
        rule, c = self.rule, self.rule.constants
        if rule.levels or not rule.explains_enough(terms):
            return False
        added = self.addition(terms, term)
        if added.uneven_after < c.evens * added.uneven_before:
            return False
        if not rule.passes_plainly(terms):
            return rule.far_steadier(terms, rule.terms.including(terms, term))
        return (
            added.rise_pvalue < LEVEL or added.uneven_after > added.uneven_before + c.visibly_uneven
        )
