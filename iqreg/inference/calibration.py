"""The share of rows below a fitted quantile, in cells such as bands of age."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, rel_entr

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.sample import Sample
from iqreg.inference.invariance import LEVEL

_FAR = 0.4  # on the normal scale: the median at 34% or 66%, or the 97th centile at 93%


class Shares(NamedTuple):
    """Each array has an entry per cell."""

    tau: float
    rows: Ints
    share: Floats
    error: Floats  # if the fit were the true quantile
    tied: Floats  # the share that lies on the fit, and could count on either side

    def clearly_off(self, n_tests: int) -> Bools:
        """Far from tau, and significantly so by the binomial likelihood ratio with Bonferroni."""
        tau = self.tau
        nearest = np.clip(tau, self.share - self.tied, self.share + self.tied).clip(1e-9, 1 - 1e-9)
        divergence = rel_entr(nearest, tau) + rel_entr(1 - nearest, 1 - tau)
        statistic = 2 * divergence * tau * (1 - tau) / self.error**2
        far = np.abs(ndtri(nearest) - ndtri(tau)) > _FAR
        return np.asarray(far & (statistic > ndtri(LEVEL / (2 * n_tests)) ** 2))


class Calibration:
    """Of one fit, on the rows that have a positive ``mass``."""

    def __init__(self, sample: Sample, residuals: Floats, tau: float, mass: Floats) -> None:
        self._sample, self._tau, self._mass = sample, tau, mass
        self._below = sample.response.below(residuals, tau, mass)
        self._tied = np.abs(residuals) <= 1e-7 * np.abs(residuals).mean()

    def by(self, cells: Ints) -> Shares:
        """``cells`` numbers the rows' cells from 0. One without weight is NaN."""
        tau, totals = self._tau, np.bincount(cells, self._mass)
        w = self._mass / np.where(totals, totals, np.nan)[cells]
        share = np.bincount(cells, w * self._below).astype(float)
        variance = tau * (1 - tau) * np.bincount(cells, w**2)
        if (own := self._sample.units.cells) is not None:
            parts, n = w * (self._below - share[cells]), self._sample.units.n_clusters
            pairs, codes = np.unique(cells * n + own.cluster[own.of_row], return_inverse=True)
            clustered = np.bincount(pairs // n, np.bincount(codes, parts) ** 2)
            variance *= np.maximum(clustered / (np.bincount(cells, parts**2) + 1e-300), 1)
        rows = np.bincount(cells, self._mass > 0).astype(np.int64)
        tied = np.bincount(cells, w * self._tied).astype(float)
        return Shares(tau, rows, share, np.sqrt(np.where(totals, variance, np.nan)), tied)
