"""Random-effects meta-analysis of one coefficient.

For independent and normal estimates, the steps are those of R's metafor with ``method="REML",
test="adhoc"``: the REML variance between sites, its Q-profile interval, and Knapp and Hartung's
t interval for the mean, never narrower than the usual one. The interval of the variance is
widened, if need be, to hold its estimate.

Each site has its own fit and a one-step estimate (see `site_estimates`). The test of homogeneity
uses the latter. The error of the mean, and the upper limit of the variance, use whichever gives
more.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri, stdtrit

from iqreg._typing import Floats
from iqreg.inference.between_variance import (
    SiteEstimates,
    cochran_q,
    q_profile,
    reml_variance,
    variance_grid,
    weighted_residuals,
)


class RandomEffects(NamedTuple):
    effect: float = np.nan
    std_err: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    between_sd: float = np.nan
    between_sd_lower: float = np.nan
    between_sd_upper: float = np.nan
    pvalue: float = np.nan  # of Cochran's Q, against no variation
    new_site_lower: float = np.nan
    new_site_upper: float = np.nan


def _knapp_hartung(sites: SiteEstimates, between: float) -> tuple[float, float, int]:
    """The mean, its error, and the degrees of freedom. Clusters of sites enter by a jackknife."""
    y, (correlation, _, clusters, _) = sites.at(between), sites.dependence
    (w, r), df = weighted_residuals(y, sites.within, between), len(y) - 1
    own = weighted_residuals(sites.values, sites.within, between)[1]
    variance = np.max([w @ r**2, w @ own**2, df]) / df / w.sum()
    variance += correlation * (w @ np.sqrt(sites.variances) / w.sum()) ** 2
    if clusters is not None and (n := clusters.max() + 1) > 1:
        influence = np.bincount(clusters, w * r) / (w.sum() - np.bincount(clusters, w))
        variance, df = max(variance, influence @ influence * (n - 1) / n), n - 1
    return float(w @ y / w.sum()), float(np.sqrt(variance)), int(df)


def pool(sites: SiteEstimates, alpha: float, limits: bool = True) -> RandomEffects:
    """All NaN for fewer than two sites; all but the mean if the variation is not estimable.

    The ``limits`` of ``between_sd`` are most of the work, and NaN unless wanted.
    """
    if (known := ~np.isnan(sites.values)).sum() < 2:
        return RandomEffects()
    sites = sites.of(known)
    centre, unit = np.median(sites.values), np.sqrt(np.median(sites.within))
    values, one_step = (np.array([sites.values, sites.one_step]) - centre) / unit
    sites = SiteEstimates(values, sites.variances / unit**2, one_step, sites.dependence)
    between, ends = reml_variance(sites), [np.nan, np.nan]
    if limits:
        (least, most), other = (q_profile(s, alpha) for s in (sites, sites.without_one_step))
        ends = [min(least, between), max(most, other[1], between)]
    mean, error, df = _knapp_hartung(sites, between)
    effect, sides = centre + unit * mean, stdtrit(df, 1 - alpha / 2) * np.array([-unit, unit])
    fields = [
        effect,
        unit * error,
        *(effect + sides * error),
        *(unit * np.sqrt([between, *ends])),
        chdtrc(sites.df, cochran_q(sites, 0.0)),
        *(effect + sides * np.sqrt(between + error**2)),
    ]
    return RandomEffects(*map(float, fields if sites.dependence.estimable else fields[:4]))


def prediction_half_width(sites: SiteEstimates, half: float, alpha: float) -> float:
    """Of the prediction interval for a new site, given that of the mean's confidence interval.

    It is averaged over the confidence distribution of the variance between sites, after Nagashima,
    Noma and Furukawa (2019). With the estimate alone, few or small sites give too short a range.
    """
    from scipy.optimize import brentq

    quantiles = chdtri(sites.df, (np.arange(100) + 0.5) / 100)
    grid = variance_grid(sites, 2 * len(sites.values) / max(quantiles.min(), 1e-3))
    q = np.maximum(*(cochran_q(s, grid[:, None]) for s in (sites, sites.without_one_step)))
    between = np.interp(-quantiles, -np.maximum.accumulate(q[::-1])[::-1], grid)
    sd = np.sqrt(between + (half / ndtri(alpha / 2)) ** 2)
    return float(sd.max() * brentq(lambda t: 2 * ndtr(-t * sd.max() / sd).mean() - alpha, 0, 40))


def blup(sites: SiteEstimates, pooled: RandomEffects) -> tuple[Floats, Floats]:
    """Each site's best linear unbiased prediction and its error; the mean if it has no estimate."""
    between = pooled.between_sd**2
    shrinkage = np.where(np.isnan(sites.values), 1.0, sites.within / (between + sites.within))
    values = pooled.effect + (1 - shrinkage) * np.nan_to_num(sites.at(between) - pooled.effect)
    shared = np.nan_to_num(sites.variances - sites.within) * (1 - shrinkage**2)
    return values, np.sqrt(shrinkage * between + shrinkage**2 * pooled.std_err**2 + shared)
