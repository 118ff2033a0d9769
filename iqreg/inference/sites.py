"""Each environment's own fit of one set of columns, and how those fits vary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core import interior
from iqreg.core.exact import fit_exact
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import SMALLEST_SCALE, typical_size
from iqreg.core.rows import cell_sums, second_moments
from iqreg.core.scaling import Scaled
from iqreg.inference.assessment import Assessment
from iqreg.inference.covariance import squared_weight_moments
from iqreg.inference.density import hall_sheather, precisions

_DIRECT = 8000  # rows up to which the linear programme is solved whole
_SUPPORT = 0.5  # rows expected on the rarer side of the quantile, among those that set a slope
_EM_STEPS = 200


@dataclass(frozen=True, eq=False)
class Sites:
    """In the solver's units, with a row per environment and the intercept as a column."""

    scaled: Scaled
    columns: Ints
    beta: Floats
    information: Floats  # the inverse covariance, singular where a site is too uniform
    influence: Floats  # the generalised inverse of each Hessian
    blind: Floats  # the projection on the directions that a site cannot see
    covariance: Floats
    tau: float

    @cached_property
    def _to_units(self) -> Floats:
        plain = replace(self.scaled, sample=replace(self.scaled.sample, levels=False))
        basis = np.zeros((len(plain.zeros()), len(self.columns)))
        basis[self.columns, np.arange(len(self.columns))] = 1.0
        return plain.changes_in_units(basis)[self.columns]

    def estimates(self) -> tuple[Floats, Floats]:
        """Coefficients and variances in the data's units; NaN where a site cannot tell."""
        scaled, sample, t = self.scaled, self.scaled.sample, self._to_units
        values = self.beta @ t.T
        if sample.intercept >= 0:
            values[:, 0] += scaled.y_centre * scaled.data.factor[sample.intercept]
        variances = np.einsum("ai,eij,aj->ea", t, self.covariance, t)
        seen = np.einsum("ai,eij,aj->ea", t, self.blind, t) <= 1e-9 * np.sum(t**2, axis=1)
        squares, fourths = np.zeros((2, *values.shape))
        for e, rows, block in scaled.blocks(self.columns):
            pull = np.square(
                (t / np.linalg.norm(t, axis=1, keepdims=True))
                @ self.influence[e]
                @ block
                * sample.weights[rows]
            )
            squares[e] += pull.sum(axis=1)
            fourths[e] += np.einsum("ij,ij->i", pull, pull)
        seen &= squares**2 * min(self.tau, 1 - self.tau) >= _SUPPORT * fourths
        seen &= (sample.sizes >= len(self.columns) + 2)[:, None] & (variances > 0)
        return np.where(seen, values, np.nan), np.where(seen, variances, np.nan)

    def variation(self) -> Floats:
        """A root of the covariance of the true coefficients between sites, in the data's units.

        It is the restricted maximum likelihood of a normal model, by the EM algorithm.
        """
        info, beta, k = self.information, self.beta, len(self.columns)
        mean = np.linalg.lstsq(info.sum(axis=0), np.einsum("eij,ej->i", info, beta), None)[0]
        noise = np.linalg.pinv(info.mean(axis=0), hermitian=True)
        gaps = np.einsum("eij,ej->ei", np.eye(k) - self.blind, beta - mean)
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
        return self._to_units @ vectors * np.sqrt(np.maximum(values, 0))


def _own_fits(found: Assessment) -> tuple[Floats, Floats, Floats]:
    """Each environment's coefficients, and the rows' residuals and scores."""
    scaled, sample, columns, first = (
        found.scaled,
        found.sample,
        found.columns,
        int(found.sample.intercept >= 0),
    )
    beta, r = np.tile(found.beta[columns], (sample.n_env, 1)), found.fit.residuals.copy()
    if sample.levels:
        beta[:, 0] = found.beta[scaled.data.n_columns :]
    roots = inverse_roots(scaled.data.gram[:, columns[:, None], columns])
    scores, free = np.empty(len(r)), roots.diagonal(axis1=1, axis2=2) > 0
    for e, rows in enumerate(map(sample.rows, range(sample.n_env))):
        own = columns[free[e]]  # a column that the others determine here keeps its coefficient
        if sample.sizes[e] > _DIRECT and free[e].all():
            fit = fit_exact(scaled.only(e), found.tau, columns)
            beta[e], r[rows], scores[rows] = fit.beta[columns], fit.residuals, fit.scores
            continue
        z, scale = scaled.values(own, np.arange(rows.start, rows.stop)), typical_size(r[rows])
        starts = np.array([0, z.shape[1]][: 1 + first], np.int64)
        step = interior.solve(z[first:], r[rows], sample.weights[rows], starts, found.tau, scale)
        change = step.converged * np.concatenate([step.levels, step.slopes])
        beta[e, free[e]] += change
        r[rows] -= change @ z
        r[rows] *= np.abs(r[rows]) > 1e-8 * scale
        scores[rows] = step.scores
    return beta, r, scores


def _density(found: Assessment, r: Floats) -> Floats:
    """From the own fits' residuals, by a difference quotient either side of the fit.

    Rows that a fit passes through say nothing of it. If they are most, the common fit's serves.
    """
    density, tau = precisions(found.scaled, found.columns, r), found.tau
    off = np.sort((r * density)[r != 0])
    if len(off) < max(20, len(r) / 2) or not off[0] < 0 < off[-1]:
        return found.density.rows
    d = min(hall_sheather(tau, len(off)), 0.5 * min(tau, 1 - tau))
    below, reach = np.searchsorted(off, 0), int(d * len(off))
    low, high = np.clip([below - 1 - reach, below + reach], 0, len(off) - 1)
    return density * (high - low) / len(r) / max(off[high] - off[low], SMALLEST_SCALE)


def fit_sites(found: Assessment) -> Sites:
    """One site's rows cannot estimate a density, so all share one, each row at its own scale."""
    scaled, sample, columns, tau = found.scaled, found.sample, found.columns, found.tau
    beta, r, scores = _own_fits(found)
    density = _density(found, r)
    hessian = second_moments(scaled.data, columns, sample.weights * density)
    meat = tau * (1 - tau) * squared_weight_moments(scaled, columns)
    unit = np.sqrt(np.tensordot(sample.env_weights, hessian, 1).diagonal())
    values, vectors = np.linalg.eigh(hessian / np.outer(unit, unit))
    visible = values > 1e-10 * values[:, -1:]
    half = vectors / unit[:, None]
    influence = (half / np.where(visible, values, np.inf)[:, None]) @ half.transpose(0, 2, 1)
    null = half * ~visible[:, None]
    blind = null @ np.linalg.pinv(null)
    covariance, inflate = influence @ meat @ influence, np.ones(len(columns))
    if (cells := sample.cells) is not None and (counts := np.bincount(cells.env)).max() > 1:
        # One site has too few clusters for a variance of its own, so they share a design effect.
        sums = cell_sums(
            scaled.data, columns, sample.weights * scores, cells.of_row, len(cells.env)
        )
        own = covariance.diagonal(axis1=1, axis2=2)
        ratios = (
            np.einsum("cij,cj->ci", influence[cells.env], sums) ** 2
            / np.where(own > 0, own, np.inf)[cells.env]
        )
        effect = counts[cells.env] @ ratios / np.maximum((counts - 1) @ (own > 0), 1)
        inflate = np.sqrt(np.maximum(effect, 0.1))
    information = hessian @ np.linalg.pinv(meat, 1e-10, hermitian=True) @ hessian
    information /= np.mean(inflate**2)
    covariance *= np.outer(inflate, inflate)
    return Sites(scaled, columns, beta, information, influence, blind, covariance, tau)
