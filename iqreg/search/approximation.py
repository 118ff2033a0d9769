"""A quadratic approximation of the objective, whose cost does not depend on the rows.

Near a fit with scores psi and density f, quantile regression is least squares on the working
response (fit + psi / f). Each environment's second moments of the columns and that response
then give any set's residual variance and drift in microseconds. Both are right to first
order beside the fit, and rough far from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import first_moments, huber_weights, leverages, second_moments
from iqreg.core.scaling import Scaled
from iqreg.core.subsets import residual_squares
from iqreg.core.terms import Terms

MANY_TERMS = 25  # beyond this, one set's Wald statistics come from one inverse


class SetStatistics(NamedTuple):
    """What the selection criterion reads: numbers for one set, or arrays for many."""

    variance: Any  # s^2, of the pooled residuals
    drift_ratio: Any  # D^2 / s^2: the mean square gap of own and pooled fits, net of noise
    drift_ratio_sd: Any  # its standard deviation under invariance
    scale_variation: Any  # between environments; the approximation cannot see it, and gives 0
    n_terms: Any
    n_columns: Any
    dispersion: Any = 1.0  # the raw gap over its expectation under invariance


class RegressorMoments:
    """The columns' second moments, with rows of extreme leverage, or noise, weighted down."""

    def __init__(self, scaled: Scaled, terms: Terms, precision: Floats | None) -> None:
        self.scaled = scaled
        data, self.columns = scaled.data, terms.support(terms.everything)
        self.w, self.gram = data.w, data.gram[:, self.columns[:, None], self.columns]
        root = inverse_roots(np.tensordot(data.omega, self.gram, 1)[None])
        shrink = huber_weights(data, self.columns, leverages(data, self.columns, root))
        if shrink is None and precision is None:
            return
        sample, self.w = scaled.sample, data.w * (1.0 if shrink is None else shrink**2)
        self.w /= sample.per_row(sample.env_sums(self.w))
        if precision is not None:
            self.w *= precision**2
        self.gram = second_moments(data, self.columns, self.w)


@dataclass(frozen=True, eq=False)
class WorkingMoments:
    """Each environment's second moments of the columns and then the working response."""

    blocks: Floats
    noise: Floats  # the mean square of the response less the fit
    omega: Floats
    sizes: Floats  # effective numbers of rows
    variance: float  # of the fit's real residuals

    @classmethod
    def of(
        cls, regressors: RegressorMoments, response: Floats, noise: Floats, variance: float
    ) -> "WorkingMoments":
        sample, data = regressors.scaled.sample, regressors.scaled.data
        w, k = regressors.w, len(regressors.columns)
        blocks = np.empty((sample.n_env, k + 1, k + 1))
        blocks[:, :k, :k] = regressors.gram
        blocks[:, k, :k] = blocks[:, :k, k] = first_moments(data, regressors.columns, w * response)
        blocks[:, k, k] = sample.env_sums(w * response**2)
        return cls(
            blocks, sample.env_sums(w * noise**2), data.omega, sample.effective_sizes, variance
        )

    def without(self, envs: Sequence[int]) -> "WorkingMoments":
        noise, omega = np.delete(self.noise, envs), np.delete(self.omega, envs)
        ratio = (omega @ noise / omega.sum()) / (self.omega @ self.noise + 1e-300)
        blocks, sizes = np.delete(self.blocks, envs, axis=0), np.delete(self.sizes, envs)
        variance = self.variance * max(ratio, 1e-6)
        return WorkingMoments(blocks, noise, omega / omega.sum(), sizes, variance)


class QuadraticApproximation:
    """The statistics of any set of terms, from one set of moments."""

    def __init__(
        self, working: WorkingMoments, terms: Terms, env_intercepts: bool, intercept_variance: float
    ) -> None:
        """The Wald tests allow random intercepts, with that multiple of the residual variance."""
        omega, self.n_env = working.omega, len(working.omega)
        self.owners = np.repeat(np.arange(len(terms.columns)), [len(own) for own in terms.columns])
        # The check loss adds up the environments' scales, where least squares adds their variances.
        self._offset = working.variance - (omega @ np.sqrt(working.noise)) ** 2
        self._least = 0.1 * working.variance
        self._rows = 1 / np.sum(omega**2 / working.sizes)
        moments = np.concatenate([np.tensordot(omega, working.blocks, 1)[None], working.blocks])
        self._constant = int(terms.intercept >= 0)
        if self._constant:
            squares = moments.diagonal(axis1=1, axis2=2)[:, 1:]
            moments = (
                moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:] / moments[:, :1, :1]
            )
            # What centring leaves of a column that is constant in an environment is rounding.
            varies = moments.diagonal(axis1=1, axis2=2) > 1e-11 * squares
            moments *= varies[:, :, None] * varies[:, None]
        within = np.tensordot(omega, moments[1:], 1)
        if env_intercepts:
            moments[0] = within
        between_weight = 1 / (1 + intercept_variance * self._rows / self.n_env)
        self._within = (within + between_weight * (moments[0] - within))[:, :, None].copy()
        self._moments = np.ascontiguousarray(moments.transpose(1, 2, 0))
        shares = omega / working.sizes
        self._weights = np.pad([omega, shares], [(0, 0), (1, 0)])
        self._intercept_df = self._constant * float(shares.sum())
        self._share, self._env_intercepts = float(shares.mean()), env_intercepts

    def statistics(self, masks: Bools) -> SetStatistics:
        """``masks`` has a row per set and a column per term."""
        sizes, masks = masks.sum(axis=1), np.ascontiguousarray(masks[:, self.owners])
        pooled, own, df_own, roots = residual_squares(self._moments, self._weights, masks).T
        columns, df_own = masks.sum(axis=1).astype(float), df_own + self._intercept_df
        df_pooled = columns * self._share + (
            self._intercept_df if self._env_intercepts else self._constant * self._share
        )
        df_gap = np.maximum(df_own - df_pooled, 0)
        expected = np.maximum(own, 0) / np.maximum(1 - df_own, 0.05) * df_gap
        variance = np.maximum(roots**2 + pooled - own + self._offset, self._least)
        gap, df = np.maximum(pooled - own, 0), np.maximum(df_gap / self._share, 0.5)
        noise = expected * np.sqrt(2 / df) / variance
        ratio, dispersion = (gap - expected) / variance, gap / (expected + 1e-12 * variance)
        return SetStatistics(variance, ratio, noise, 0 * ratio, sizes, columns, dispersion)

    def _unexplained(self, masks: Bools) -> Floats:
        """Each set's residual variance, in the moments that the Wald tests use."""
        columns = np.ascontiguousarray(masks[:, self.owners])
        return residual_squares(self._within, np.zeros((2, 1)), columns)[:, 0]

    def wald_statistics(self, masks: Bools, removable: Bools) -> Floats:
        """The Wald statistic of each removable term of each set, and infinity elsewhere."""
        if len(masks) == 1 and masks.sum() > MANY_TERMS:
            return np.where(removable, self._wald_by_inverse(masks[0]), np.inf)
        sets, terms = np.nonzero(removable)
        smaller = masks[sets]
        smaller[np.arange(len(sets)), terms] = False
        unexplained = np.maximum(self._unexplained(np.vstack([masks, smaller])), 1e-300)
        out = np.full(masks.shape, np.inf)
        out[sets, terms] = self._rows * (unexplained[len(masks) :] / unexplained[sets] - 1)
        return out

    def additions(self, mask: Bools, larger: Bools) -> tuple[Floats, Floats]:
        """For each ``larger`` set: the Wald statistic of what it adds, and its dispersion.

        The dispersions begin with that of the ``mask``'s own set.
        """
        masks = np.vstack([mask, larger])
        unexplained = self._unexplained(masks)
        wald = self._rows * (unexplained[0] / np.maximum(unexplained[1:], 1e-300) - 1)
        return wald, self.statistics(masks).dispersion

    def _wald_by_inverse(self, mask: Bools) -> Floats:
        """The same for one large set, where a factorisation per term would cost too much."""
        columns, matrix = np.flatnonzero(mask[self.owners]), self._within[:, :, 0]
        root = inverse_roots(matrix[None, columns[:, None], columns])[0]
        response = root @ matrix[columns, -1]
        beta, inverse, out = root.T @ response, root.T @ root, np.zeros(len(mask))
        owners = self.owners[columns]
        np.add.at(out, owners, beta**2 / (inverse.diagonal() + 1e-300))
        for own in (owners == term for term in np.flatnonzero(np.bincount(owners) > 1)):
            out[owners[own][0]] = (
                beta[own] @ np.linalg.lstsq(inverse[own][:, own], beta[own], None)[0]
            )
        return self._rows * out / max(matrix[-1, -1] - response @ response, 1e-300)
