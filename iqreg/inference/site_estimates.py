"""One coefficient in each environment, as a meta-analysis needs it.

A quantile of a few skewed rows is far from normal, and strays further than its standard error
says. Its rank score does not: with the coefficient held at a common value and the others
refitted, the score's variance is known whatever the noise (Gutenbrunner and Jureckova, 1992).
So each site has two estimates, its own fit and one Newton step from the common value.
"""

from collections.abc import Sequence

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import cell_sums
from iqreg.inference.covariance import row_variances, squared_weight_moments
from iqreg.inference.meta import SiteDependence, SiteEstimates
from iqreg.inference.one_site import solve_site
from iqreg.inference.site_fits import SiteFits

_LEAST_LEFT = 0.25  # of one site's variance, over all sites, for a design effect
_SUPPORT = 0.5  # rows expected on the rarer side of the quantile, among those that set a slope


def _pulls(sites: SiteFits, contrasts: Floats) -> Floats:
    """(contrasts, rows): how far a row's score moves its own site's estimate."""
    pulls = np.empty((len(contrasts), len(sites.scores)))
    for e, rows, block in sites.scaled.blocks(sites.columns):
        pulls[:, rows] = contrasts @ sites.influence[e] @ block
    return pulls


def _support(sites: SiteFits, contrast: Floats, pull: Floats) -> tuple[Floats, Bools]:
    """The rows, in effect, that set each site's estimate; and whether they do for a fit alone."""
    sample, t = sites.scaled.sample, contrast / np.linalg.norm(contrast)
    squares = np.square(pull * sample.weights / (np.abs(pull).max() + 1e-300))
    support = sample.env_sums(squares) ** 2 / (sample.env_sums(squares**2) + 1e-300)
    support *= t @ sites.null_space @ t <= 1e-9
    enough = support * min(sites.tau, 1 - sites.tau) >= _SUPPORT
    return support, enough & (sample.sizes >= len(t) + 2)


def _refitted(sites: SiteFits, e: int, z: Floats, r: Floats, scores: Floats) -> int:
    """Give a site's ``scores`` those of the regression of r on z, and return the rank of z."""
    scaled, rows = sites.scaled, sites.scaled.sample.rows(e)
    w, spans = scaled.sample.weights[rows], scaled.spans and scaled.spans.of(rows)
    gram = z * w @ z.T
    z = inverse_roots((gram + 1e-13 * np.trace(gram) * np.eye(len(z)))[None])[0] @ z
    z = z[z**2 @ w > 0.5]
    scores[:] = solve_site(z, r, w, sites.tau, spans).scores
    return len(z)


def _held_at(
    sites: SiteFits, contrast: Floats, pull: Floats, gaps: Floats
) -> tuple[Floats, Floats]:
    """The scores once each estimate is moved back by its gap; and their variances."""
    scaled, sample, tau = sites.scaled, sites.scaled.sample, sites.tau
    steps = gaps / np.maximum(contrast @ sites.influence @ contrast, 1e-300)
    r = sites.residuals + sample.per_row(steps) * pull
    scores = (
        scaled.spans.scores(r, tau)
        if scaled.spans
        else np.where(r == 0, sites.scores, tau - (r < 0))
    )
    others, ranks = np.linalg.svd(contrast[None])[2][1:], np.zeros(sample.n_env)
    for e in np.flatnonzero(gaps).tolist() if len(others) else ():
        rows = sample.rows(e)
        z = others @ scaled.values(sites.columns, rows)
        ranks[e] = _refitted(sites, e, z, r[rows], scores[rows])
    variances = row_variances(scaled, scores, tau)
    ratio = sample.env_sums(sample.weights * scores**2) / sample.env_sums(
        sample.weights * variances
    )
    ratio = np.maximum(ratio / np.maximum(1 - ranks / sample.effective_sizes, 0.1), 0.05)
    # Only a refitted level fixes how many rows lie below the fit.
    has_level = sample.intercept >= 0 and not contrast[0]
    return scores, variances * sample.per_row(ratio) if has_level else variances


def _design_effect(sites: SiteFits, pull: Floats) -> float:
    """One for all sites, since each alone has too few clusters. NaN if their fits leave no sign.

    A site's own fit takes up what its clusters differ by, and all of it if each has one arm and
    there is one cluster an arm. So the clusters' sums are set against what independent rows leave.
    """
    scaled, sample, cells = sites.scaled, sites.scaled.sample, sites.scaled.sample.units.cells
    assert cells is not None, "independent rows have no design effect"
    roots = inverse_roots(squared_weight_moments(scaled, sites.columns))
    sums = cell_sums(
        scaled.data, sites.columns, pull * sample.weights, cells.of_row, len(cells.env)
    )
    taken = np.bincount(
        cells.env, np.sum(np.einsum("cij,cj->ci", roots[cells.env], sums) ** 2, axis=1)
    )
    shares = np.maximum(1 - taken / (sample.env_sums(pull**2) + 1e-300), 0) * (taken > 0)
    if shares.sum() < _LEAST_LEFT:
        return np.nan
    moves, spare = pull * sites.scores, np.maximum(1 - len(sites.columns) / sample.sizes, 0.1)
    alone = float(shares @ (sample.env_sums(moves**2) / spare))
    return max(float(sample.units.variances(moves).sum()) / alone, 0.1) if alone > 0 else 1.0


def _with_clusters(
    sites: SiteFits, own: SiteEstimates, pull: Floats, held: Floats
) -> SiteEstimates:
    """``held`` are the scores at the common value."""
    sample, units, seen = sites.scaled.sample, sites.scaled.sample.units, ~np.isnan(own.values)
    if units.cells is None or seen.sum() < 2:
        return own
    if units.whole_environments:
        return own._replace(dependence=own.dependence._replace(outer=units.outer))
    unit, df = np.nan_to_num(own.variances**-0.5), seen.sum() - 1
    pull = pull * sample.weights * sample.per_row(unit)
    effect, total = _design_effect(sites, pull), units.variances(pull * sites.scores).sum()
    if np.isnan(effect):
        return own._replace(dependence=own.dependence._replace(estimable=False))
    own = own._replace(variances=effect * own.variances)
    if not units.crossed or not total:
        return own
    basis = unit[:, None] / np.linalg.norm(unit)
    apart, _ = units.quadratic_form(units.by_cell(pull * sites.scores)[:, None], basis)
    shared = float(np.clip(1 - apart * seen.sum() / (total * df), 0, 0.95))
    # The one-step estimates are scaled so that Cochran's Q has the mean that its own scores give.
    mean, variance = units.quadratic_form(units.by_cell(pull * held)[:, None], basis)
    centre = np.average(own.near[seen], weights=unit[seen] ** 2)
    near = centre + (own.near - centre) * np.sqrt(df * effect * (1 - shared) / (mean + 1e-300))
    freedom = min(2 * mean**2 / max(variance, 1e-300) / df, own.dependence.freedom)
    return own._replace(near=near, dependence=SiteDependence(shared, freedom))


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, cumulative, values[order]))


def _own(
    sites: SiteFits, contrast: Floats, pull: Floats, centre: float | None
) -> tuple[SiteEstimates, Bools]:
    """Without a ``centre`` it is the sites' median, and those too small for a fit are left out."""
    sample, values, tau = sites.scaled.sample, sites.beta @ contrast, sites.tau
    (support, enough), squares = _support(sites, contrast, pull), np.square(pull * sample.weights)
    seen = enough if centre is None else support > 0
    if centre is None:
        weights = 1 / sample.env_sums(squares)[seen]
        centre = _weighted_median(values[seen], weights) if seen.any() else 0.0
    scores, spreads = _held_at(sites, contrast, pull, np.where(seen, values - centre + 1e-300, 0))
    near = centre + sample.env_sums(pull * sample.weights * scores)
    figures = np.array([np.where(enough, values, near), sample.env_sums(squares * spreads), near])
    values, variances, near = np.where(seen, figures, np.nan)
    # In a tail, a score from few rows has a long tail of its own.
    kurtosis = (1 / (tau * (1 - tau)) - 6) * np.sum(1 / support[seen]) / max(seen.sum(), 1)
    own = SiteEstimates(values, variances, near, SiteDependence(freedom=2 / (2 + max(kurtosis, 0))))
    return _with_clusters(sites, own, pull, scores), enough


def contrast_estimates(
    sites: SiteFits, contrasts: Floats, centres: Floats
) -> list[tuple[SiteEstimates, Bools]]:
    """For combinations of the solver's coefficients, and whether each site has a fit of its own.

    One that has not still counts, by its step from the centre.
    """
    parts = zip(contrasts, _pulls(sites, contrasts), centres.tolist(), strict=True)
    return [_own(sites, *part) for part in parts]


def site_estimates(sites: SiteFits, places: Sequence[int]) -> list[SiteEstimates]:
    """For those of the fitted columns, in the data's units."""
    scaled, intercept, found = sites.scaled, sites.scaled.sample.intercept, []
    contrasts = sites.to_units[list(places)]
    for place, contrast, pull in zip(places, contrasts, _pulls(sites, contrasts), strict=True):
        own = _own(sites, contrast, pull, None)[0]
        shift = scaled.y_centre * scaled.data.factor[intercept] * (place == 0 and intercept >= 0)
        found.append(own._replace(values=own.values + shift, near=own.near + shift))
    return found
