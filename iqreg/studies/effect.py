"""A treatment's effect at several quantiles: the weighted average of the sites' own effects.

The adjusters have common slopes, from the fit with a level per site. Each site then gets its own
level and effect. If the treatment is constant within sites, their levels are compared instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.aliasing import not_estimable, null_space_of
from iqreg.core.linalg import inverse_roots
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference import meta
from iqreg.inference.across_quantiles import joint_covariance
from iqreg.inference.meta_regression import (
    Estimate,
    MetaRegression,
    bridge_correlation,
)
from iqreg.inference.site_estimates import contrast_estimates
from iqreg.inference.site_fits import fit_sites
from iqreg.inference.submodels import Submodel, Submodels

_UNIFORM = 0.5  # a site's weight falls once its treatment varies less than this share of the usual


@dataclass(frozen=True, eq=False)
class BySite:
    """One contrast's estimates, by quantile and site."""

    taus: Floats
    own: list[meta.SiteEstimates]  # of the sites that are ``seen``
    seen: Bools
    regression: MetaRegression
    contrast: Floats  # of the regression's coefficients
    common: Floats  # by quantile, the variance that the adjusters' slopes add
    floor: Floats  # by quantile, the variance of the fit with one effect for all sites
    supported: Bools  # (quantiles, seen): whether a site has the rows for a fit of its own

    @property
    def varies(self) -> bool:
        """Whether the sites can show how the effect varies between them."""
        return len(self.contrast) == 1 and self.own[0].dependence.estimable

    def combined(self, c: Floats) -> tuple[meta.SiteEstimates, float, float]:
        """The sites' estimates of a combination of the quantiles; its `common` and `floor`."""
        correlation = bridge_correlation(self.taus)

        def variance(each: Floats) -> Floats:
            errors = (c * np.sqrt(each).T).T
            return np.asarray(np.einsum("i...,ij,j...", errors, correlation, errors))

        values, variances, near = np.array([own[:3] for own in self.own]).transpose(1, 0, 2)
        dependence = self.own[int(np.abs(c).argmax())].dependence
        own = meta.SiteEstimates(c @ values, variance(variances), c @ near, dependence)
        return own, float(variance(self.common)), float(variance(self.floor))

    def estimate(
        self, c: Floats, regression: MetaRegression | None = None, contrast: Floats | None = None
    ) -> Estimate:
        """Of a combination of the quantiles; by default in the contrast's own regression."""
        (own, common, floor), fit = self.combined(c), regression or self.regression
        contrast = self.contrast if contrast is None else contrast
        if fit.spare < 1:
            return Estimate()
        between = meta.between_variance(own) if len(self.contrast) == 1 else 0.0
        values = own.at(between)
        left = fit.between(values, own.apart)
        found, plain = (fit.estimate(contrast, v, own.apart, left) for v in (values, own.values))
        loadings = fit.loadings(contrast)
        shared = own.dependence.shared * float(loadings @ np.sqrt(own.variances)) ** 2
        if regression is not None:  # these two were worked out for the average
            common, floor = (float(loadings.sum()) ** 2 * variance for variance in (common, floor))
        variance = max(max(found.error, plain.error) ** 2 + shared + common, floor)
        return found._replace(error=float(np.sqrt(variance)))

    def here(self, c: Floats) -> Estimate:
        """The same average, with the error for just these sites. It needs `varies`."""
        (own, common, floor), loadings = self.combined(c), self.regression.loadings(self.contrast)
        shared = own.dependence.shared * float(loadings @ np.sqrt(own.variances)) ** 2
        variance = max(float(loadings**2 @ own.apart) + shared + common, floor)
        return Estimate(self.estimate(c).value, float(np.sqrt(variance)), 1e9)


def _fits(sample: Sample, terms: Terms, taus: Sequence[float]) -> list[Submodel]:
    submodels = Submodels(replace(sample, env_intercepts=True, partial=True), terms, taus[0])
    return [
        Submodels(submodels.sample, terms, tau, submodels.scaled)[terms.everything] for tau in taus
    ]


def _weights(
    sample: Sample, found: Submodel, columns: Ints, contrast: Floats, seen: Bools
) -> Floats:
    gram = found.scaled.data.gram[:, columns[:, None], columns][seen]
    spread = 1 / np.sum((inverse_roots(gram) @ contrast) ** 2, axis=1)
    omega, order = sample.env_weights[seen], np.argsort(spread)
    usual = spread[order][np.searchsorted(np.cumsum(omega[order]), omega.sum() / 2)]
    return np.asarray(omega * np.minimum(spread / (_UNIFORM * usual), 1))


def within_sites(
    sample: Sample, terms: Terms, term: int, contrasts: Floats, taus: Sequence[float]
) -> list[BySite | None]:
    """``contrasts`` are rows over the term's columns. None if under two sites can tell one."""
    fits, own_columns = _fits(sample, terms, taus), list(terms.columns[term])
    first, columns = fits[0], np.array([sample.intercept, *own_columns])
    slopes = first.columns[1:].tolist()
    null_space = null_space_of(first.scaled, terms.support(terms.everything))
    scale = first.scaled.y_scale * first.scaled.data.factor[own_columns]
    rows = np.pad(contrasts * scale, [(0, 0), (1, 0)])
    by_tau = [
        contrast_estimates(fit_sites(f, columns), rows, rows @ f.fit.beta[columns]) for f in fits
    ]
    covariances = [joint_covariance([f], slopes, f.sample.units) for f in fits]
    others, found = [i for i, j in enumerate(slopes) if j not in own_columns], list[BySite | None]()
    for i, row in enumerate(rows):
        seen = np.all([~np.isnan(each[i][0].values) for each in by_tau], axis=0)
        in_units = np.bincount(own_columns, contrasts[i], len(sample.x))[None].astype(float)
        if len(set(sample.units.outer[seen])) < 2 or not_estimable(in_units, null_space).any():
            found.append(None)
            continue
        wide = np.array([row[1 + own_columns.index(j)] if j in own_columns else 0 for j in slopes])
        common = [
            np.sum((inverse_roots(v[np.ix_(others, others)][None])[0] @ v[others] @ wide) ** 2)
            for v in covariances
        ]
        regression = MetaRegression(
            np.ones((seen.sum(), 1)),
            _weights(sample, first, columns, row, seen),
            sample.units.outer[seen],
        )
        found.append(
            BySite(
                np.array(taus),
                [each[i][0].of(seen) for each in by_tau],
                seen,
                regression,
                np.ones(1),
                np.array(common),
                np.array([wide @ v @ wide for v in covariances]),
                np.array([each[i][1][seen] for each in by_tau]),
            )
        )
    return found


def between_sites(
    sample: Sample, terms: Terms, term: int, contrasts: Floats, taus: Sequence[float]
) -> list[BySite | None]:
    """For a treatment that is constant within sites: their levels, on it and on their traits."""
    fits, p, own_columns = _fits(sample, terms, taus), len(sample.x), list(terms.columns[term])
    absorbed = np.setdiff1d(terms.support(terms.everything), [*fits[0].columns, *own_columns])
    columns = np.r_[absorbed, own_columns].astype(np.int64)
    means = sample.env_means(sample.x[columns])
    centred = means - means.mean(axis=1, keepdims=True)
    free = inverse_roots((centred @ centred.T)[None])[0].any(axis=1)
    design = np.vstack([np.ones(sample.n_env), centred[free]]).T
    regression, seen = (
        MetaRegression(design, sample.env_weights, sample.units.outer),
        np.ones(sample.n_env, bool),
    )
    if not free[-len(own_columns) :].all() or regression.spare < 1:
        return [None] * len(contrasts)
    unit, own, roots = sample.x[sample.intercept, 0], [], []
    for found in fits:
        # A site's level is its quantile with the adjusters at their overall means.
        beta, covariance = found.scaled.coefficients(found.fit.beta), found.sandwich("local")
        middle = np.where(np.arange(p) == sample.intercept, 0, sample.x @ sample.mass)
        levels, traits = unit * beta[p:] + middle @ beta[:p], slice(1, -len(own_columns))
        levels -= design[:, traits] @ regression.loadings(np.eye(design.shape[1])[traits]) @ levels
        own.append(meta.SiteEstimates(levels, unit**2 * covariance.own + 1e-300, levels))
        roots.append(unit * covariance.root[p:])
    found_by_contrast = list[BySite | None]()
    for row in np.pad(contrasts, [(0, 0), (design.shape[1] - len(own_columns), 0)]):
        common = np.array([np.sum((regression.loadings(row) @ root) ** 2) for root in roots])
        supported = np.ones((len(taus), sample.n_env), bool)
        found_by_contrast.append(
            BySite(np.array(taus), own, seen, regression, row, common, 0 * common, supported)
        )
    return found_by_contrast
