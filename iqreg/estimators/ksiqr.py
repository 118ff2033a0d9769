"""KS-IQR as Fu and Jiang define it: the data's own units, and no refit."""

import numpy as np

from iqreg._lazy import memoised
from iqreg._typing import Floats
from iqreg.core.data import Spec
from iqreg.core.newton import minimise
from iqreg.core.pooled import bandwidth_rate, convex_spec, descend
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, unscaled
from iqreg.estimators.estimator import Candidate, Estimate, Estimator
from iqreg.search.problem import Setting

ORDER_ONE = 10.0  # KS-IQR's scales may be this many times larger or smaller than 1


def far_from_order_one(values: Floats) -> bool:
    """Whether a column's units are far from what gamma and the bandwidth assume.

    A heavy tail or a rare dummy has an odd mean square in any units, and does not count.
    """
    size = np.abs(values)
    tiny = size.max() < 1 and np.sqrt(np.mean(size**2)) < 1 / ORDER_ONE
    return bool(tiny or np.median(size) > ORDER_ONE)


def published_bandwidth(sample: Sample, tau: float, gamma: float) -> float:
    """sqrt(tau (1 - tau) p gamma / n*), with n* the least of n_e / omega_e."""
    p = max(len(sample.x) - (sample.intercept >= 0), 1)
    return float(np.sqrt(tau * (1 - tau) * p * gamma / np.min(sample.sizes / sample.env_weights)))


class KSIQR(Estimator):
    @memoised
    def _unscaled(self) -> Scaled:
        return unscaled(self.sample)

    def _spec(self, gamma: float) -> Spec:
        options = self.options
        h = options.bandwidth or published_bandwidth(self.sample, options.tau, gamma)
        return Spec(options.tau, h, options.kernel_code, 1.0, gamma, False)

    def objective(self, gamma: float) -> tuple[Setting, Spec]:
        options, everything = self.options, self.terms.everything
        if gamma > 0:
            scaled = self._unscaled()
            h = self._spec(gamma).h
            start, wide = scaled.zeros(), self.sample.robust_sd(self.sample.y)
        else:
            # Without the penalty units do not matter, and the published bandwidth is 0.
            scaled, pilot = self.submodels.scaled(), self.submodels.fit(everything)
            usual = bandwidth_rate(len(pilot.columns), self.sample.effective_size) * pilot.scale()
            h = (options.bandwidth or usual) / scaled.y_scale
            start = pilot.reported().beta
            wide = 0.0
        spec = convex_spec(options.tau, h, options.kernel_code)
        full = descend(scaled, spec, self.terms.support(everything), start, wide)
        # The objective stays in the units of y.
        spec = spec._replace(loss_weight=scaled.y_scale, gamma=gamma)
        return Setting(scaled, self.terms, 0.0, self.max_terms, full.beta, {}), spec

    def estimate(self, candidate: Candidate) -> Estimate:
        if not candidate.gamma or candidate.outcome is None:
            return super().estimate(candidate)
        solution, spec = candidate.outcome.solution, self._spec(candidate.gamma)
        return Estimate(self._unscaled(), solution.beta, solution.converged, spec)

    def refit(self, candidate: Candidate, sample: Sample) -> Floats:
        scaled, columns = unscaled(sample), self.terms.support(candidate.terms)
        spec = self._spec(candidate.gamma)
        convex = convex_spec(spec.tau, spec.h, spec.kernel)
        start = descend(scaled, convex, columns, scaled.zeros(), sample.robust_sd(sample.y)).beta
        beta = minimise(scaled.data, spec, columns, scaled.instruments_of(columns), start).beta
        return scaled.coefficients(beta)
