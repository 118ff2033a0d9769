"""Each environment's own quantile regression on one set of columns."""

from dataclasses import dataclass, replace

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import whitening_by_environment
from iqreg.core.exact import is_banded
from iqreg.core.linalg import inverse_roots
from iqreg.core.noise_scale import precisions
from iqreg.core.pooled import fit_pooled
from iqreg.core.quantiles import SMALLEST_SCALE, median_absolute, order_statistics
from iqreg.core.regressors import DenseRegressors
from iqreg.core.response import NoiseModel, Response
from iqreg.core.rows import second_moments
from iqreg.core.scaling import Scaled
from iqreg.inference.between_variance import reml_covariance
from iqreg.inference.covariance import squared_weight_moments
from iqreg.inference.density import density_design_effect, hall_sheather
from iqreg.inference.submodels import Submodel

_LARGE = 8000  # rows beyond which a site is worth the pooled fit's smoothed start
_PRIOR_ROWS = 100.0
_SHARE = 0.3  # of the rows on either side of a fit, the most that its density is estimated from


@dataclass(frozen=True, eq=False)
class SiteFits:
    """In the solver's units, with a row per environment and the intercept as a column."""

    pooled: Submodel
    columns: Ints
    beta: Floats
    residuals: Floats
    scores: Floats
    hessian: Floats
    influence: Floats  # its generalised inverse
    bases: Floats  # the matrix that makes a site's columns orthonormal, 0 for a dependent one
    null_space: Floats  # the projection on the directions that a site cannot estimate
    not_reached: Floats  # the same, among the rows that it observed as far as its fit

    @property
    def scaled(self) -> Scaled:
        return self.pooled.scaled

    @property
    def tau(self) -> float:
        return self.pooled.tau

    def to_units(self) -> Floats:
        """The matrix that takes a change of coefficients to the data's units."""
        plain = replace(self.scaled, sample=replace(self.scaled.sample, env_intercepts=False))
        basis = np.arange(len(plain.zeros()))[:, None] == self.columns
        return plain.changes_in_units(1.0 * basis)[self.columns]

    def between_root(self) -> Floats:
        """A root of the covariance of the true coefficients between sites, in the data's units."""
        meat = self.tau * (1 - self.tau) * squared_weight_moments(self.scaled, self.columns)
        meat *= self.scaled.sample.units.design_effect(self.scores)
        information = self.hessian @ np.linalg.pinv(meat, 1e-10, hermitian=True) @ self.hessian
        values, vectors = np.linalg.eigh(reml_covariance(self.beta, information, self.null_space))
        return self.to_units() @ vectors * np.sqrt(np.maximum(values, 0))


def fit_site(
    x: DenseRegressors, response: Response, r: Floats, tau: float, noise: NoiseModel
) -> tuple[Floats, Floats, Floats]:
    """Regress r on the orthonormal x. Returns the coefficients, residuals and scores."""
    start = np.zeros(x.k)
    if is_banded(x):  # start from least squares on the clipped r, moved to the quantile
        limit = 6 * median_absolute(r)
        start = x.z @ (x.weights * np.clip(r, -limit, limit))
        start += order_statistics(r - start @ x.z, int(tau * len(r))) * (x.z @ x.weights)
    solution, residuals = response.solve(x, r - start @ x.z, tau, "coefficients", noise)
    if not solution.converged:
        return 0 * start, r, solution.scores
    return start + solution.slopes, residuals, solution.scores


def _density(pooled: Submodel, r: Floats, scores: Floats, ranks: Floats) -> Floats:
    """From the sites' own residuals, by a difference quotient either side of the fit.

    Each of a site's coefficients interpolates one row, which the quotient must not count. That
    holds also where fits tie and no row lies on them. If those rows are most, the pooled fit's
    density serves.
    """
    scaled, sample, tau, response = pooled.scaled, pooled.sample, pooled.tau, pooled.scaled.response
    precision, effect = precisions(scaled, pooled.columns, r), density_design_effect(sample, r, tau)
    interpolated = effect * float(sample.env_weights @ (ranks / sample.effective_sizes))
    interpolated = max(interpolated, sample.mean(1.0 * ((r == 0) & (response.widths == 0))))
    if (n := (1 - interpolated) * sample.effective_size / effect) < 20 or interpolated > 0.5:
        return pooled.density().rows
    below = sample.mean(tau - response.scores(r, tau, tau - 0.5))
    sides = np.array([below, 1 - below])
    steps = np.minimum(hall_sheather(tau, n), _SHARE * np.maximum(sides - interpolated / 2, 0))
    least = sample.mean(np.where(np.abs(r) < response.widths / 2, 0.5, 0.0))
    steps = np.minimum(np.maximum(steps + interpolated / 2, least), sides)
    levels = [below - steps[0], below + steps[1]]
    low, high = response.residual_quantiles(r, precision, sample.unequal_mass, levels)
    count = np.maximum(steps - interpolated / 2, 0).sum()
    own = response.information(r, scores, tau, precision, sample.mass)
    # A small site's own fit tells little of what censoring costs it (benchmarks/censored.py).
    share = sample.per_row(_PRIOR_ROWS / (_PRIOR_ROWS + sample.effective_sizes))
    information = own + share * (pooled.density().information - own)
    return information * precision * count / max(high - low, SMALLEST_SCALE)


def null_projection(gram: Floats, roots: Floats) -> Floats:
    dependent = roots.diagonal(axis1=1, axis2=2) == 0
    null = (np.eye(gram.shape[1]) - roots.transpose(0, 2, 1) @ roots @ gram) * dependent[:, None]
    return np.asarray(null @ np.linalg.pinv(null))


def fit_sites(pooled: Submodel, columns: Ints | None = None) -> SiteFits:
    """If only some ``columns`` are given, the others keep their pooled coefficients.

    One site's rows cannot estimate a density, so all share one, each row at its own scale.
    """
    scaled, sample, tau = pooled.scaled, pooled.sample, pooled.tau
    columns = pooled.columns if columns is None else columns
    beta, r = np.tile(pooled.beta[columns], (sample.n_env, 1)), pooled.solution().residuals.copy()
    if sample.env_intercepts:
        beta[:, 0] = pooled.beta[scaled.data.n_columns :]
    scores, bases = np.empty(len(r)), whitening_by_environment(scaled, columns)[0]
    independent = bases.diagonal(axis1=1, axis2=2) > 0
    for e, rows in enumerate(map(sample.rows, range(sample.n_env))):
        basis = bases[e, independent[e]]  # a dependent column keeps its pooled coefficient
        if sample.sizes[e] > _LARGE and len(basis) == len(pooled.columns):
            fit = fit_pooled(scaled.only(e), tau, columns)
            beta[e], r[rows], scores[rows] = fit.beta[columns], fit.residuals, fit.scores
        else:
            x = DenseRegressors(basis @ scaled.values(columns, rows), sample.weights[rows])
            response, noise = scaled.response[rows], pooled.noise_model(rows)
            change, r[rows], scores[rows] = fit_site(x, response, r[rows], tau, noise)
            beta[e] += change @ basis
    density = _density(pooled, r, scores, independent.sum(axis=1))
    hessian = second_moments(scaled.data, columns, sample.weights * density)
    half = inverse_roots(bases @ hessian @ bases.transpose(0, 2, 1)) @ bases
    influence, null = half.transpose(0, 2, 1) @ half, null_projection(hessian, half)
    not_reached = np.zeros(null.shape)
    for followed in scaled.response.followed_up(r):
        gram = second_moments(scaled.data, columns, sample.weights * followed)
        not_reached += null_projection(gram, inverse_roots(gram))
    return SiteFits(pooled, columns, beta, r, scores, hessian, influence, bases, null, not_reached)
