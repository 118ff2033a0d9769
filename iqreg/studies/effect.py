"""A treatment's average effect over sites, from the sites' own estimates.

`quantile_effect` makes those estimates at quantiles, and `probability_effect` at thresholds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from iqreg._columns import independent_columns, r_factor
from iqreg._typing import Bools, Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference.across_quantiles import bridge_correlation
from iqreg.inference.between_variance import SiteEstimates, paule_mandel, reml_variance
from iqreg.inference.meta_regression import Estimate, MetaRegression

_UNIFORM = 0.5  # a site's weight falls once its treatment varies less than this share of the usual


@dataclass(frozen=True, eq=False)
class Trial:
    """A sample, and the term in it that is the treatment."""

    sample: Sample
    terms: Terms
    term: int
    points: Floats | None  # (levels, the term's columns), the reference first; None for a dose
    arms: Ints  # each row's level; for a dose, whether it is in the upper half
    by_site: bool  # whether the treatment is constant within sites

    @property
    def columns(self) -> list[int]:
        return list(self.terms.columns[self.term])

    @property
    def contrasts(self) -> Floats:
        """(contrasts, the term's columns): each level less the reference, or one unit."""
        return np.ones((1, 1)) if self.points is None else self.points[1:] - self.points[0]

    @property
    def span(self) -> float:
        """The units of treatment between its extremes."""
        return float(np.ptp(self.sample.x[self.columns[0]])) if self.points is None else 1.0

    @property
    def least_sites(self) -> int:
        """That must estimate a contrast."""
        return min(self.sample.n_env, 2)

    @property
    def conditional_df(self) -> float:
        """Of an error that takes the sites as given. Only one study's clusters can be few."""
        return self.sample.units.n_clusters - 1 if self.sample.n_env == 1 else 1e9

    def arm_sizes(self, contrast: int) -> Floats:
        """(2, sites): the rows in the reference arm, and in the contrast's other one."""
        return np.array([self.sample.env_sums(1.0 * (self.arms == a)) for a in (0, 1 + contrast)])

    def rows_per_arm(self, contrast: int) -> float:
        """In a typical site's smaller arm."""
        sizes = self.arm_sizes(contrast)
        rows = self.sample.sizes / 2 if self.points is None else sizes.min(axis=0)
        rows = self.sample.sizes.astype(float) if self.by_site else rows
        if not (weights := self.sample.env_weights * (rows >= 1)).any():
            return 1.0
        return float(weighted_quantile(rows, weights, 0.5, "inverted_cdf"))

    def with_dose(self, values: Floats) -> "Trial":
        """The trial of another dose, in which this treatment is an adjuster."""
        terms, p = self.terms, len(self.sample.x)
        terms = replace(
            terms,
            columns=(*terms.columns, (p,)),
            requires=(*terms.requires, frozenset()),
            n_added=0,
        )
        sample = replace(self.sample, x=np.vstack([self.sample.x, values]), partial=True)
        return replace(self, sample=sample, terms=terms, term=len(terms.columns) - 1)


@dataclass(frozen=True, eq=False)
class ContrastEstimates:
    """One contrast's estimates, by quantile or threshold, and by site. Vectors c combine those."""

    taus: Floats  # of a threshold, the share of rows that do not exceed it
    sites: list[SiteEstimates]  # by quantile, of the sites that are ``informative``
    informative: Bools
    regression: MetaRegression
    contrast: Floats  # of the regression's coefficients
    adjuster_variance: Floats  # by quantile, what the adjusters' slopes add
    least_variance: Floats  # by quantile, that of the fit with one effect for all sites
    has_own_fit: Bools  # (quantiles, informative sites)
    weights: Floats  # the same; they differ between quantiles only if the response is censored
    conditional_df: float = 1e9

    @property
    def one_study(self) -> bool:
        return len(self.informative) == 1

    def regression_at(self, c: Floats, design: Floats | None = None) -> MetaRegression:
        """A site weighs as at the quantile where it has the least information."""
        design = self.regression.design if design is None else design
        return replace(self.regression, design=design, weights=self.weights[c != 0].min(axis=0))

    @property
    def has_between_variance(self) -> bool:
        """Whether the variance of the effect between sites is estimable."""
        compared = len(self.contrast) == 1 and not self.one_study
        return compared and all(s.dependence.estimable for s in self.sites)

    def without_between_variance(self) -> "ContrastEstimates":
        dependence = [s.dependence._replace(estimable=False) for s in self.sites]
        sites = [s._replace(dependence=d) for s, d in zip(self.sites, dependence, strict=True)]
        return replace(self, sites=sites)

    def at(self, i: int, scale: float) -> "ContrastEstimates":
        """At the i-th quantile alone, with ``scale`` times the two further variances."""
        return replace(
            self,
            taus=self.taus[[i]],
            sites=[self.sites[i]],
            adjuster_variance=self.adjuster_variance[[i]] * scale,
            least_variance=self.least_variance[[i]] * scale,
            has_own_fit=self.has_own_fit[[i]],
            weights=self.weights[[i]],
        )

    def _variance(self, c: Floats, by_quantile: Floats) -> Floats:
        errors = (c * np.sqrt(by_quantile).T).T
        return np.asarray(np.einsum("i...,ij,j...", errors, bridge_correlation(self.taus), errors))

    def _combined(self, c: Floats) -> SiteEstimates:
        values, variances, one_step = np.array([each[:3] for each in self.sites]).transpose(1, 0, 2)
        dependence = self.sites[int(np.abs(c).argmax())].dependence
        return SiteEstimates(c @ values, self._variance(c, variances), c @ one_step, dependence)

    def _error(self, c: Floats, loadings: Floats, variance: float, share: float = 1.0) -> float:
        """With what the sites have in common added to that ``variance``."""
        sites = self._combined(c)
        variance += sites.dependence.correlation * float(loadings @ np.sqrt(sites.variances)) ** 2
        variance += share * float(self._variance(c, self.adjuster_variance))
        return float(np.sqrt(max(variance, share * float(self._variance(c, self.least_variance)))))

    def estimate(
        self, c: Floats, regression: MetaRegression | None = None, contrast: Floats | None = None
    ) -> Estimate:
        """By default the average effect; otherwise a contrast in another regression."""
        if self.one_study:
            return self.conditional(c)
        sites, fit = self._combined(c), regression or self.regression_at(c)
        contrast = self.contrast if contrast is None else contrast
        if fit.df_resid < 1:
            return Estimate()
        values = sites.at(reml_variance(sites) if len(self.contrast) == 1 else 0.0)
        if regression is not None:  # one step from the average misjudges a subgroup far from it
            values = sites.values + np.average(values - sites.values, weights=fit.weights)
        between = paule_mandel(fit.design, values, sites.within)
        both = [fit.estimate(contrast, v, sites.within, between) for v in (values, sites.values)]
        loadings, variance = fit.loadings(contrast), max(each.error for each in both) ** 2
        # The two further variances are those of the average, which another contrast holds in part.
        share = 1.0 if regression is None else float(loadings.sum()) ** 2
        return both[0]._replace(error=self._error(c, loadings, variance, share))

    def conditional(self, c: Floats) -> Estimate:
        """The average effect, with its error conditional on these sites."""
        loadings = self.regression_at(c).loadings(self.contrast)
        error = self._error(c, loadings, float(loadings**2 @ self._combined(c).within))
        value = self._combined(c).values[0] if self.one_study else self.estimate(c).value
        return Estimate(float(value), error, self.conditional_df)


def site_weights(sample: Sample, roots: Floats, contrast: Floats, informative: Bools) -> Floats:
    """The environments' weights, reduced where the treatment hardly varies or is censored.

    ``roots`` are the `inverse_roots` of each site's information.
    """
    roots = roots[informative]
    variances, omega = 1 / np.sum((roots @ contrast) ** 2, axis=1), sample.env_weights[informative]
    usual = weighted_quantile(variances, omega, 0.5, "inverted_cdf")
    return np.asarray(omega * np.minimum(variances / (_UNIFORM * usual), 1))


def explained_variance(covariance: Floats, contrast: Floats, others: list[int]) -> float:
    """The part of a contrast's variance that the errors of the other coefficients explain."""
    root = inverse_roots(covariance[np.ix_(others, others)][None])[0]
    return float(np.sum((root @ covariance[others] @ contrast) ** 2))


class SiteRegression(NamedTuple):
    """Of the sites' levels on what is constant within them, with the treatment's columns last."""

    fit: MetaRegression
    n_own: int  # the treatment's columns

    @classmethod
    def of(cls, trial: Trial, varying: Ints) -> "SiteRegression | None":
        """None if the treatment's effect is not estimable."""
        sample, own = trial.sample, trial.columns
        absorbed = np.setdiff1d(trial.terms.support(trial.terms.everything), [*varying, *own])
        means = sample.env_means(sample.x[np.r_[absorbed, own].astype(np.int64)])
        centred = means - means.mean(axis=1, keepdims=True)
        independent = independent_columns(r_factor(means, np.array([0, sample.n_env]))[0])
        design = np.vstack([np.ones(sample.n_env), centred[independent]]).T
        fit = MetaRegression(design, sample.env_weights, sample.units.outer)
        return cls(fit, len(own)) if independent[-len(own) :].all() and fit.df_resid >= 1 else None

    def row(self, contrast: Floats) -> Floats:
        """From a contrast of the treatment's columns to one of the regression's."""
        return np.pad(contrast, (self.fit.design.shape[1] - self.n_own, 0))

    def adjusted(self, levels: Floats) -> Floats:
        """The sites' levels with the other columns at their means."""
        design, covariates = self.fit.design, slice(1, -self.n_own)
        slopes = self.fit.loadings(np.eye(design.shape[1])[covariates]) @ levels
        gaps = design[:, covariates] - self.fit.weights @ design[:, covariates]
        return np.asarray(levels - gaps @ slopes)

    def estimates(
        self, taus: Floats, sites: list[SiteEstimates], row: Floats, adjuster_roots: list[Floats]
    ) -> ContrastEstimates:
        """``adjuster_roots`` are (sites, k) roots of the covariance that the adjusters add."""
        slopes = np.array([np.sum((self.fit.loadings(row) @ r) ** 2) for r in adjuster_roots])
        all_sites = np.ones((len(taus), len(self.fit.weights)), bool)
        weights = all_sites * self.fit.weights
        return ContrastEstimates(
            taus, sites, all_sites[0], self.fit, row, slopes, 0 * slopes, all_sites, weights
        )
