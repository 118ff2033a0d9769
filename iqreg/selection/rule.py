"""The rule that chooses a set of terms, and gives the verdict on it. It reads only figures.

The set with the best score is taken if it is invariant, or nearly so and clearly steadier than
the ordinary fit. Otherwise the ordinary fit stands.
"""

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
    levels: bool = False  # whether each environment has its own intercept
    clustered: bool = False

    @property
    def constants(self) -> Constants:
        return self.scoring.constants

    def choose(self, candidates: Iterable[TermSet], ordinary: TermSet) -> TermSet:
        """``ordinary`` is the set that a fit with no regard for invariance would take."""
        best = min(candidates, key=self.score, default=ordinary)
        if best == ordinary or self.score(best) == np.inf:
            return ordinary
        if not self.passes(best):
            return best if self.steadier(best) and self.verdict(best) == NEARLY else ordinary
        own, usual = self.figures(best), self.figures(ordinary)
        if self.levels or self.clustered:  # a pass may then be a blunt one
            doubt = (own.noise * own.scale**2 + own.drift**2) ** 0.5
            if doubt > self.constants.steadier * usual.drift:
                return ordinary
        # The charge guards against effects of y, and is no reason to doubt a fit with no fault.
        faultless = best < ordinary and usual.pvalue > self.constants.faultless
        misfit = self.scoring.misfit
        return ordinary if faultless and misfit(usual) <= misfit(own) else best

    def score(self, terms: TermSet) -> float:
        """Lower is better. It is infinite for a set that cannot be chosen."""
        own = self.figures(terms)
        if np.isnan(own.pvalue) or not (self.tolerance or self.passes(terms)):
            return np.inf
        # Without levels, a set that omits a cause which differs between environments fails
        # the test or spreads unevenly. So one that does neither may explain little.
        clean = not self.levels and own.pvalue > self.constants.clean and not own.unevenness
        return float(self.scoring(own)) if clean or self._explains_enough(terms) else np.inf

    def verdict(self, terms: TermSet) -> str:
        if self.passes(terms):
            return INVARIANT
        own = self.figures(terms)
        explained = np.sqrt(max(self.figures(frozenset()).scale ** 2 - own.scale**2, 0))
        if not self.tolerance or not own.drift <= self.tolerance * explained:
            return NONE
        slight = own.drift <= self.constants.noise_share * self.tolerance * own.scale
        return NEARLY if slight or self.steadier(terms) else NONE

    def passes(self, terms: TermSet) -> bool:
        """Whether a set passes the test. One that leaves nothing to test does not."""
        return self.figures(terms).pvalue > LEVEL

    def steadier(self, terms: TermSet) -> bool:
        usual = self.figures(self.terms.everything).drift
        return self.figures(terms).drift <= self.constants.steadier * usual

    def _explains_enough(self, terms: TermSet) -> bool:
        kept, own, full = (
            self.figures(s).variance for s in (self.terms.keep, terms, self.terms.everything)
        )
        return kept - own >= self.constants.kept * (kept - full) or own <= full
