"""Random-effects meta-analysis of one coefficient.

The steps are those of R's metafor with ``method="REML", test="adhoc"``: the variance between
sites by restricted maximum likelihood, its Q-profile interval (Viechtbauer, 2007), and Knapp
and Hartung's t interval for the mean, never narrower than the usual one.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, stdtrit

from iqreg._typing import Floats


class Pooled(NamedTuple):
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


def pool(estimates: Floats, variances: Floats, alpha: float) -> Pooled:
    """All NaN for fewer than two sites."""
    from scipy.optimize import brentq

    if (df := len(estimates) - 1) < 1:
        return Pooled()
    centre, unit = np.median(estimates), np.sqrt(np.median(variances))
    y, v = (estimates - centre) / unit, variances / unit**2

    def weigh(between: float) -> tuple[Floats, Floats]:
        w = 1 / (v + between)
        return w, y - w @ y / w.sum()

    def q(between: float) -> float:
        w, r = weigh(between)
        return float(w @ r**2)

    def slope(between: float) -> float:
        w, r = weigh(between)
        return float(w**2 @ r**2 - w.sum() + w @ w / w.sum())

    def deviance(between: float) -> float:
        w, r = weigh(between)
        return float(w @ r**2 - np.log(w).sum() + np.log(w.sum()))

    def where_q_is(value: float) -> float:
        top = 2 * (df + 1) * np.var(y) / value
        return brentq(lambda t: q(t) - value, 0, top) if q(0) > value else 0.0

    # With very unequal sites the likelihood can have two peaks.
    grid = np.geomspace(1e-4 * v.min(), 4 * np.ptp(y) ** 2 + v.max(), 16)
    signs = [(t, slope(t) > 0) for t in (0.0, *grid)]
    peaks = [brentq(slope, a, b) for (a, up), (b, still) in pairwise(signs) if up and not still]
    between = min([0.0, *peaks], key=deviance)
    w = weigh(between)[0]
    mean, error, t = (
        w @ y / w.sum(),
        np.sqrt(max(q(between) / df, 1) / w.sum()),
        stdtrit(df, 1 - alpha / 2),
    )
    ends, sides = [where_q_is(chdtri(df, p)) for p in (alpha / 2, 1 - alpha / 2)], np.array([-t, t])
    effect = centre + unit * mean
    return Pooled(
        *np.array(
            [
                effect,
                unit * error,
                *(effect + unit * sides * error),
                *(unit * np.sqrt([between, *ends])),
                chdtrc(df, q(0)),
                *(effect + unit * sides * np.sqrt(between + error**2)),
            ]
        ).tolist()
    )


def shrink(estimates: Floats, variances: Floats, pooled: Pooled) -> tuple[Floats, Floats]:
    """Each site's best linear prediction and its error. A site with no estimate gets the mean."""
    between = pooled.between_sd**2
    own = np.where(np.isnan(estimates), 0.0, between / (between + variances))
    values = pooled.effect + own * np.nan_to_num(estimates - pooled.effect)
    return values, np.sqrt((1 - own) * between + (1 - own) ** 2 * pooled.std_err**2)
