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
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.regressors import DenseRegressors
from iqreg.core.sample import Sample
from iqreg.inference.between_variance import SiteDependence, SiteEstimates
from iqreg.inference.covariance import row_score_variances
from iqreg.inference.site_clusters import SiteScores, with_clusters
from iqreg.inference.site_fits import SiteFits

_LEAST_BEYOND = 0.5  # rows expected on the rarer side of the quantile, among those that set a slope


def _influence_weights(sites: SiteFits, contrasts: Floats) -> Floats:
    """(contrasts, rows): a row's influence on its site's estimate, per unit of its score."""
    weights = np.empty((len(contrasts), len(sites.scores)))
    for e, rows, block in sites.scaled.blocks(sites.columns):
        weights[:, rows] = contrasts @ sites.influence[e] @ block
    return weights


def effective_rows(sample: Sample, influence: Floats) -> Floats:
    """The effective number of rows behind each site's estimate."""
    squares = np.square(influence * sample.weights / (np.abs(influence).max() + 1e-300))
    return np.asarray(sample.env_sums(squares) ** 2 / (sample.env_sums(squares**2) + 1e-300))


def binomial_df_ratio(share: float, sizes: Floats) -> float:
    """For Cochran's Q: a count of rare rows has a long tail, which makes Q vary more."""
    kurtosis = (1 / (share * (1 - share)) - 6) * np.sum(1 / sizes) / max(len(sizes), 1)
    return float(2 / (2 + max(kurtosis, 0)))


def _effective_sizes(sites: SiteFits, contrast: Floats, influence: Floats) -> tuple[Floats, Bools]:
    """The `effective_rows`, and whether each site's own fit serves."""
    sample, t = sites.scaled.sample, contrast / np.linalg.norm(contrast)
    sizes = effective_rows(sample, influence) * (t @ sites.null_space @ t <= 1e-9)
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
    dependence = SiteDependence(df_ratio=binomial_df_ratio(tau, sizes[known]))
    estimates = SiteEstimates(arrays[0], arrays[1], arrays[2], dependence)
    own = SiteScores(sites.scaled, sites.columns, sites.scores)
    return with_clusters(own, estimates, influence, scores), enough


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
