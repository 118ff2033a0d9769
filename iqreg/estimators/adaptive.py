"""The default estimator, whose answer follows any change of units.

    Q = R / s + gamma * sum_e omega_e g_e' Sigma_e^-1 g_e + charge * (number of columns)

s is the residual scale of the pooled fit on every term. The best set is pruned of terms
without a clear effect, and refitted with no penalty and a small bandwidth.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats
from iqreg.core.kernels import WIDTHS
from iqreg.core.newton import CONVERGED
from iqreg.core.passes import Spec
from iqreg.core.pooled import (
    PooledFit,
    bandwidth_rate,
    convex_spec,
    descend,
    fit_pooled,
    subsample_fit,
)
from iqreg.core.sample import Sample
from iqreg.core.scaling import standardised
from iqreg.core.terms import TermSet
from iqreg.estimators.base import Candidate, Estimate, Estimator
from iqreg.search.problem import Setting

CHARGE = 0.3  # times log(N) / N, per column
_OVERSMOOTHING = 2.5  # the search's multiple of the usual bandwidth: less noise, fewer minima
_UNDERSMOOTHING = 0.5  # the refit's share of the usual bandwidth; the bias goes as its square


class Adaptive(Estimator):
    refits = True

    @cached_property
    def _pilot(self) -> PooledFit:
        """The pooled fit on all terms, for a start and a scale; a subsample gives both."""
        columns = self.terms.support(self.terms.everything)
        rough = subsample_fit(self.evidence.scaled, self.options.tau, columns)
        return rough or self.evidence.fit(self.terms.everything)

    @cached_property
    def _shared(self) -> tuple[Setting, Spec]:
        options, scaled, n = self.options, self.evidence.scaled, self.sample.effective_size
        pilot = self._pilot
        rate = float(np.clip(_OVERSMOOTHING * bandwidth_rate(len(self.sample.x), n), 0.1, 0.8))
        h = rate * pilot.scale / WIDTHS[options.kernel_code]
        if options.bandwidth:
            h = options.bandwidth / scaled.y_scale
        charge = CHARGE * np.log(max(n, 2.0)) / n
        setting = Setting(scaled, self.terms, float(charge), self.max_terms, pilot.beta, {})
        return setting, Spec(options.tau, h, options.kernel_code, 1 / pilot.scale, 0.0, True)

    def pose(self, gamma: float) -> tuple[Setting, Spec]:
        setting, spec = self._shared
        if gamma == 0 and not self.options.bandwidth:  # there is no search to smooth for
            spec = spec._replace(h=self._refit_bandwidth(self.terms.everything, self._pilot))
        return setting if gamma else replace(setting, pooled={}), spec._replace(gamma=gamma)

    def _refit_bandwidth(self, terms: TermSet, fit: PooledFit) -> float:
        rate = bandwidth_rate(len(self.terms.support(terms)), self.sample.effective_size)
        return _UNDERSMOOTHING * rate * fit.scale / WIDTHS[self.options.kernel_code]

    def prune(self, terms: TermSet) -> TermSet:
        level = self.evidence.signal_level
        while removable := self.terms.removable(terms):
            strengths = self.evidence.strengths(terms)
            pvalues = {term: chdtrc(*strengths[term][::-1]) for term in removable}
            weakest = max(removable, key=pvalues.__getitem__)
            if pvalues[weakest] < level:
                break
            terms = terms - {weakest}
        return terms

    def finish(self, candidate: Candidate) -> Estimate:
        options, scaled, solution = self.options, self.evidence.scaled, candidate.outcome.solution
        if candidate.gamma == 0:
            return Estimate(scaled, candidate.spec, solution.beta, solution.converged)
        pilot, columns = self.evidence.fit(candidate.terms), self.terms.support(candidate.terms)
        spec = convex_spec(
            options.tau, self._refit_bandwidth(candidate.terms, pilot), options.kernel_code
        )
        minimum = descend(scaled, spec, columns, pilot.beta, pilot.h / 4)
        return Estimate(scaled, spec, minimum.beta, minimum.status == CONVERGED)

    def refit(self, candidate: Candidate, sample: Sample) -> Floats:
        scaled = standardised(sample)
        fit = fit_pooled(scaled, self.options.tau, self.terms.support(candidate.terms))
        return scaled.coefficients(fit.beta)
