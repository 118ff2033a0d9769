"""Quantile regression that ignores the environments."""

from iqreg.baselines.base import Baseline, BaselineResults
from iqreg.estimators.options import Options
from iqreg.inference.fitting import fit_sample


class PooledQuantReg(Baseline):
    """Quantile regression on all terms and rows, with negligible smoothing.

    ``InvariantQuantReg.fit(tau, gamma=0)`` is the same fit, with standard errors.
    """

    def fit(self, tau: float = 0.5) -> BaselineResults:
        """Fit the quantile tau."""
        fit = fit_sample(self._sample, self._terms, Options.checked(tau, gamma=0))
        return BaselineResults(self, fit.coefficients[: len(self._sample.x)], fit.terms)
