"""One coefficient in each environment, as a meta-analysis needs it.

A quantile of a few skewed rows is far from normal, and strays further than its standard error
says. Its rank score does not: with the coefficient held at a common value and the others
refitted, the score's variance is known whatever the noise (Gutenbrunner, Jurečková, Koenker and
Portnoy, 1993). So each site has two estimates, its own fit and a one-step estimate from the
common value.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.regressors import DenseRegressors
from iqreg.core.rows import cell_sums
from iqreg.inference.between_variance import SiteDependence, SiteEstimates
from iqreg.inference.covariance import row_score_variances, squared_weight_moments
from iqreg.inference.site_fits import SiteFits

_LEAST_LEFT = 0.25  # of one site's variance, over all sites, for a design effect
_LEAST_BEYOND = 0.5  # rows expected on the rarer side of the quantile, among those that set a slope


def _influence_weights(sites: SiteFits, contrasts: Floats) -> Floats:
    """(contrasts, rows): a row's influence on its site's estimate, per unit of its score."""
    weights = np.empty((len(contrasts), len(sites.scores)))
    for e, rows, block in sites.scaled.blocks(sites.columns):
        weights[:, rows] = contrasts @ sites.influence[e] @ block
    return weights


def _effective_sizes(sites: SiteFits, contrast: Floats, influence: Floats) -> tuple[Floats, Bools]:
    """The effective number of rows behind each site's estimate, and whether its own fit serves."""
    sample, t = sites.scaled.sample, contrast / np.linalg.norm(contrast)
    squares = np.square(influence * sample.weights / (np.abs(influence).max() + 1e-300))
    sizes = sample.env_sums(squares) ** 2 / (sample.env_sums(squares**2) + 1e-300)
    sizes *= t @ sites.null_space @ t <= 1e-9
    enough = sizes * min(sites.tau, 1 - sites.tau) >= _LEAST_BEYOND
    enough &= t @ sites.not_reached @ t <= 1e-9
    return sizes, enough & (sample.sizes >= len(t) + 2)


def _restricted_scores(
    sites: SiteFits, contrast: Floats, influence: Floats, gaps: Floats
) -> tuple[Floats, Floats | float]:
    """The rank scores with each site's contrast moved back by its gap; and their variances."""
    scaled, sample, tau = sites.scaled, sites.scaled.sample, sites.tau
    steps = gaps / np.maximum(contrast @ sites.influence @ contrast, 1e-300)
    r = sites.residuals + sample.per_row(steps) * influence
    scores, ranks = scaled.response.scores(r, tau, sites.scores), np.zeros(sample.n_env)
    # Rotate each site's orthonormal columns so that the contrast is the first one's coefficient.
    rotations = np.linalg.svd((sites.bases @ contrast)[:, None])[2]
    nuisance = rotations[:, 1:] @ sites.bases
    for e in np.flatnonzero(gaps).tolist() if len(contrast) > 1 else ():
        rows = sample.rows(e)
        x = DenseRegressors(
            nuisance[e, nuisance[e].any(axis=1)] @ scaled.values(sites.columns, rows),
            sample.weights[rows],
        )
        noise = sites.pooled.noise_model(rows)
        solution, _ = scaled.response[rows].solve(x, r[rows], tau, "nothing", noise)
        scores[rows], ranks[e] = solution.scores, x.k
    variances = row_score_variances(scaled, scores, tau)
    if sample.intercept < 0 or contrast[0]:
        return scores, variances
    # A refitted intercept fixes how many rows lie below the fit.
    observed, assumed = (sample.env_sums(sample.weights * v) for v in (scores**2, variances))
    df_share = np.maximum(1 - ranks / sample.effective_sizes, 0.1)
    return scores, variances * sample.per_row(np.maximum(observed / assumed / df_share, 0.05))


def _design_effect(sites: SiteFits, influence: Floats) -> float:
    """One for all sites, since each alone has too few clusters. NaN if it is not estimable.

    A site's own fit takes up what its clusters differ by, and all of it if each has one arm and
    there is one cluster an arm. So the clusters' sums are set against what independent rows leave.
    """
    scaled, sample, cells = sites.scaled, sites.scaled.sample, sites.scaled.sample.units.cells
    assert cells is not None, "independent rows have no design effect"
    roots = inverse_roots(squared_weight_moments(scaled, sites.columns))
    weighted = influence * sample.weights
    sums = cell_sums(scaled.data, sites.columns, weighted, cells.of_row, len(cells.env))
    whitened = np.einsum("cij,cj->ci", roots[cells.env], sums)
    taken = np.bincount(cells.env, np.sum(whitened**2, axis=1))
    shares = np.maximum(1 - taken / (sample.env_sums(influence**2) + 1e-300), 0) * (taken > 0)
    if shares.sum() < _LEAST_LEFT:
        return np.nan
    parts = influence * sites.scores
    df_share = np.maximum(1 - len(sites.columns) / sample.sizes, 0.1)
    alone = float(shares @ (sample.env_sums(parts**2) / df_share))
    return max(float(sample.units.variances(parts).sum()) / alone, 0.1) if alone > 0 else 1.0


def _with_clusters(
    sites: SiteFits, estimates: SiteEstimates, influence: Floats, restricted: Floats
) -> SiteEstimates:
    """``restricted`` are the scores at the common value."""
    sample, units = sites.scaled.sample, sites.scaled.sample.units
    known = ~np.isnan(estimates.values)
    if units.cells is None or known.sum() < 2:
        return estimates
    if units.whole_environments:
        return estimates._replace(dependence=estimates.dependence._replace(clusters=units.outer))
    unit, df = np.nan_to_num(estimates.variances**-0.5), known.sum() - 1
    influence = influence * sample.weights * sample.per_row(unit)
    effect = _design_effect(sites, influence)
    total = units.variances(influence * sites.scores).sum()
    if np.isnan(effect):
        return estimates._replace(dependence=estimates.dependence._replace(estimable=False))
    estimates = estimates._replace(variances=effect * estimates.variances)
    if not units.crossed or not total:
        return estimates
    basis = unit[:, None] / np.linalg.norm(unit)
    apart, _ = units.quadratic_form(units.by_cell(influence * sites.scores)[:, None], basis)
    correlation = float(np.clip(1 - apart * known.sum() / (total * df), 0, 0.95))
    # The one-step estimates are scaled so that Cochran's Q has the mean that its own scores give.
    mean, variance = units.quadratic_form(units.by_cell(influence * restricted)[:, None], basis)
    centre = np.average(estimates.one_step[known], weights=unit[known] ** 2)
    stretch = np.sqrt(df * effect * (1 - correlation) / (mean + 1e-300))
    one_step = centre + (estimates.one_step - centre) * stretch
    df_ratio = min(2 * mean**2 / max(variance, 1e-300) / df, estimates.dependence.df_ratio)
    return estimates._replace(one_step=one_step, dependence=SiteDependence(correlation, df_ratio))


def _estimates(
    sites: SiteFits, contrast: Floats, influence: Floats, centre: float | None
) -> tuple[SiteEstimates, Bools]:
    """Without a ``centre`` it is the sites' median, and those too small for a fit are left out."""
    sample, values, tau = sites.scaled.sample, sites.beta @ contrast, sites.tau
    sizes, enough = _effective_sizes(sites, contrast, influence)
    squares, known = np.square(influence * sample.weights), enough if centre is None else sizes > 0
    if centre is None and known.any():
        weights = 1 / sample.env_sums(squares)[known]
        centre = float(weighted_quantile(values[known], weights, 0.5, "hazen"))
    gaps = np.where(known, values - (centre := centre or 0.0) + 1e-300, 0)
    scores, score_variances = _restricted_scores(sites, contrast, influence, gaps)
    one_step = centre + sample.env_sums(influence * sample.weights * scores)
    values = np.where(enough, values, one_step)
    arrays = np.where(known, [values, sample.env_sums(squares * score_variances), one_step], np.nan)
    # In a tail, a score from few rows has a long tail of its own.
    kurtosis = (1 / (tau * (1 - tau)) - 6) * np.sum(1 / sizes[known]) / max(known.sum(), 1)
    dependence = SiteDependence(df_ratio=2 / (2 + max(kurtosis, 0)))
    estimates = SiteEstimates(arrays[0], arrays[1], arrays[2], dependence)
    return _with_clusters(sites, estimates, influence, scores), enough


def contrast_estimates(
    sites: SiteFits, contrasts: Floats, centres: Iterable[float | None]
) -> list[tuple[SiteEstimates, Bools]]:
    """For contrasts of the solver's coefficients, and whether each site has a fit of its own.

    Given a centre, one that has not still counts, by its one-step estimate.
    """
    parts = zip(contrasts, _influence_weights(sites, contrasts), centres, strict=True)
    return [_estimates(sites, *part) for part in parts]


def site_estimates(sites: SiteFits, places: Sequence[int]) -> Iterator[SiteEstimates]:
    """For those of the fitted columns, in the data's units."""
    scaled, intercept = sites.scaled, sites.scaled.sample.intercept
    by_place = contrast_estimates(sites, sites.to_units()[list(places)], [None] * len(places))
    for place, (found, _) in zip(places, by_place, strict=True):
        shift = scaled.y_centre * scaled.data.factor[intercept] * (place == 0 and intercept >= 0)
        yield found._replace(values=found.values + shift, one_step=found.one_step + shift)
