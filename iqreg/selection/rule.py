"""Which set of terms wins, and the verdict on it. The rule reads only figures."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from iqreg.core.terms import Terms, TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.selection.constants import Constants
from iqreg.selection.figures import Measured
from iqreg.selection.score import Score

INVARIANT, NEARLY, NONE = "invariant", "nearly invariant", "none"


@dataclass(frozen=True, eq=False)
class Rule:
    figures: Callable[[TermSet], Measured]
    terms: Terms
    scoring: Score
    tolerance: float

    @property
    def constants(self) -> Constants:
        return self.scoring.constants

    def best(self, candidates: Iterable[TermSet], ordinary: TermSet) -> TermSet:
        """The best-scoring set that may replace the ordinary fit; else that fit."""
        for terms in sorted(candidates, key=self.score):
            if self.verdict(terms) != NONE if terms == ordinary else self.qualifies(terms):
                return terms
        return ordinary

    def qualifies(self, terms: TermSet) -> bool:
        """Whether a set is invariant, or nearly so, clearly steadier than all terms and as even."""
        if self.score(terms) == np.inf:
            return False
        if self.passes(terms):
            return True
        everything = self.terms.everything
        if self.constants.as_even and not self.even(
            terms, self.figures(everything).scale_variation
        ):
            return False
        return self.steadier(terms, everything) and self.verdict(terms) == NEARLY

    def score(self, terms: TermSet) -> float:
        """Lower is better. It is infinite for a set that cannot be chosen."""
        own = self.figures(terms)
        if np.isnan(own.pvalue) or not (self.tolerance or self.passes(terms)):
            return np.inf
        allowed = self.passes_plainly(terms) or self.explains_enough(terms)
        return float(self.scoring(own)) if allowed else np.inf

    def verdict(self, terms: TermSet) -> str:
        if self.passes(terms):
            return INVARIANT
        own = self.figures(terms)
        explained = np.sqrt(max(self.figures(frozenset()).scale ** 2 - own.scale**2, 0))
        if not self.tolerance or not own.drift <= self.tolerance * explained:
            return NONE
        slight = own.drift <= self.constants.noise_share * self.tolerance * own.scale
        return NEARLY if slight or self.steadier(terms, self.terms.everything) else NONE

    def passes(self, terms: TermSet) -> bool:
        """Whether a set passes the test. One that leaves nothing to test does not."""
        return self.figures(terms).pvalue > LEVEL

    def passes_plainly(self, terms: TermSet) -> bool:
        """With room to spare, and with no intercepts to absorb what an omitted cause does."""
        own = self.figures(terms)
        return own.pvalue > self.constants.plain and not own.levels

    def even(self, terms: TermSet, beside: float = 0.0) -> bool:
        """Whether the residuals spread equally, or no less so than with this unevenness."""
        return self.figures(terms).scale_variation <= beside + self.constants.visibly_uneven

    def may_drop_terms(self, terms: TermSet, ordinary: TermSet) -> bool:
        """Whether the environments rule out the ordinary fit or, beside this set, the bare one."""
        return self.at_fault(ordinary) or self.absorbs_differences(terms)

    def at_fault(self, terms: TermSet) -> bool:
        """Whether a set drifts clearly, and by more than the tolerance of its residual scale."""
        own = self.figures(terms)
        return own.pvalue <= self.constants.plain and own.relative > self.tolerance**2

    def absorbs_differences(self, terms: TermSet) -> bool:
        """Whether y differs clearly between environments, and given these terms not at all.

        A proxy of y also takes up such differences, though not all of them. So the set must pass
        plainly, and spread equally.
        """
        if not (self.passes_plainly(terms) and self.even(terms)):
            return False
        bare = frozenset[int]()
        uneven = self.figures(bare).scale_variation > self.constants.bare_uneven
        return uneven or self.far_steadier(terms, bare)

    def far_steadier(self, terms: TermSet, other: TermSet) -> bool:
        """Whether another set fails, with a drift beyond the tolerance and twice that of this."""
        own, theirs, c = self.figures(terms), self.figures(other), self.constants
        most = max(own.relative, 0) + c.clear * own.noise
        return theirs.pvalue <= LEVEL and theirs.relative > max(
            c.contrast * most, self.tolerance**2
        )

    def explains_enough(self, terms: TermSet) -> bool:
        """Omitting causes adds noise, which blunts the test."""
        kept, own, full = (
            self.figures(s).variance for s in (self.terms.keep, terms, self.terms.everything)
        )
        return kept - own >= self.constants.explained * (kept - full) or own <= full

    def steadier(self, terms: TermSet, other: TermSet) -> bool:
        """In residual scales, since effects of y shrink the drift along with the noise."""
        own, theirs = self.figures(terms), self.figures(other)
        return own.relative <= self.constants.steadier**2 * theirs.relative
