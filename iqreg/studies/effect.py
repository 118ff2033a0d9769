"""A treatment's effect at several quantiles: the weighted average of the sites' own effects.

The adjusters have common slopes, from the fit with an intercept per site. Each site then gets its
own intercept and effect. If the treatment is constant within sites, their intercepts are compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iqreg._columns import independent_columns, r_factor
from iqreg._typing import Bools, Floats, Ints
from iqreg.core.aliasing import not_estimable, null_space_of
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.rows import second_moments
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference.across_quantiles import bridge_correlation, joint_covariance
from iqreg.inference.between_variance import SiteEstimates, paule_mandel, reml_variance
from iqreg.inference.meta_regression import Estimate, MetaRegression
from iqreg.inference.site_estimates import contrast_estimates
from iqreg.inference.site_fits import fit_sites
from iqreg.inference.submodels import Submodel, Submodels

_UNIFORM = 0.5  # a site's weight falls once its treatment varies less than this share of the usual


@dataclass(frozen=True, eq=False)
class ContrastEstimates:
    """One contrast's estimates, by quantile and site. Vectors c combine the quantiles."""

    taus: Floats
    sites: list[SiteEstimates]  # by quantile, of the sites that are ``informative``
    informative: Bools
    regression: MetaRegression
    contrast: Floats  # of the regression's coefficients
    adjuster_variance: Floats  # by quantile, what the adjusters' slopes add
    least_variance: Floats  # by quantile, that of the fit with one effect for all sites
    has_own_fit: Bools  # (quantiles, informative sites)
    weights: Floats  # the same; they differ between quantiles only if the response is censored

    def regression_at(self, c: Floats, design: Floats | None = None) -> MetaRegression:
        """A site weighs as at the quantile where it has the least information."""
        design = self.regression.design if design is None else design
        return replace(self.regression, design=design, weights=self.weights[c != 0].min(axis=0))

    @property
    def has_between_variance(self) -> bool:
        """Whether the variance of the effect between sites is estimable."""
        return len(self.contrast) == 1 and self.sites[0].dependence.estimable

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
        sites, fit = self._combined(c), regression or self.regression_at(c)
        contrast = self.contrast if contrast is None else contrast
        if fit.df_resid < 1:
            return Estimate()
        values = sites.at(reml_variance(sites) if len(self.contrast) == 1 else 0.0)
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
        return Estimate(self.estimate(c).value, error, 1e9)


def full_fits(sample: Sample, terms: Terms, taus: Sequence[float]) -> list[Submodel]:
    """At each quantile, the fit of all terms with an intercept per site."""
    within = replace(sample, env_intercepts=True, partial=True)
    scaled = Submodels(within, terms, taus[0]).scaled()
    return [Submodels(within, terms, tau, scaled).fit_full() for tau in taus]


def _information_roots(fit: Submodel, columns: Ints) -> Floats:
    """The `inverse_roots` of each site's Gram matrix, less the information that is censored."""
    mass = fit.sample.weights * fit.density().information
    return inverse_roots(second_moments(fit.scaled.data, columns, mass))


def _weights(sample: Sample, roots: Floats, contrast: Floats, informative: Bools) -> Floats:
    """The environments' weights, reduced where the treatment hardly varies or is censored."""
    roots = roots[informative]
    variances, omega = 1 / np.sum((roots @ contrast) ** 2, axis=1), sample.env_weights[informative]
    usual = weighted_quantile(variances, omega, 0.5, "inverted_cdf")
    return np.asarray(omega * np.minimum(variances / (_UNIFORM * usual), 1))


def within_sites(
    sample: Sample, terms: Terms, term: int, contrasts: Floats, fits: Sequence[Submodel]
) -> list[ContrastEstimates | None]:
    """``contrasts`` are rows over the term's columns. None if under two sites estimate one."""
    taus, own_columns = [f.tau for f in fits], list(terms.columns[term])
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
        if len(set(clusters)) < 2 or not_estimable(in_units, null_space).any():
            found.append(None)
            continue
        wide = np.array([row[1 + own_columns.index(j)] if j in own_columns else 0 for j in slopes])
        adjuster_variance = [
            np.sum((inverse_roots(v[np.ix_(others, others)][None])[0] @ v[others] @ wide) ** 2)
            for v in covariances
        ]
        weights = np.array([_weights(sample, each, row, informative) for each in roots])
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
            )
        )
    return found


def between_sites(
    sample: Sample, terms: Terms, term: int, contrasts: Floats, fits: Sequence[Submodel]
) -> list[ContrastEstimates | None]:
    """For a treatment that is constant within sites: a meta-regression of their intercepts."""
    taus, p, own_columns = [f.tau for f in fits], len(sample.x), list(terms.columns[term])
    absorbed = np.setdiff1d(terms.support(terms.everything), [*fits[0].columns, *own_columns])
    columns = np.r_[absorbed, own_columns].astype(np.int64)
    means = sample.env_means(sample.x[columns])
    centred = means - means.mean(axis=1, keepdims=True)
    independent = independent_columns(r_factor(means, np.array([0, sample.n_env]))[0])
    design = np.vstack([np.ones(sample.n_env), centred[independent]]).T
    regression = MetaRegression(design, sample.env_weights, sample.units.outer)
    axes, covariates = np.eye(design.shape[1]), slice(1, -len(own_columns))
    if not independent[-len(own_columns) :].all() or regression.df_resid < 1:
        return [None] * len(contrasts)
    unit, sites, roots = sample.x[sample.intercept, 0], [], []
    for found in fits:
        # A site's intercept is its quantile with the adjusters at their overall means.
        beta, covariance = found.scaled.coefficients(found.beta), found.sandwich("local")
        middle = np.where(np.arange(p) == sample.intercept, 0, sample.x @ sample.mass)
        intercepts = unit * beta[p:] + middle @ beta[:p]
        intercepts -= design[:, covariates] @ regression.loadings(axes[covariates]) @ intercepts
        sites.append(SiteEstimates(intercepts, unit**2 * covariance.own + 1e-300, intercepts))
        roots.append(unit * covariance.root[p:])

    def estimates(row: Floats) -> ContrastEstimates:
        slopes = np.sum((regression.loadings(row) @ np.array(roots)) ** 2, axis=1)
        all_sites = np.ones((len(taus), sample.n_env), bool)
        return ContrastEstimates(
            np.array(taus),
            sites,
            all_sites[0],
            regression,
            row,
            slopes,
            0 * slopes,
            all_sites,
            all_sites * sample.env_weights,
        )

    return [estimates(row) for row in contrasts @ axes[-len(own_columns) :]]
