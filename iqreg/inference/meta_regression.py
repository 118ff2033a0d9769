"""Meta-regression with fixed weights and cluster-robust errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from iqreg._typing import Floats, Ints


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
        are Satterthwaite's, so they fall if a few sites carry the estimate.
        """
        if self.df_resid < 1:
            return Estimate()
        x, solver, total = self.design, self._solver, variances + between
        loadings = self.loadings(contrast)
        hat = np.sum(x * solver.T, axis=1)
        residual_share = 1 - 2 * hat + np.sum(x @ (solver * total @ solver.T) * x, axis=1) / total
        if len(np.unique(self.clusters)) < len(values):
            residual_share = 1 - np.bincount(self.clusters, hat)[self.clusters]
        influence = (
            loadings * (values - x @ (solver @ values)) / np.sqrt(np.maximum(residual_share, 0.01))
        )
        variance = max(
            float(np.sum(np.bincount(self.clusters, influence) ** 2)),
            float(loadings**2 @ variances),
        )
        if (residual_share[np.abs(loadings) > 1e-9 * np.abs(loadings).max()] < 0.01).any():
            variance += float(loadings**2 * total @ (residual_share < 0.01))  # a site of leverage 1
        shares = np.bincount(self.clusters, loadings**2 * total)
        df = shares.sum() ** 2 / (shares @ shares) * self.df_resid / (self.df_resid + x.shape[1])
        return Estimate(float(loadings @ values), float(np.sqrt(variance)), max(float(df), 1.0))
