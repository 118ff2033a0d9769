"""Weighted least squares that stands in for the fits of one spline at several quantiles.

A robust fit on many knots gives a mean m(x) and a scale s(x). Near it, the fit at any quantile is
least squares with weights 1 / s(x)^2 on a working response. So one Gram matrix serves the mean and
all quantiles, and any spline on fewer knots is a small projection of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from iqreg._shapes import natural_spline
from iqreg._typing import Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.core.sample import Sample
from iqreg.curves.candidates import quantile_bins
from iqreg.curves.forward_selection import BANDWIDTH, HUBER_K

_STEPS = 6  # of iteratively reweighted least squares
_ROWS_PER_BIN, _LEAST_SCALE = 100, 0.03  # of s(x); the second is a share of its mean


def least_squares(gram: Floats, sums: Floats) -> Floats:
    """The coefficients, with 0 for a dependent column."""
    root = inverse_roots(gram[None])[0]
    return np.asarray(root.T @ (root @ sums))


def residuals_on(columns: Floats, z: Floats) -> Floats:
    """Of each row of z, by least squares."""
    return np.asarray(z - least_squares(columns @ columns.T, columns @ z.T).T @ columns)


def _less_site_means(sample: Sample, z: Floats, root_w: Floats, share: Floats | float) -> Floats:
    """For rows that are multiplied by ``root_w``. Only that ``share`` of each mean is removed."""
    means = np.add.reduceat(z * root_w, sample.starts[:-1], axis=1) / sample.env_sums(root_w**2)
    return np.asarray(z - sample.per_row((share * means).T).T * root_w)


def _robust_fit(sample: Sample, x: Floats, z: Floats, levels: bool) -> tuple[Floats, Floats]:
    """Huber's residuals on the columns z, with an intercept per site if ``levels``; and s(x)."""
    y = sample.y - sample.quantiles(sample.y, [0.5])[0]
    spread, depth = sample.robust_sd(y) or 1.0, int(np.clip(np.log2(len(y) / _ROWS_PER_BIN), 0, 5))
    bins = np.unique(quantile_bins(x, depth) if depth else 0 * x, return_inverse=True)[1]
    counts = np.bincount(bins, sample.mass)
    centres, scale, r = np.bincount(bins, sample.mass * x) / counts, np.full(len(y), spread), y
    for _ in range(_STEPS):
        root_w = np.sqrt(sample.mass / np.maximum(np.abs(r) / (HUBER_K * scale), 1)) / scale
        both = _less_site_means(sample, np.vstack([z, y]) * root_w, root_w, 1.0 * levels)
        gram = both @ both.T
        r = (both[-1] - least_squares(gram[:-1, :-1], gram[:-1, -1]) @ both[:-1]) / root_w
        sizes = 1.25 * np.bincount(bins, sample.mass * np.minimum(np.abs(r), 3 * scale)) / counts
        least = max(_LEAST_SCALE * float(counts @ sizes), SMALLEST_SCALE * spread)
        scale = np.interp(x, centres, np.maximum(sizes, least))
    return r, scale


def _scores(sample: Sample, u: Floats, scale: Floats, taus: Sequence[float]) -> Floats:
    """From standardised residuals: one step's target less m / s, for Huber and each quantile."""
    rows = [np.clip(u, -HUBER_K, HUBER_K) / max(float(sample.mass @ (np.abs(u) < HUBER_K)), 0.5)]
    h = np.maximum(BANDWIDTH, sample.response.widths / (2 * scale))
    for tau, q in zip(taus, sample.quantiles(u, list(taus)), strict=True):
        density = sample.mean(np.exp(-0.5 * ((u - q) / h) ** 2) / h) / np.sqrt(2 * np.pi)
        rows.append(q + (tau - ndtr((q - u) / h)) / max(density, 0.5 * min(tau, 1 - tau)))
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Its arrays are (columns, rows), and scaled so that sums of squares are chi-squared."""

    sample: Sample
    knots: Floats
    root_w: Floats
    linear: Floats  # the intercept, x, and the other terms
    splines: Floats  # the cardinal basis on the ``knots``
    responses: Floats  # Huber's, and each quantile's

    @classmethod
    def of(
        cls, sample: Sample, x: Floats, others: Floats, knots: Floats, taus: Sequence[float]
    ) -> "WorkingModel":
        linear = np.vstack([x, others])
        linear = np.vstack([np.ones(len(x)), linear - (linear @ sample.mass)[:, None]])
        splines = natural_spline(knots, np.eye(len(knots)), x)
        levels = sample.env_intercepts and len(x) >= 4 * sample.n_env
        z = np.vstack([linear, splines[1:-1]])
        r, scale = _robust_fit(sample, x, z[levels:], levels)
        scores = _scores(sample, r / scale, scale, taus)
        noise = scores - (scores @ sample.mass)[:, None]
        df_share = max(1 - (len(z) + levels * sample.n_env) / sample.effective_size, 0.2)
        variances = np.maximum(noise**2 @ sample.mass, 1e-6) / df_share / sample.effective_size
        variances *= sample.env_weights @ sample.imputation_inflation
        root_w = np.sqrt(sample.mass) / scale
        fitted = sample.y - r - sample.mean(sample.y - r)
        responses = (fitted / scale + scores) * np.sqrt(sample.mass / variances[:, None])
        model = cls(sample, knots, root_w, linear * root_w, splines * root_w, responses)
        model = model.with_clusters(noise[0] * np.sqrt(sample.mass))
        return model.less_levels(1.0 if levels else model.random_level_shares())

    def basis(self, knots: Floats) -> Floats:
        """From the ``splines`` to the nonlinear columns of a spline on some of the knots."""
        if len(knots) < 3:
            return np.empty((0, len(self.knots)))
        return natural_spline(knots, np.eye(len(knots))[:, 1:-1], self.knots)

    def spread_out(self, n_columns: int) -> Floats:
        """That many nonlinear columns, on knots that are evenly spaced among the candidates."""
        places = np.linspace(0, len(self.knots) - 1, n_columns + 2).round().astype(int)
        return self.basis(self.knots[np.unique(places)]) @ self.splines

    def residuals(self, z: Floats, more: Floats | None = None) -> Floats:
        """Of the rows of z, on the linear columns and any ``more``."""
        columns = self.linear if more is None else np.vstack([self.linear, more])
        return residuals_on(columns, z)

    def with_clusters(self, noise: Floats) -> "WorkingModel":
        """With the responses shrunk by the design effect of a few nonlinear columns."""
        if (units := self.sample.units).cells is None:
            return self
        by_row = (self.residuals(self.spread_out(3)) * noise).T
        sums = units.by_cluster(units.by_cell(by_row - by_row.mean(axis=0)))
        effect = max(float(np.sum(sums**2) / (np.sum(by_row**2) + 1e-300)), 1.0)
        arrays = self.linear, self.splines, self.responses / np.sqrt(effect)
        return WorkingModel(self.sample, self.knots, self.root_w, *arrays)

    def random_level_shares(self) -> Floats | float:
        """Quasi-demeaning for a random intercept per site, so that levels do not pass for bends.

        Their variance is taken about a curve that is too stiff to follow single sites.
        """
        sample = self.sample
        if sample.n_env == 1:
            return 0.0
        stiff = self.spread_out(min(sample.n_env // 2, 7))
        sums = sample.env_sums(self.residuals(self.responses[:1], stiff)[0] * self.root_w)
        information = sample.env_sums(self.root_w**2)
        excess = max(np.sum(sums**2 / information) - (sample.n_env - 1), 0)
        return np.asarray(1 - (1 + excess * information / information.sum()) ** -0.5)

    def less_levels(self, shares: Floats | float) -> "WorkingModel":
        linear = self.linear[int(np.all(np.asarray(shares) == 1)) :]
        arrays = (
            _less_site_means(self.sample, z, self.root_w, shares)
            for z in (linear, self.splines, self.responses)
        )
        return WorkingModel(self.sample, self.knots, self.root_w, *arrays)

    def less_site_lines(self, x: Floats, z: Floats) -> Floats:
        """The residuals of the rows of z, on the linear columns and a line in x for each site."""
        z, sample = np.vstack([x * self.root_w, self.linear, z]), self.sample
        slope, *rest = _less_site_means(sample, z, self.root_w, 1.0)
        size = np.maximum(sample.env_sums(slope**2), 1e-12 * (slope @ slope) + 1e-300)
        within = np.array(rest)
        sums = np.add.reduceat(within * slope, sample.starts[:-1], axis=1)
        within -= sample.per_row((sums / size).T).T * slope
        columns, z = np.split(within, [len(self.linear)])
        columns = columns[np.sum(columns**2, axis=1) > 1e-12 * np.sum(self.linear**2, axis=1)]
        return residuals_on(columns, z)
