"""Each environment's own fit of one set of columns, and how those fits vary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core import ties
from iqreg.core.exact import fit_exact
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import SMALLEST_SCALE, median_absolute
from iqreg.core.rows import second_moments
from iqreg.core.scaling import Scaled
from iqreg.inference.covariance import squared_weight_moments
from iqreg.inference.density import hall_sheather, redundancy, residual_quantiles
from iqreg.inference.one_site import rough_step, solve_site
from iqreg.inference.scales import precisions
from iqreg.inference.submodels import Submodel

_DIRECT = 8000  # rows beyond which a site is worth the pooled fit's smoothed start
_SHARE = 0.3  # of the rows on either side of a fit, the most that tell its density
_EM_STEPS = 200


@dataclass(frozen=True, eq=False)
class SiteFits:
    """In the solver's units, with a row per environment and the intercept as a column."""

    scaled: Scaled
    columns: Ints
    tau: float
    beta: Floats
    residuals: Floats
    scores: Floats
    hessian: Floats
    influence: Floats  # its generalised inverse
    null_space: Floats  # the projection on the directions that a site cannot see

    @cached_property
    def to_units(self) -> Floats:
        """The matrix that takes a change of coefficients to the data's units."""
        plain = replace(self.scaled, sample=replace(self.scaled.sample, env_intercepts=False))
        basis = np.zeros((len(plain.zeros()), len(self.columns)))
        basis[self.columns, np.arange(len(self.columns))] = 1.0
        return plain.changes_in_units(basis)[self.columns]

    def _information(self) -> Floats:
        """The inverse covariance, singular where a site is too uniform."""
        meat = self.tau * (1 - self.tau) * squared_weight_moments(self.scaled, self.columns)
        meat *= self.scaled.sample.units.design_effect(self.scores)
        return np.asarray(self.hessian @ np.linalg.pinv(meat, 1e-10, hermitian=True) @ self.hessian)

    def variation(self) -> Floats:
        """A root of the covariance of the true coefficients between sites, in the data's units.

        It is the restricted maximum likelihood of a normal model, by the EM algorithm.
        """
        info, beta, k = self._information(), self.beta, len(self.columns)
        mean = np.linalg.lstsq(info.sum(axis=0), np.einsum("eij,ej->i", info, beta), None)[0]
        noise = np.linalg.pinv(info.mean(axis=0), hermitian=True)
        gaps = np.einsum("eij,ej->ei", np.eye(k) - self.null_space, beta - mean)
        between = noise + gaps.T @ gaps / len(beta)
        values, vectors = np.linalg.eigh(info)
        half = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.transpose(0, 2, 1)
        for _ in range(_EM_STEPS):
            weights = (
                half @ np.linalg.pinv(np.eye(k) + half @ between @ half, hermitian=True) @ half
            )
            spread = np.linalg.pinv(weights.sum(axis=0), hermitian=True)
            pulls = np.einsum(
                "eij,ej->ei", weights, beta - spread @ np.einsum("eij,ej->i", weights, beta)
            )
            expected = np.sum(weights - weights @ spread @ weights, axis=0)
            step = between @ (pulls.T @ pulls - expected) @ between / len(beta)
            between = between + (step + step.T) / 2
            if np.all(np.abs(step.diagonal()) < 1e-4 * (between + noise).diagonal()):
                break
        values, vectors = np.linalg.eigh(between)
        return self.to_units @ vectors * np.sqrt(np.maximum(values, 0))


def _own_fits(found: Submodel, columns: Ints) -> tuple[Floats, Floats, Floats]:
    """Each environment's coefficients, and the rows' residuals and scores."""
    scaled, sample, tau = found.scaled, found.sample, found.tau
    beta, r = np.tile(found.fit.beta[columns], (sample.n_env, 1)), found.fit.residuals.copy()
    if sample.env_intercepts:
        beta[:, 0] = found.fit.beta[scaled.data.n_columns :]
    roots = inverse_roots(scaled.data.gram[:, columns[:, None], columns])
    scores, free = np.empty(len(r)), roots.diagonal(axis1=1, axis2=2) > 0
    for e, rows in enumerate(map(sample.rows, range(sample.n_env))):
        spans = scaled.spans and scaled.spans.of(rows)
        if sample.sizes[e] > _DIRECT and free[e].sum() == len(found.columns):
            fit = fit_exact(scaled.only(e), tau, columns, spans=spans)
            beta[e], r[rows], scores[rows] = fit.beta[columns], fit.residuals, fit.scores
            continue
        basis = roots[e, free[e]]  # a column that the others determine here keeps its coefficient
        z = basis @ scaled.values(columns, rows)
        w, tiny = sample.weights[rows], 1e-8 * median_absolute(r[rows])
        change = rough_step(z, r[rows], w, tau)
        step = solve_site(z, r[rows] - change @ z, w, tau, spans)
        change = step.converged * (change + step.slopes)
        left = r[rows] - change @ z
        left = spans.outside(left) if spans else left
        change += ties.step_to_centre(z, w, left * (np.abs(left) > tiny))
        beta[e] += change @ basis
        r[rows] -= change @ z
        r[rows] *= np.abs(r[rows]) > tiny
        scores[rows] = step.scores
    return beta, r, scores


def _density(found: Submodel, r: Floats, fitted: Floats) -> Floats:
    """From the own fits' residuals, by a difference quotient either side of the fit.

    Each of a site's ``fitted`` coefficients draws one row too many to its fit, also where
    fits tie and none lies on it. If those rows are most, the common fit's serves.
    """
    scaled, sample, tau = found.scaled, found.sample, found.tau
    precision, copies = precisions(scaled, found.columns, r), redundancy(sample, r, tau)
    drawn = copies * float(sample.env_weights @ (fitted / sample.effective_sizes))
    drawn, middle, least = (
        max(drawn, sample.mean(1.0 * (r == 0)) * (not scaled.spans)),
        0.5 - 0.5 * np.sign(r),
        0.0,
    )
    if scaled.spans:
        middle = tau - scaled.spans.scores(r, tau)
        least = sample.mean(np.where(scaled.spans.outside(r), 0.0, 0.5))
    if (n := (1 - drawn) * sample.effective_size / copies) < 20 or drawn > 0.5:
        return found.density.rows
    sides = np.array([below := sample.mean(middle), 1 - below])
    reach = np.minimum(hall_sheather(tau, n), _SHARE * np.maximum(sides - drawn / 2, 0))
    reach = np.minimum(np.maximum(reach + drawn / 2, least), sides)
    low, high = residual_quantiles(scaled, r, precision, [below - reach[0], below + reach[1]])
    count = np.maximum(reach - drawn / 2, 0).sum()
    return precision * count / max(high - low, SMALLEST_SCALE)


def fit_sites(found: Submodel, columns: Ints | None = None) -> SiteFits:
    """If only some ``columns`` are given, the others keep their common coefficients.

    One site's rows cannot estimate a density, so all share one, each row at its own scale.
    """
    scaled, sample, columns = (
        found.scaled,
        found.sample,
        found.columns if columns is None else columns,
    )
    beta, r, scores = _own_fits(found, columns)
    ranks = inverse_roots(scaled.data.gram[:, columns[:, None], columns]).any(axis=2).sum(axis=1)
    hessian = second_moments(scaled.data, columns, sample.weights * _density(found, r, ranks))
    unit = np.sqrt(np.tensordot(sample.env_weights, hessian, 1).diagonal())
    values, vectors = np.linalg.eigh(hessian / np.outer(unit, unit))
    visible = values > 1e-10 * values[:, -1:]
    half = vectors / unit[:, None]
    influence = (half / np.where(visible, values, np.inf)[:, None]) @ half.transpose(0, 2, 1)
    null = half * ~visible[:, None]
    null_space = null @ np.linalg.pinv(null)
    return SiteFits(scaled, columns, found.tau, beta, r, scores, hessian, influence, null_space)
