"""A treatment's effect on the probability that the response exceeds a value.

Each site has its own risk in each arm, and those are averaged with fixed weights, so a site with
no events counts like any other. Adjustment is by standardisation: a row's indicator is replaced by
its residual from a logistic working model, plus the site's mean prediction under its arm. A linear
regression on the adjusters then removes what that model left. Randomisation makes the result
consistent whether or not either model is right (Tsiatis and others, 2008).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from iqreg._typing import Bools, Floats
from iqreg.core.aliasing import identified, not_estimable, null_space_of
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import second_moments
from iqreg.core.scaling import standardised
from iqreg.inference.between_variance import SiteDependence, SiteEstimates
from iqreg.inference.logistic import fit_logistic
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


class Exceedance(NamedTuple):
    """By row, for one threshold."""

    events: Floats  # 0 or 1, or a pseudo-value if the response is censored
    lost: Floats  # the share of information that censoring took

    @classmethod
    def of(cls, trial: Trial, value: float) -> "Exceedance":
        sample = trial.sample
        cells = sample.env * (trial.arms.max() + 1) + trial.arms
        return cls(*sample.response.exceedance(value, cells, trial.arms, sample.mass))

    @property
    def rows_on_rarer_side(self) -> int:
        """Of those that were observed."""
        seen = self.events[self.lost == 0]
        return int(min(np.sum(seen > 0.5), np.sum(seen < 0.5)))


class Risks(NamedTuple):
    """One contrast at one threshold. A dose has its average risk in both places."""

    reference: float
    treated: float
    log_ratio: ContrastEstimates | None  # by the delta method: its errors, but not its value


class ProbabilityEffects(NamedTuple):
    differences: ContrastEstimates
    risks: list[Risks]


@dataclass(frozen=True, eq=False)
class _Adjusted:
    """One threshold's indicators, with the adjusters taken out."""

    values: Floats
    variances: Floats  # of each row, under the working model
    residuals: Floats  # from a level per site and one effect for all
    covariance: Floats  # of that fit's slopes, in the solver's units
    information: Floats  # the share that censoring leaves each site
    share: float  # of the rows that do not exceed the threshold


class _Regression:
    """The columns of a trial, as they vary within sites."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.sample = trial, replace(trial.sample, env_intercepts=True, partial=True)
        self.scaled = standardised(self.sample)
        self.support = trial.terms.support(trial.terms.everything)
        self.slopes = identified(self.scaled, self.support)[1:]
        self.adjusters = np.flatnonzero(~np.isin(self.slopes, trial.columns)).tolist()
        x = self.scaled.values(self.slopes, slice(0, len(self.sample.y)))
        self.means = self.sample.env_means(x)
        self.x = x - self.sample.per_row(self.means.T).T
        self.whitening = inverse_roots((self.x * self.sample.mass @ self.x.T)[None])[0]

    def _centred(self, values: Floats) -> Floats:
        return np.asarray(values - self.sample.per_row(self.sample.env_means(values[None])[0]))

    def _standardised(self, events: Floats) -> tuple[Floats, Floats]:
        """The indicators after the logistic step, and each row's fitted probability."""
        sample, trial = self.sample, self.trial
        beta, sites = fit_logistic(sample, self.whitening @ self.x, np.clip(events, 0, 1))
        beta = beta @ self.whitening
        rest = beta[self.adjusters] @ self.x[self.adjusters]
        eta = sample.per_row(sites) + beta @ self.x
        if trial.by_site:
            return events, expit(eta)
        if trial.points is None:  # a dose keeps its own slope, and is adjusted at its mean
            at_mean = expit(sample.per_row(sites) + rest)
            return events - self._centred(at_mean), expit(eta)
        values, arms = events - expit(eta), trial.arms
        for rows in (arms == arm for arm in np.unique(arms)):
            count = np.maximum(sample.env_sums(1.0 * rows), 1)
            level = sample.per_row(sample.env_sums((eta - rest) * rows) / count)
            values += rows * sample.per_row(sample.env_means(expit(level + rest)[None])[0])
        return values, expit(eta)

    def adjust(self, exceedance: Exceedance) -> _Adjusted:
        sample, adjusters, units = self.sample, self.adjusters, self.sample.units
        values, fitted = self._standardised(exceedance.events)
        solver = self.whitening.T @ self.whitening @ (self.x * sample.mass)
        beta, n = solver @ values, len(values)
        residuals = self._centred(values) - beta @ self.x
        residuals *= np.sqrt(n / max(n - sample.n_env - len(beta), 1))
        influence = units.by_cluster(units.by_cell((solver * residuals).T))
        values = values - beta[adjusters] @ self.x[adjusters]
        if self.trial.by_site:
            values -= sample.per_row(beta @ self.mean_gaps)
        information = np.maximum(1 - sample.env_means(exceedance.lost[None])[0], 0.01)
        variances = np.maximum(fitted * (1 - fitted), 1e-9) / sample.per_row(information)
        share = float(np.clip(1 - sample.mean(exceedance.events), 0.5 / n, 1 - 0.5 / n))
        return _Adjusted(values, variances, residuals, influence.T @ influence, information, share)

    @cached_property
    def mean_gaps(self) -> Floats:
        """(slopes, sites): from the overall means to each site's."""
        return np.asarray(self.means - (self.means @ self.sample.env_weights)[:, None])


class _SiteRegressions:
    """Each site's least squares on an intercept and the treatment."""

    def __init__(self, pooled: _Regression) -> None:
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
        """The contrast that gives the risk at these values of the treatment's columns."""
        return np.r_[1.0, (point - self.centre) * self.factor]

    def informative(self, row: Floats) -> Bools:
        t = row / np.linalg.norm(row)
        return np.asarray(t @ self.null_space @ t <= 1e-9)

    def values(self, row: Floats, adjusted: _Adjusted) -> Floats:
        return self.sample.env_sums(row @ self.influence * self.sample.weights * adjusted.values)

    def estimates(self, row: Floats, adjusted: _Adjusted, informative: Bools) -> SiteEstimates:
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


def _log_ratio(reference: Floats, treated: Floats, risks: tuple[float, float]) -> Floats | None:
    """The gradient of the log ratio, from the contrasts that give the two risks."""
    return treated / risks[1] - reference / risks[0] if min(risks) > 0 else None


def _within_sites(
    sites: _SiteRegressions, adjusted: list[_Adjusted], contrast: int
) -> ProbabilityEffects | None:
    pooled, sample = sites.pooled, sites.sample
    trial, change = pooled.trial, pooled.trial.contrasts[contrast]
    row = np.r_[0.0, change * sites.factor]
    informative = sites.informative(row)
    in_units = np.bincount(trial.columns, change, len(sample.x))[None].astype(float)
    if not_estimable(in_units, null_space_of(pooled.scaled, pooled.support)).any():
        return None
    if len(set(clusters := sample.units.outer[informative])) < 2:
        return None
    wide = np.bincount(trial.columns, row[1:], len(sample.x))[pooled.slopes].astype(float)
    roots = [sites.roots * each.information[:, None, None] ** -0.5 for each in adjusted]
    weights = np.array([site_weights(sample, each, row, informative) for each in roots])
    differences = ContrastEstimates(
        np.array([each.share for each in adjusted]),
        [sites.estimates(row, each, informative) for each in adjusted],
        informative,
        MetaRegression(np.ones((len(clusters), 1)), weights[0], clusters),
        np.ones(1),
        np.array([explained_variance(a.covariance, wide, pooled.adjusters) for a in adjusted]),
        np.array([wide @ each.covariance @ wide for each in adjusted]),
        np.ones(weights.shape, bool),
        weights,
    )

    def risks(i: int) -> Risks:
        each, w = adjusted[i], weights[i] / weights[i].sum()
        if trial.points is None:
            mean = float(w @ sample.env_means(each.values[None])[0, informative])
            return Risks(mean, mean, None)
        arms = sites.at(trial.points[0]), sites.at(trial.points[1 + contrast])
        low, high = (float(w @ sites.values(arm, each)[informative]) for arm in arms)
        if (gradient := _log_ratio(*arms, (low, high))) is None:
            return Risks(low, high, None)
        own = sites.estimates(gradient, each, informative)
        scale = (w**2 @ own.variances) / (w**2 @ differences.sites[i].variances)
        return Risks(low, high, differences.one(i, own, scale))

    return ProbabilityEffects(differences, [risks(i) for i in range(len(adjusted))])


def _between_sites(
    pooled: _Regression, regression: SiteRegression, adjusted: list[_Adjusted], contrast: int
) -> ProbabilityEffects:
    """For a treatment that is constant within sites: a meta-regression of their risks."""
    trial, sample, fit = pooled.trial, pooled.sample, regression.fit
    sites, roots = [], []
    for each in adjusted:
        risks = regression.adjusted(sample.env_means(each.values[None])[0])
        variances = sample.env_sums(sample.weights**2 * each.variances)
        variances *= sample.units.design_effect(each.residuals)
        sites.append(SiteEstimates(risks, variances, risks))
        sizes, axes = np.linalg.eigh(each.covariance)
        roots.append(pooled.mean_gaps.T @ axes * np.sqrt(np.maximum(sizes, 0)))
    shares = np.array([each.share for each in adjusted])
    differences = regression.estimates(
        shares, sites, regression.row(trial.contrasts[contrast]), roots
    )
    mean, found = fit.weights @ fit.design, []
    treatment = sample.x[trial.columns] @ sample.mass
    points = [treatment] * 2 if trial.points is None else trial.points[[0, 1 + contrast]]
    reference, treated = (mean + regression.row(point - treatment) for point in points)
    for i, own in enumerate(sites):
        low, high = (float(fit.loadings(arm) @ own.values) for arm in (reference, treated))
        row = None if trial.points is None else _log_ratio(reference, treated, (low, high))
        ratio = None if row is None else regression.estimates(shares[[i]], [own], row, [roots[i]])
        found.append(Risks(low, high, ratio))
    return ProbabilityEffects(differences, found)


def probability_effects(
    trial: Trial, exceedances: list[Exceedance]
) -> list[ProbabilityEffects | None]:
    """By contrast. None if too few sites estimate it."""
    pooled, contrasts = _Regression(trial), range(len(trial.contrasts))
    adjusted = [pooled.adjust(each) for each in exceedances]
    if not trial.by_site:
        sites = _SiteRegressions(pooled)
        return [_within_sites(sites, adjusted, i) for i in contrasts]
    regression = SiteRegression.of(trial, np.r_[pooled.sample.intercept, pooled.slopes])
    return [regression and _between_sites(pooled, regression, adjusted, i) for i in contrasts]
