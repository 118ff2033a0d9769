"""Quantile regression that ignores the environments."""

from iqreg.baselines.base import Baseline, BaselineResults
from iqreg.estimators.options import Options
from iqreg.estimators.steps import fit_sample


class PooledQuantReg(Baseline):
    """Quantile regression on all terms and rows, solved exactly.

    ``InvariantQuantReg.fit(tau, gamma=0)`` is the same fit, with standard errors.
    """

    def fit(self, tau: float = 0.5) -> BaselineResults:
        """Fit the quantile tau."""
        fit = fit_sample(self._numeric.sample, self._numeric.terms, Options.checked(tau, gamma=0))
        return BaselineResults(self, self._design, fit.by_column(fit.coefficients()), fit.selected)
