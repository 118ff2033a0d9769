"""Invariant causal prediction for the mean."""

import numpy as np
from scipy.special import fdtr, fdtrc, stdtr

from iqreg._typing import Floats
from iqreg._validation import fraction
from iqreg.baselines.base import Baseline, BaselineResults
from iqreg.results.invariant_sets import intersect
from iqreg.studies.invariant_sets import all_sets


class ICP(Baseline):
    """Method II of Peters, Buhlmann and Meinshausen (2016).

    A set is accepted if its pooled least-squares residuals have the same mean (Welch's
    test) and variance (F-test) in each environment as in the rest, with Bonferroni's
    correction for 2 (environments - 1) tests. The selected terms are those in every
    accepted set.
    """

    def fit(self, *, alpha: float = 0.05, max_terms: int | None = None) -> BaselineResults:
        """``params`` is the least-squares fit on the selected terms."""
        alpha = fraction("alpha", alpha)
        sample = self._numeric.sample
        support = self._numeric.terms.support
        pvalues = {
            terms: self._pvalue(sample.residuals(self._least_squares(support(terms))))
            for terms in all_sets(self._numeric.terms, max_terms)
        }
        sets = intersect(self._numeric, pvalues, alpha)
        causes = self._design.encoding.find(sets.causes, "causes")
        params = self._least_squares(support(causes))
        return BaselineResults(self, self._design, params, causes, sets.pvalues, sets.accepted)

    def _pvalue(self, residuals: Floats) -> float:
        sample, residuals = self._numeric.sample, residuals - residuals.mean()
        sums = np.array([sample.sizes, sample.env_sums(residuals), sample.env_sums(residuals**2)])
        n, total, squares = np.stack([sums, sums.sum(axis=1, keepdims=True) - sums], axis=1)
        mean, variance = total / n, (squares - total**2 / n) / (n - 1)
        error = variance / n
        df = error.sum(axis=0) ** 2 / np.sum(error**2 / (n - 1), axis=0)
        location = 2 * stdtr(df, -np.abs(mean[0] - mean[1]) / np.sqrt(error.sum(axis=0)))
        ratio = (n[0] - 1, n[1] - 1, variance[0] / variance[1])
        spread = 2 * np.minimum(fdtr(*ratio), fdtrc(*ratio))
        return float(min(1.0, 2 * (sample.n_env - 1) * min(location.min(), spread.min())))
