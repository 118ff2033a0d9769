"""A treatment's effect on the mean of one value per row, by least squares in each site.

The adjusters have common slopes, from the regression with an intercept per site.
"""

from dataclasses import dataclass, replace

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.aliasing import identified, not_estimable, null_space_of
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import second_moments
from iqreg.core.scaling import standardised
from iqreg.inference.between_variance import SiteDependence, SiteEstimates
from iqreg.inference.meta_regression import MetaRegression
from iqreg.inference.site_clusters import SiteScores, with_clusters
from iqreg.inference.site_estimates import binomial_df_ratio, effective_rows
from iqreg.inference.site_fits import null_projection
from iqreg.studies.effect import (
    ContrastEstimates,
    SiteRegression,
    Trial,
    explained_variance,
    site_weights,
)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The rows' values, with the adjusters taken out."""

    values: Floats
    residuals: Floats  # from a level per site and one effect for all
    covariance: Floats  # of that fit's slopes, in the solver's units
    variances: Floats  # of each row, under a working model
    information: Floats  # the share that censoring leaves each site
    share: float = 0.5  # of an indicator, the share of zeros


class PooledRegression:
    """On the columns of a trial, as they vary within sites."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.sample = trial, replace(trial.sample, env_intercepts=True, partial=True)
        self.scaled = standardised(self.sample)
        self.support = trial.terms.support(trial.terms.everything)
        self.slopes = identified(self.scaled, self.support)[1:]
        self.adjusters = np.flatnonzero(~np.isin(self.slopes, trial.columns)).tolist()
        x = self.scaled.values(self.slopes, slice(0, len(self.sample.y)))
        means = self.sample.env_means(x)
        self.x = x - self.sample.per_row(means.T).T
        self.mean_gaps = means - (means @ self.sample.env_weights)[:, None]
        self.whitening = inverse_roots((self.x * self.sample.mass @ self.x.T)[None])[0]

    def site_means(self, values: Floats) -> Floats:
        return self.sample.env_sums(self.sample.weights * values)

    def centred(self, values: Floats) -> Floats:
        return np.asarray(values - self.sample.per_row(self.site_means(values)))

    def adjust(self, values: Floats) -> Adjusted:
        sample, adjusters, units, n = self.sample, self.adjusters, self.sample.units, len(values)
        solver = self.whitening.T @ self.whitening @ (self.x * sample.mass)
        beta = solver @ self.centred(values)
        residuals = self.centred(values) - beta @ self.x
        residuals *= np.sqrt(n / max(n - sample.n_env - len(beta), 1))
        influence = units.by_cluster(units.by_cell((solver * residuals).T))
        values = values - beta[adjusters] @ self.x[adjusters]
        if self.trial.by_site:
            values -= sample.per_row(beta @ self.mean_gaps)
        variances = np.full(n, sample.mean(residuals**2) + 1e-24 * sample.mean(values**2))
        covariance = influence.T @ influence
        return Adjusted(values, residuals, covariance, variances, np.ones(sample.n_env))

    def between_sites(self, adjusted: list[Adjusted], contrast: Floats) -> ContrastEstimates | None:
        """For a treatment that is constant within sites; ``contrast`` is over its columns."""
        sample, sites, roots = self.sample, [], []
        regression = SiteRegression.of(self.trial, np.r_[sample.intercept, self.slopes])
        if regression is None:
            return None
        for each in adjusted:
            means = regression.adjusted(self.site_means(each.values))
            variances = sample.env_sums(sample.weights**2 * each.variances)
            variances *= sample.units.design_effect(each.residuals)
            sites.append(SiteEstimates(means, variances, means))
            sizes, axes = np.linalg.eigh(each.covariance)
            roots.append(self.mean_gaps.T @ axes * np.sqrt(np.maximum(sizes, 0)))
        shares = np.array([each.share for each in adjusted])
        return regression.estimates(shares, sites, regression.row(contrast), roots)


class SiteRegressions:
    """Each site's least squares on an intercept and the treatment."""

    def __init__(self, pooled: PooledRegression) -> None:
        self.pooled, self.sample, data = pooled, pooled.sample, pooled.scaled.data
        self.columns = np.array([self.sample.intercept, *pooled.trial.columns])
        self.centre, self.factor = data.centre[self.columns[1:]], data.factor[self.columns[1:]]
        gram = second_moments(data, self.columns, self.sample.weights)
        self.roots = inverse_roots(gram)
        self.null_space = null_projection(gram, self.roots)
        self.z = pooled.scaled.values(self.columns, slice(0, len(self.sample.y)))
        # (columns, rows): each row's influence on its site's coefficients, per unit of weight
        self.influence = np.empty(self.z.shape)
        for e, rows in enumerate(map(self.sample.rows, range(self.sample.n_env))):
            self.influence[:, rows] = self.roots[e].T @ self.roots[e] @ self.z[:, rows]
        self.leverage = self.sample.weights * np.sum(self.influence * self.z, axis=0)

    def at(self, point: Floats) -> Floats:
        """The contrast that gives the mean at these values of the treatment's columns."""
        return np.r_[1.0, (point - self.centre) * self.factor]

    def values(self, row: Floats, adjusted: Adjusted) -> Floats:
        return self.pooled.site_means(row @ self.influence * adjusted.values)

    def estimates(self, row: Floats, adjusted: Adjusted, informative: Bools) -> SiteEstimates:
        """The variances follow the working model, since a site's own are 0 without events.

        They are raised in common until they match the sites' unbiased ones (HC2).
        """
        sample, influence = self.sample, row @ self.influence * self.sample.per_row(informative)
        beta = sample.env_means(self.influence * adjusted.values)
        residuals = adjusted.values - np.sum(sample.per_row(beta.T).T * self.z, axis=0)
        squares, free = (influence * sample.mass) ** 2, self.leverage < 1 - 1e-6
        own = (squares * residuals**2)[free] @ (1 / (1 - self.leverage[free]))
        scale = max(own / (squares[free] @ adjusted.variances[free] + 1e-300), 1.0)
        variances = scale * sample.env_sums((influence * sample.weights) ** 2 * adjusted.variances)
        sizes = effective_rows(sample, influence)[informative]
        dependence = SiteDependence(df_ratio=binomial_df_ratio(adjusted.share, sizes))
        values, variances = np.where(informative, [self.values(row, adjusted), variances], np.nan)
        found = with_clusters(
            SiteScores(self.pooled.scaled, self.columns, residuals),
            SiteEstimates(values, variances, values, dependence),
            influence,
            adjusted.residuals,
        )
        return found.without_one_step.of(informative)

    def within_sites(self, adjusted: list[Adjusted], contrast: Floats) -> ContrastEstimates | None:
        """``contrast`` is over the treatment's columns. None if too few sites estimate it."""
        pooled, sample, row = self.pooled, self.sample, np.r_[0.0, contrast * self.factor]
        informative = row @ self.null_space @ row <= 1e-9 * (row @ row)
        clusters = sample.units.outer[informative]
        in_units, wide = np.zeros((2, len(sample.x)))
        in_units[self.columns[1:]], wide[self.columns[1:]] = contrast, row[1:]
        aliased = not_estimable(in_units[None], null_space_of(pooled.scaled, pooled.support))
        if len(set(clusters)) < pooled.trial.least_sites or aliased.any():
            return None
        wide = wide[pooled.slopes]
        roots = [self.roots * each.information[:, None, None] ** -0.5 for each in adjusted]
        weights = np.array([site_weights(sample, each, row, informative) for each in roots])
        return ContrastEstimates(
            np.array([each.share for each in adjusted]),
            [self.estimates(row, each, informative) for each in adjusted],
            informative,
            MetaRegression(np.ones((len(clusters), 1)), weights[0], clusters),
            np.ones(1),
            np.array([explained_variance(a.covariance, wide, pooled.adjusters) for a in adjusted]),
            np.array([wide @ each.covariance @ wide for each in adjusted]),
            np.ones(weights.shape, bool),
            weights,
            pooled.trial.conditional_df,
        )


def mean_effect(trial: Trial, contrast: int) -> ContrastEstimates | None:
    """On the response itself. It is the effect on the median of one or two rows an arm."""
    pooled = PooledRegression(trial)
    study = pooled.between_sites if trial.by_site else SiteRegressions(pooled).within_sites
    found = study([pooled.adjust(trial.sample.y)], trial.contrasts[contrast])
    return found and replace(found.without_between_variance(), has_own_fit=~found.has_own_fit)
