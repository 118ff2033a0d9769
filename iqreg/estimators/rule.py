"""The rule that chooses a set of terms, and gives the verdict on it.

A set is scored by its residual variance plus its squared drift over the squared tolerance, so
a term pays its way if its effect varies between environments by less than that share of its
size. The best set is taken if it is invariant, or nearly so, and clearly steadier than the
ordinary fit. Otherwise the ordinary fit stands.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.inference.density import normal_density, precisions
from iqreg.inference.evidence import Evidence
from iqreg.inference.invariance import LEVEL

INVARIANT, NEARLY, NONE = "invariant", "nearly invariant", "none"
TOLERANCE = 0.2

# benchmarks/worlds.py --only rule switches these off in turn. docs/benchmarks.md has the result.
CLEAR = 2.0  # drift has its full weight beyond this many standard deviations of noise
GENTLE = 14.0  # ... and this weight within them, which still tells weak effects of y from causes
CHARGE = 20.0  # the squared t-statistic that a term costs; weak descendants of y fall under it
UNEVEN = 100.0  # the weight of unequal spread, which effects of y nearly always bring
UNEVEN_CAP = 0.5  # ... capped, since invariance at one quantile allows it
STEADIER = 0.7  # of the drift on all terms
KEPT = 0.5  # the share of what all terms explain, under which a set only passes by its noise
CLEAN = 0.01  # ... unless it passes with this p-value, spreads evenly and has a common intercept
WARY = True  # a term must be significant against the drift, and within environments
WEIGHTED = 0.75  # rows are weighted by their precision if that leaves under this share, in effect
NOISE_SHARE = 1.5  # an ordinary fit is nearly invariant within this many tolerances of its noise


class Rule:
    def __init__(self, evidence: Evidence, tolerance: float) -> None:
        self.evidence, self.tolerance, self.terms = evidence, tolerance, evidence.terms
        self._variances: dict[TermSet, float] = {}
        self.weight = 1 / max(tolerance, 0.01) ** 2
        tau = evidence.tau
        self._information = (
            evidence.sample.effective_size * normal_density(tau) ** 2 / (tau * (1 - tau))
        )

    @cached_property
    def precision(self) -> Floats | None:
        """The inverse of each row's noise scale, if that varies much; else None.

        Unweighted, the noisy rows would make up all of the loss, and hide what a term does for
        the quiet ones. Every set gets the same weights, from the fit on all terms.
        """
        found = self.evidence[self.terms.everything]
        precision = precisions(found.scaled, found.columns, found.fit.residuals)
        return (
            precision
            if found.sample.mean(precision) ** 2 < WEIGHTED * found.sample.mean(precision**2)
            else None
        )

    def variance(self, terms: TermSet) -> float:
        """Of the residuals, in the solver's units."""
        if terms not in self._variances:
            found = self.evidence[terms]
            scale = found.scale if self.precision is None else found.weighted_scale(self.precision)
            self._variances[terms] = (scale / found.scaled.y_scale) ** 2
        return self._variances[terms]

    def penalty(self, relative: Any, noise: Any, weight: float) -> Any:
        """What drift adds to the log variance; ``relative`` is its square over that variance."""
        gentle = min(GENTLE, weight)
        clear = np.maximum(relative - CLEAR * noise, 0)
        return np.log(np.maximum(1 + gentle * relative + (weight - gentle) * clear, 0.5))

    def charge(self, terms: Any, columns: Any) -> Any:
        # The best of many screened terms looks stronger than it is.
        each = CHARGE + 2 * np.log1p(self.terms.n_screened_out)
        return (each * terms + 2 * (columns - terms)) / self._information

    def misfit(self, terms: TermSet) -> float:
        """The score before any charge for the terms."""
        found = self.evidence[terms]
        drift = self.penalty(found.departure.relative, found.departure.noise, self.weight)
        return float(
            np.log(self.variance(terms)) + drift + min(UNEVEN * found.unevenness, UNEVEN_CAP)
        )

    def score(self, terms: TermSet) -> float:
        """Lower is better. It is infinite for a set that cannot be chosen."""
        found = self.evidence[terms]
        if not found.test.df or not (self.tolerance or self.passes(terms)):
            return np.inf
        # Without levels, a set that omits a cause which differs between environments fails
        # the test or spreads unevenly. So one that does neither may explain little.
        clean = not found.sample.levels and found.test.pvalue > CLEAN and not found.unevenness
        if not clean and not self.informative(terms):
            return np.inf
        columns = len(found.columns) - (self.terms.intercept >= 0)
        return self.misfit(terms) + float(self.charge(len(terms), columns))

    def passes(self, terms: TermSet) -> bool:
        """Whether a set passes the test. One that leaves nothing to test does not."""
        return self.evidence[terms].test.pvalue > LEVEL

    def informative(self, terms: TermSet) -> bool:
        kept, own, full = (
            self.variance(s) for s in (self.terms.keep, terms, self.terms.everything)
        )
        return kept - own >= KEPT * (kept - full) or own <= full

    def effect(self, terms: TermSet) -> float:
        """The standard deviation that the terms explain, in the units of y."""
        return float(
            np.sqrt(max(self.evidence[frozenset()].scale ** 2 - self.evidence[terms].scale ** 2, 0))
        )

    def steadier(self, terms: TermSet) -> bool:
        return self.evidence[terms].drift <= STEADIER * self.evidence[self.terms.everything].drift

    def verdict(self, terms: TermSet) -> str:
        if self.passes(terms):
            return INVARIANT
        found = self.evidence[terms]
        if not self.tolerance or not found.drift <= self.tolerance * self.effect(terms):
            return NONE
        slight = found.drift <= NOISE_SHARE * self.tolerance * found.scale
        return NEARLY if slight or self.steadier(terms) else NONE

    def choose(self, candidates: Iterable[TermSet], ordinary: TermSet) -> TermSet:
        """``ordinary`` is the set that a fit with no regard for invariance would take."""
        best = min(candidates, key=self.score, default=ordinary)
        if best == ordinary or self.score(best) == np.inf:
            return ordinary
        if not self.passes(best):
            return best if self.steadier(best) and self.verdict(best) == NEARLY else ordinary
        found = self.evidence[best]
        if found.sample.levels or found.sample.groups is not None:  # a pass may then be a blunt one
            doubt = (found.departure.noise * found.scale**2 + found.drift**2) ** 0.5
            if doubt > STEADIER * self.evidence[ordinary].drift:
                return ordinary
        # The charge guards against effects of y, and is no reason to doubt a fit with no fault.
        faultless = best < ordinary and self.evidence[ordinary].test.pvalue > 0.05
        return ordinary if faultless and self.misfit(ordinary) <= self.misfit(best) else best

    def prune(self, terms: TermSet, *, wary: bool = True, most: int | None = None) -> TermSet:
        """Drop the weakest term while it has no clear effect, or while there are over ``most``.

        If ``wary``, the effect must also be clear within the environments, and against the
        variation between them. An idle column can otherwise pick up a little of the drift.
        """
        level, wary = self.evidence.signal_level, wary and WARY
        while self.terms.removable(terms):
            found, before = self.evidence[terms], terms
            signals = found.signals(self.tolerance * found.scale if wary else 0.0)
            dispersion = {term: found.dispersion(term) if wary else 1.0 for term in terms}
            while removable := self.terms.removable(terms):
                weakness = {
                    t: (signals.pvalue(t, dispersion[t]), -signals.wald(t)) for t in removable
                }
                weakest = max(removable, key=weakness.__getitem__)
                if weakness[weakest][0] < level and (most is None or len(terms) <= most):
                    break
                terms, signals = terms - {weakest}, signals.without(weakest)
            if terms == before:
                break
        return terms
