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
from iqreg.inference.covariance import row_variances
from iqreg.inference.meta import Dependence, Own
from iqreg.inference.sites import Sites, solve_site

_SUPPORT = 0.5  # rows expected on the rarer side of the quantile, among those that set a slope
_PLENTY = 25  # such rows per coefficient, from which a first-order refit serves


def _pulls(sites: Sites, contrasts: Floats) -> Floats:
    """(contrasts, rows): how far a row's score moves its own site's estimate."""
    pulls = np.empty((len(contrasts), len(sites.scores)))
    for e, rows, block in sites.scaled.blocks(sites.columns):
        pulls[:, rows] = contrasts @ sites.influence[e] @ block
    return pulls


def _support(sites: Sites, contrast: Floats, pull: Floats) -> Floats:
    """The rows, in effect, that set each site's estimate; 0 if they cannot tell."""
    sample, t = sites.scaled.sample, contrast / np.linalg.norm(contrast)
    squares = np.square(pull * sample.weights / (np.abs(pull).max() + 1e-300))
    support = sample.env_sums(squares) ** 2 / (sample.env_sums(squares**2) + 1e-300)
    seen = (t @ sites.blind @ t <= 1e-9) & (support * min(sites.tau, 1 - sites.tau) >= _SUPPORT)
    return np.asarray(support * (seen & (sample.sizes >= len(t) + 2)))


def _held_at(sites: Sites, contrast: Floats, pull: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """The scores once each estimate is moved back by its gap; and their variances."""
    scaled, sample, tau, k = sites.scaled, sites.scaled.sample, sites.tau, len(contrast)
    steps = gaps / np.maximum(contrast @ sites.influence @ contrast, 1e-300)
    r = sites.residuals + sample.per_row(steps) * pull
    if scaled.spans:
        scores = scaled.spans.scores(r, tau)
    else:
        scores = np.where(r == 0, sites.scores, tau - (r < 0))
    others, ranks = np.linalg.svd(contrast[None])[2][1:], np.zeros(sample.n_env)
    small = (sample.sizes * min(tau, 1 - tau) < _PLENTY * k) & (gaps != 0) & (k > 1)
    for e in np.flatnonzero(small).tolist():
        rows = sample.rows(e)
        z = others @ scaled.values(sites.columns, np.arange(rows.start, rows.stop))
        gram = z * sample.weights[rows] @ z.T
        root = inverse_roots((gram + 1e-13 * np.trace(gram) * np.eye(k - 1))[None])[0]
        z = root @ z
        z = z[z**2 @ sample.weights[rows] > 0.5]
        scores[rows], ranks[e] = solve_site(scaled, e, z, r[rows], tau).scores, len(z)
    variances = row_variances(scaled, scores, tau)
    free = np.maximum(1 - ranks / sample.effective_sizes, 0.1)
    ratio = sample.env_sums(sample.weights * scores**2) / sample.env_sums(
        sample.weights * variances
    )
    return scores, variances * sample.per_row(np.where(small, np.maximum(ratio / free, 0.05), 1.0))


def _clustered(
    sites: Sites, pull: Floats, variances: Floats, seen: Bools
) -> tuple[float, Dependence]:
    """The sites' design effect, which one alone has too few clusters for; and what they share."""
    sample, units = sites.scaled.sample, sites.scaled.sample.units
    if units.cells is None or seen.sum() < 2:
        return 1.0, Dependence()
    if units.whole_environments:
        return 1.0, Dependence(outer=units.outer)
    unit = np.where(seen, variances, np.inf) ** -0.5
    moves = pull * sample.weights * sites.scores * sample.per_row(unit)
    counts, sizes = units.per_env, sample.sizes
    alone = (counts - 1) @ (sample.env_sums(moves**2) * sizes / np.maximum(sizes - 1, 1))
    together = units.variances(moves)
    effect = max(float(counts * (counts > 1) @ together / alone), 0.1) if alone > 0 else 1.0
    if not units.crossed or not together.any():
        return effect, Dependence()
    moves *= np.sqrt(seen.sum() / together.sum())
    mean, variance = units.quadratic_form(
        units.by_cell(moves)[:, None], unit[:, None] / np.linalg.norm(unit)
    )
    df = seen.sum() - 1
    shared = float(np.clip(1 - mean / df, 0, 0.95))
    return effect, Dependence(shared, min(2 * mean**2 / max(variance, 1e-300) / df, 1.0))


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, cumulative, values[order]))


def site_effects(sites: Sites, places: Sequence[int]) -> list[Own]:
    """For those of the fitted columns, in the data's units."""
    scaled, sample, found = sites.scaled, sites.scaled.sample, []
    contrasts = sites.to_units[list(places)]
    for place, contrast, pull in zip(places, contrasts, _pulls(sites, contrasts), strict=True):
        values, support = sites.beta @ contrast, _support(sites, contrast, pull)
        seen = support > 0
        if place == 0 and sample.intercept >= 0:
            values += scaled.y_centre * scaled.data.factor[sample.intercept]
        squares = np.square(pull * sample.weights)
        weights = 1 / sample.env_sums(squares)[seen]
        centre = _weighted_median(values[seen], weights) if seen.any() else 0.0
        gaps = np.where(seen, values - centre + 1e-300, 0)
        scores, spreads = _held_at(sites, contrast, pull, gaps)
        near = centre + sample.env_sums(pull * sample.weights * scores)
        variances = sample.env_sums(squares * spreads)
        effect, dependence = _clustered(sites, pull, variances, seen)
        if seen.any():  # in a tail, a score from few rows has a long tail of its own
            kurtosis = (1 / (sites.tau * (1 - sites.tau)) - 6) * np.mean(1 / support[seen])
            freedom = min(dependence.freedom, 2 / (2 + max(float(kurtosis), 0.0)))
            dependence = dependence._replace(freedom=freedom)
        values, variances, near = np.where(seen, [values, effect * variances, near], np.nan)
        found.append(Own(values, variances, near, dependence))
    return found
