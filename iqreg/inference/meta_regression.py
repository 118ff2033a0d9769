"""Weighted least squares of one estimate per site, with the sites as the units."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t, stdtr

from iqreg._typing import Floats, Ints


class Estimate(NamedTuple):
    value: float = np.nan
    error: float = np.nan
    df: float = np.nan

    @property
    def pvalue(self) -> float:
        return float(2 * stdtr(self.df, -abs(self.value) / (self.error + 1e-300)))


@dataclass(frozen=True, eq=False)
class MetaRegression:
    design: Floats  # (sites, independent columns)
    weights: Floats  # fixed beforehand, so that the estimand does not depend on the noise
    unit: Ints  # the cluster that each site was drawn with

    @cached_property
    def _solver(self) -> Floats:
        root = np.sqrt(self.weights / self.weights.sum())
        size = np.linalg.norm(self.design, axis=0)
        return np.asarray(np.linalg.pinv(self.design * root[:, None] / size) * root / size[:, None])

    @property
    def spare(self) -> int:
        """The units less the coefficients."""
        return len(np.unique(self.unit)) - self.design.shape[1]

    def loadings(self, contrast: Floats) -> Floats:
        """How much each site's estimate counts in a combination of the coefficients."""
        return np.asarray(contrast @ self._solver)

    def between(self, values: Floats, variances: Floats) -> float:
        """The variance of the true values around the regression, by Paule and Mandel (1982)."""
        from scipy.optimize import brentq

        def excess(between: float) -> float:
            root = (variances + between) ** -0.5
            basis = np.linalg.qr(self.design * root[:, None])[0]
            left = values * root - basis @ (values * root @ basis)
            return float(left @ left - len(values) + self.design.shape[1])

        top = len(values) * np.ptp(values) ** 2
        return float(brentq(excess, 0, top, xtol=1e-9 * top)) if excess(0.0) > 0 else 0.0

    def estimate(
        self, contrast: Floats, values: Floats, variances: Floats, between: float
    ) -> Estimate:
        """With the sandwich of Bell and McCaffrey (2002), but no less than the sites' own noise.

        Each residual is scaled to its variance under the working model. The degrees of freedom
        are Satterthwaite's, so they fall if a few sites carry the estimate.
        """
        if self.spare < 1:
            return Estimate()
        x, solver, total, loadings = (
            self.design,
            self._solver,
            variances + between,
            self.loadings(contrast),
        )
        hat = np.sum(x * solver.T, axis=1)
        shrunk = 1 - 2 * hat + np.sum(x @ (solver * total @ solver.T) * x, axis=1) / total
        if len(np.unique(self.unit)) < len(values):
            shrunk = 1 - np.bincount(self.unit, hat)[self.unit]
        moves = loadings * (values - x @ (solver @ values)) / np.sqrt(np.maximum(shrunk, 0.01))
        variance = max(
            float(np.sum(np.bincount(self.unit, moves) ** 2)), float(loadings**2 @ variances)
        )
        if (shrunk[np.abs(loadings) > 1e-9 * np.abs(loadings).max()] < 0.01).any():
            variance += float(
                loadings**2 * total @ (shrunk < 0.01)
            )  # a site alone shows no scatter
        shares = np.bincount(self.unit, loadings**2 * total)
        df = shares.sum() ** 2 / (shares @ shares) * self.spare / (self.spare + x.shape[1])
        return Estimate(float(loadings @ values), float(np.sqrt(variance)), max(float(df), 1.0))


def bridge_correlation(taus: Floats) -> Floats:
    """Of estimates at several quantiles, if the rows are independent."""
    covariance = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    return np.asarray(covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())))


def least_pvalue(pvalue: float, taus: Floats) -> float:
    """The chance that the least of the quantiles' two-sided p-values is this small.

    It is the bound of Hunter (1976), which adds the chance of a new crossing at each further
    quantile. Whatever a site shares between its quantiles makes it cautious.
    """
    z, near = -ndtri(pvalue / 2), bridge_correlation(taus).diagonal(1)
    return float(
        np.minimum(2 * ndtr(-z) + 4 * owens_t(z, np.sqrt((1 - near) / (1 + near))).sum(), 1)
    )


def pointwise_level(alpha: float, taus: Floats) -> float:
    """The level of each interval in a band that holds at all quantiles at once."""
    from scipy.optimize import brentq

    if len(taus) == 1:
        return alpha
    return float(brentq(lambda p: least_pvalue(p, taus) - alpha, alpha / (2 * len(taus)), alpha))


def simes(pvalues: Floats) -> float:
    """The p-value of all the hypotheses at once, for tests that go together or not at all."""
    known = np.sort(pvalues[~np.isnan(pvalues)])
    return (
        float(np.min(known * len(known) / np.arange(1, len(known) + 1))) if len(known) else np.nan
    )
