"""What clusters of rows do to the variances of the sites' estimates, and to their dependence."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import cell_sums
from iqreg.core.scaling import Scaled
from iqreg.inference.between_variance import SiteDependence, SiteEstimates
from iqreg.inference.covariance import squared_weight_moments

_LEAST_LEFT = 0.25  # of one site's variance, over all sites, for a design effect


class SiteScores(NamedTuple):
    """Of each site's own regression on these columns."""

    scaled: Scaled
    columns: Ints
    scores: Floats


def _design_effect(sites: SiteScores, influence: Floats) -> float:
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


def with_clusters(
    sites: SiteScores, estimates: SiteEstimates, influence: Floats, restricted: Floats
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
