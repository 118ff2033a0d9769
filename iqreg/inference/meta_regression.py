"""Meta-regression with fixed weights and cluster-robust errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from iqreg._typing import Floats, Ints
from iqreg.core.units import sum_by


class Estimate(NamedTuple):
    value: float = np.nan
    error: float = np.nan
    df: float = np.nan

    @property
    def pvalue(self) -> float:
        return float(2 * stdtr(self.df, -abs(self.value) / (self.error + 1e-300)))

    def limits(self, alpha: float) -> tuple[float, float]:
        half = float(stdtrit(self.df, 1 - alpha / 2)) * self.error
        return self.value - half, self.value + half


@dataclass(frozen=True, eq=False)
class MetaRegression:
    design: Floats  # (sites, independent columns)
    weights: Floats  # fixed beforehand, so that the estimand does not depend on the noise
    clusters: Ints  # the cluster that each site was drawn with

    @cached_property
    def _solver(self) -> Floats:
        root = np.sqrt(self.weights / self.weights.sum())
        size = np.linalg.norm(self.design, axis=0)
        return np.asarray(np.linalg.pinv(self.design * root[:, None] / size) * root / size[:, None])

    @property
    def df_resid(self) -> int:
        return len(np.unique(self.clusters)) - self.design.shape[1]

    def loadings(self, contrast: Floats) -> Floats:
        """Each site's weight in a contrast of the coefficients."""
        return np.asarray(contrast @ self._solver)

    def estimate(
        self, contrast: Floats, values: Floats, variances: Floats, between: float
    ) -> Estimate:
        """With the sandwich of Bell and McCaffrey (2002), but no less than the sites' own noise.

        Each residual is scaled to its variance under the working model. The degrees of freedom
        fall if a few sites carry the estimate.
        """
        if self.df_resid < 1:
            return Estimate()
        x, solver, total = self.design, self._solver, variances + between
        loadings = self.loadings(contrast)
        hat = np.sum(x * solver.T, axis=1)
        residual_share = 1 - 2 * hat + np.sum(x @ (solver * total @ solver.T) * x, axis=1) / total
        if len(np.unique(self.clusters)) < len(values):
            residual_share = 1 - np.bincount(self.clusters, hat)[self.clusters]
        multipliers = loadings / np.sqrt(np.maximum(residual_share, 0.01))
        influence = multipliers * (values - x @ (solver @ values))
        variance = max(
            float(np.sum(np.bincount(self.clusters, influence) ** 2)),
            float(loadings**2 @ variances),
        )
        alone = residual_share < 0.01  # a site of leverage 1 has no residual
        variance += float(loadings**2 * total @ alone)
        df = self._degrees_of_freedom(multipliers * ~alone, total)
        return Estimate(float(loadings @ values), float(np.sqrt(variance)), df)

    def _degrees_of_freedom(self, multipliers: Floats, total: Floats) -> float:
        """Satterthwaite's, for the sum over clusters of (multipliers' residuals)^2.

        They are tr(G)^2 / tr(G^2), where G is the covariance of those sums under the working
        variances ``total``. It is diagonal plus U C U' of low rank, and is never formed.
        """
        n, k = int(self.clusters.max()) + 1, self.design.shape[1]
        d, total = multipliers / (np.abs(multipliers).max() + 1e-300), total / total.max()
        weighted = self._solver * total
        u = sum_by(self.clusters, d[:, None] * np.hstack([self.design, weighted.T]), n)
        c = np.block([[weighted @ self._solver.T, -np.eye(k)], [-np.eye(k), np.zeros((k, k))]])
        diagonal, low = np.bincount(self.clusters, d**2 * total), np.sum(u @ c * u, axis=1)
        inner = c @ u.T @ u
        square = diagonal @ (diagonal + 2 * low) + np.sum(inner * inner.T)
        if (trace := np.sum(diagonal + low)) <= 1e-9 * diagonal.sum():
            return float(self.df_resid)  # the other sites' spread stands in for the residuals
        return float(np.clip(trace**2 / square, 1, self.df_resid))
