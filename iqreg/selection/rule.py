"""The conditions that the rule puts on a set of terms, and the verdict on it.

A set's drift D is the root mean square gap between the environments' own fits and the pooled one,
net of sampling noise: a between-study standard deviation of the fitted values. s is its residual
scale, and t the tolerance. ``drift_ratio`` estimates D^2 / s^2 from the invariance test's scores.
The null model has no terms, and the full model has all. An admissible set may be chosen.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from iqreg.core.terms import Terms, TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.selection.constants import Constants
from iqreg.selection.criterion import Criterion
from iqreg.selection.statistics import SubmodelStatistics

INVARIANT, NEARLY, NONE = "invariant", "nearly invariant", "none"
NOT_TESTED = "not tested"  # in one cohort
_NULL = frozenset[int]()


@dataclass(frozen=True, eq=False)
class Rule:
    statistics: SubmodelStatistics
    terms: Terms
    criterion: Criterion
    tolerance: float

    @property
    def constants(self) -> Constants:
        return self.criterion.constants

    def best(self, candidates: Iterable[TermSet], ordinary: TermSet) -> TermSet:
        """The admissible candidate with the least criterion; if there is none, the ordinary fit."""
        for terms in sorted(candidates, key=self.value):
            # The ordinary fit need only be nearly invariant.
            eligible = (
                self.verdict(terms) != NONE if terms == ordinary else self.is_admissible(terms)
            )
            if eligible:
                return terms
        return ordinary

    def is_admissible(self, terms: TermSet) -> bool:
        """Invariant; or nearly so, with less drift than the full model and scales as equal."""
        if self.value(terms) == np.inf:
            return False
        return self.passes(terms) or (
            self.scales_as_equal(terms, self.terms.everything)
            and self.drifts_less(terms, self.terms.everything)
            and self.verdict(terms) == NEARLY
        )

    def value(self, terms: TermSet) -> float:
        """The criterion, or infinity for a set that cannot be chosen."""
        if np.isnan(self.statistics.pvalue(terms)) or not (self.tolerance or self.passes(terms)):
            return np.inf
        if not (self.passes_clearly(terms) or self.explains_enough(terms)):
            return np.inf
        return float(self.criterion(self.statistics.for_criterion(terms)))

    def verdict(self, terms: TermSet) -> str:
        """A set that fails the test is nearly invariant if D is small in two ways.

        It must be under t times the standard deviation that the set explains. And it must be
        slight beside s, or less than the full model's.
        """
        if self.passes(terms):
            return INVARIANT
        drift, scale = self.statistics.drift(terms), self.statistics.scale(terms)
        explained = np.sqrt(max(self.statistics.scale(_NULL) ** 2 - scale**2, 0))
        if not self.tolerance or not drift <= self.tolerance * explained:
            return NONE
        slight = drift <= self.constants.slight_drift * self.tolerance * scale
        return NEARLY if slight or self.drifts_less(terms, self.terms.everything) else NONE

    def passes(self, terms: TermSet) -> bool:
        """Whether the invariance test's p-value is over 0.001. With nothing to test, it is not."""
        return self.statistics.pvalue(terms) > LEVEL

    def passes_clearly(self, terms: TermSet) -> bool:
        """At a higher level, and with no intercepts to absorb what an omitted cause does."""
        clear = self.statistics.pvalue(terms) > self.constants.clear_level
        return clear and not self.statistics.has_env_effects(terms)

    def has_equal_scales(self, terms: TermSet) -> bool:
        """Whether the residuals have one scale in all environments."""
        return self.statistics.scale_variation(terms) <= self.constants.scale_margin

    def scales_as_equal(self, terms: TermSet, other: TermSet) -> bool:
        own, others = map(self.statistics.scale_variation, (terms, other))
        return own <= others + self.constants.scale_margin

    def drifts_less(self, terms: TermSet, other: TermSet) -> bool:
        """Clearly so in D / s, since descendants of y shrink D along with s."""
        own, others = map(self.statistics.drift_ratio, (terms, other))
        return own <= self.constants.drift_reduction**2 * others

    def drifts_beyond_tolerance(self, terms: TermSet) -> bool:
        """Whether the drift is significant, and D > t s."""
        significant = self.statistics.pvalue(terms) <= self.constants.clear_level
        return significant and self.statistics.drift_ratio(terms) > self.tolerance**2

    def least_rival_drift(self, terms: TermSet) -> float:
        """As a drift ratio: D / s must be over t, and twice that of these terms."""
        upper = max(self.statistics.drift_ratio(terms), 0)
        upper += self.constants.drift_sds * self.statistics.drift_ratio_sd(terms)
        return max(self.constants.rival_ratio * upper, self.tolerance**2)

    def rules_out(self, terms: TermSet, rival: TermSet) -> bool:
        """Whether the rival fails the test, and drifts clearly more."""
        fails = self.statistics.pvalue(rival) <= LEVEL
        return fails and self.statistics.drift_ratio(rival) > self.least_rival_drift(terms)

    def needs(self, terms: TermSet, term: int) -> bool:
        """Whether the set is ruled out without the term, by its drift or by its scales.

        The scales count since a quantile near the median misses a cause whose variance alone moves.
        """
        smaller = self.terms.excluding(terms, term)
        if self.rules_out(terms, smaller):
            return True
        unequal = self.statistics.scale_variation(smaller) > self.constants.null_scale_variation
        return unequal and self.has_equal_scales(terms)

    def explains_heterogeneity(self, terms: TermSet) -> bool:
        """Whether y differs clearly between environments, and given these terms not at all.

        A proxy of y also takes up such differences, though not all of them. So the set must pass
        clearly, and have equal scales.
        """
        if not (self.passes_clearly(terms) and self.has_equal_scales(terms)):
            return False
        unequal = self.statistics.scale_variation(_NULL) > self.constants.null_scale_variation
        return unequal or self.rules_out(terms, _NULL)

    def may_drop_terms(self, terms: TermSet, ordinary: TermSet) -> bool:
        """Whether the environments differ enough to leave out any term of the ordinary fit."""
        return self.drifts_beyond_tolerance(ordinary) or self.explains_heterogeneity(terms)

    def explains_enough(self, terms: TermSet) -> bool:
        """Half of what the full model explains. Omitted causes add noise, which blunts the test."""
        sets = self.terms.keep, terms, self.terms.everything
        kept, own, full = map(self.statistics.variance, sets)
        return kept - own >= self.constants.explained_share * (kept - full) or own <= full
