"""A treatment's effect at several quantiles: the weighted average of the sites' own effects.

The adjusters have common slopes, from the fit with an intercept per site. Each site then gets its
own intercept and effect. If the treatment is constant within sites, their intercepts are compared.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import not_estimable, null_space_of
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import second_moments
from iqreg.inference.across_quantiles import joint_covariance
from iqreg.inference.between_variance import SiteEstimates
from iqreg.inference.meta_regression import MetaRegression
from iqreg.inference.site_estimates import contrast_estimates
from iqreg.inference.site_fits import fit_sites
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.studies.effect import (
    ContrastEstimates,
    SiteRegression,
    Trial,
    explained_variance,
    site_weights,
)


def full_fits(trial: Trial, taus: Sequence[float]) -> list[Submodel]:
    """At each quantile, the fit of all terms with an intercept per site."""
    within, terms = replace(trial.sample, env_intercepts=True, partial=True), trial.terms
    scaled = Submodels(within, terms, taus[0]).scaled()
    return [Submodels(within, terms, tau, scaled).fit_full() for tau in taus]


def _information_roots(fit: Submodel, columns: Ints) -> Floats:
    """The `inverse_roots` of each site's Gram matrix, less the information that is censored."""
    mass = fit.sample.weights * fit.density().information
    return inverse_roots(second_moments(fit.scaled.data, columns, mass))


def _within_sites(trial: Trial, fits: Sequence[Submodel]) -> list[ContrastEstimates | None]:
    sample, terms, contrasts = trial.sample, trial.terms, trial.contrasts
    taus, own_columns = [f.tau for f in fits], trial.columns
    first, columns = fits[0], np.array([sample.intercept, *own_columns])
    slopes = first.slopes.tolist()
    null_space = null_space_of(first.scaled, terms.support(terms.everything))
    scale = first.scaled.y_scale * first.scaled.data.factor[own_columns]
    rows = np.pad(contrasts * scale, [(0, 0), (1, 0)])
    by_tau = [contrast_estimates(fit_sites(f, columns), rows, rows @ f.beta[columns]) for f in fits]
    covariances = [joint_covariance([f], slopes, f.sample.units) for f in fits]
    roots = [_information_roots(f, columns) for f in fits]
    others = [i for i, j in enumerate(slopes) if j not in own_columns]
    found = list[ContrastEstimates | None]()
    for i, row in enumerate(rows):
        informative = np.all([~np.isnan(each[i][0].values) for each in by_tau], axis=0)
        in_units = np.bincount(own_columns, contrasts[i], len(sample.x))[None].astype(float)
        clusters = sample.units.outer[informative]
        if len(set(clusters)) < trial.least_sites or not_estimable(in_units, null_space).any():
            found.append(None)
            continue
        wide = np.array([row[1 + own_columns.index(j)] if j in own_columns else 0 for j in slopes])
        adjuster_variance = [explained_variance(v, wide, others) for v in covariances]
        weights = np.array([site_weights(sample, each, row, informative) for each in roots])
        regression = MetaRegression(np.ones((len(clusters), 1)), weights[0], clusters)
        found.append(
            ContrastEstimates(
                np.array(taus),
                [each[i][0].of(informative) for each in by_tau],
                informative,
                regression,
                np.ones(1),
                np.array(adjuster_variance),
                np.array([wide @ v @ wide for v in covariances]),
                np.array([each[i][1][informative] for each in by_tau]),
                weights,
                trial.conditional_df,
            )
        )
    return found


def _between_sites(trial: Trial, fits: Sequence[Submodel]) -> list[ContrastEstimates | None]:
    """For a treatment that is constant within sites: a meta-regression of their intercepts."""
    sample, p = trial.sample, len(trial.sample.x)
    if (regression := SiteRegression.of(trial, fits[0].columns)) is None:
        return [None] * len(trial.contrasts)
    unit, sites, roots = sample.x[sample.intercept, 0], [], []
    for found in fits:
        # A site's intercept is its quantile with the adjusters at their overall means.
        beta, covariance = found.scaled.coefficients(found.beta), found.sandwich("local")
        middle = np.where(np.arange(p) == sample.intercept, 0, sample.x @ sample.mass)
        intercepts = regression.adjusted(unit * beta[p:] + middle @ beta[:p])
        sites.append(SiteEstimates(intercepts, unit**2 * covariance.own + 1e-300, intercepts))
        roots.append(unit * covariance.root[p:])
    taus = np.array([fit.tau for fit in fits])
    return [regression.estimates(taus, sites, regression.row(c), roots) for c in trial.contrasts]


def quantile_effects(trial: Trial, fits: Sequence[Submodel]) -> list[ContrastEstimates | None]:
    """By contrast, at the quantiles of these `full_fits`. None if too few sites estimate it."""
    return (_between_sites if trial.by_site else _within_sites)(trial, fits)


def least_quantile(rows_per_arm: float) -> float:
    """The level at which the lowest of so many rows is expected.

    Beyond it every site's estimate is that of its extreme row, and more sites keep that bias.
    """
    return 1 / (rows_per_arm + 1)
