"""A least-squares stand-in for the objective, whose cost does not depend on the rows.

Near a fit with scores psi and density f, quantile regression is least squares on the working
response (fit + psi / f). Each environment's second moments of the columns and that response
then give any set's residual variance and drift in microseconds. Both are right to first
order beside the fit, and rough far from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.leverage import huber_weights
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import first_moments, leverages, second_moments
from iqreg.core.scaling import Scaled
from iqreg.core.subsets import residual_squares
from iqreg.core.terms import Terms

_MANY = 25  # terms


class SetStatistics(NamedTuple):
    """Per set."""

    variance: Floats  # of the pooled residuals
    relative: Floats  # the mean square gap between own and pooled fits, net of noise, over that
    noise: Floats  # its standard deviation under invariance
    dispersion: Floats  # the raw gap over what noise explains
    terms: Floats
    columns: Floats

    @property
    def scale_variation(self) -> float:
        """The stand-in cannot see unequal spread."""
        return 0.0


class RegressorMoments:
    """The columns' second moments, with rows of extreme leverage, or noise, weighted down."""

    def __init__(self, scaled: Scaled, terms: Terms, precision: Floats | None) -> None:
        self.scaled = scaled
        data, self.columns = scaled.data, terms.support(terms.everything)
        self.w, self.gram = data.w, data.gram[:, self.columns[:, None], self.columns]
        root = inverse_roots(np.tensordot(data.omega, self.gram, 1)[None])
        shrink = huber_weights(scaled, self.columns, leverages(data, self.columns, root), True)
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
        sample, data, w, k = (
            regressors.scaled.sample,
            regressors.scaled.data,
            regressors.w,
            len(regressors.columns),
        )
        blocks = np.empty((sample.n_env, k + 1, k + 1))
        blocks[:, :k, :k] = regressors.gram
        blocks[:, k, :k] = blocks[:, :k, k] = first_moments(data, regressors.columns, w * response)
        blocks[:, k, k] = sample.env_sums(w * response**2)
        return cls(
            blocks, sample.env_sums(w * noise**2), data.omega, sample.effective_sizes, variance
        )

    def without(self, envs: Sequence[int]) -> "WorkingMoments":
        blocks, noise, omega, sizes = (
            np.delete(a, envs, axis=0) for a in (self.blocks, self.noise, self.omega, self.sizes)
        )
        variance = (
            self.variance * (omega @ noise / omega.sum()) / (self.omega @ self.noise + 1e-300)
        )
        return WorkingMoments(
            blocks, noise, omega / omega.sum(), sizes, max(variance, 1e-6 * self.variance)
        )


class QuadraticApproximation:
    """Figures of any set, from one set of moments."""

    def __init__(
        self, given: WorkingMoments, terms: Terms, levels: bool, level_share: float
    ) -> None:
        """In `gains`, levels may vary with ``level_share`` times the residual variance."""
        omega, self.n_env = given.omega, len(given.omega)
        self.owners = np.repeat(np.arange(len(terms.columns)), [len(own) for own in terms.columns])
        # The check loss adds up the environments' scales, where least squares adds their variances.
        self._offset = given.variance - (omega @ np.sqrt(given.noise)) ** 2
        self._least = 0.1 * given.variance
        self._rows = 1 / np.sum(omega**2 / given.sizes)
        moments = np.concatenate([np.tensordot(omega, given.blocks, 1)[None], given.blocks])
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
        if levels:
            moments[0] = within
        trust = 1 / (1 + level_share * self._rows / self.n_env)
        self._within = (within + trust * (moments[0] - within))[:, :, None].copy()
        self._moments = np.ascontiguousarray(moments.transpose(1, 2, 0))
        shares = omega / given.sizes
        self._weights = np.pad([omega, shares], [(0, 0), (1, 0)])
        self._levels = self._constant * float(shares.sum())
        self._share, self._own_levels = float(shares.mean()), levels

    def figures(self, masks: Bools) -> SetStatistics:
        """``masks`` has a row per set and a column per term."""
        sizes, masks = masks.sum(axis=1), np.ascontiguousarray(masks[:, self.owners])
        pooled, own, spent, roots = residual_squares(self._moments, self._weights, masks).T
        columns, spent = masks.sum(axis=1).astype(float), spent + self._levels
        common = columns * self._share + (
            self._levels if self._own_levels else self._constant * self._share
        )
        spare = np.maximum(spent - common, 0)
        floor = np.maximum(own, 0) / np.maximum(1 - spent, 0.05) * spare
        variance = np.maximum(roots**2 + pooled - own + self._offset, self._least)
        gap, df = np.maximum(pooled - own, 0), np.maximum(spare / self._share, 0.5)
        noise = floor * np.sqrt(2 / df) / variance
        return SetStatistics(
            variance,
            (gap - floor) / variance,
            noise,
            gap / (floor + 1e-12 * variance),
            sizes,
            columns,
        )

    def gains(self, masks: Bools, removable: Bools) -> Floats:
        """The Wald statistic of each removable term of each set, and infinity elsewhere."""
        if len(masks) == 1 and masks.sum() > _MANY:
            return np.where(removable, self._gains_by_inverse(masks[0]), np.inf)
        sets, terms = np.nonzero(removable)
        smaller = masks[sets]
        smaller[np.arange(len(sets)), terms] = False
        both = np.ascontiguousarray(np.vstack([masks, smaller])[:, self.owners])
        left = np.maximum(residual_squares(self._within, np.zeros((2, 1)), both)[:, 0], 1e-300)
        out = np.full(masks.shape, np.inf)
        out[sets, terms] = self._rows * (left[len(masks) :] / left[sets] - 1)
        return out

    def _gains_by_inverse(self, mask: Bools) -> Floats:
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
