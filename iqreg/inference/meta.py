"""Random-effects meta-analysis of one coefficient.

For independent and normal estimates, the steps are those of R's metafor with ``method="REML",
test="adhoc"``: the variance between sites by restricted maximum likelihood, its Q-profile
interval (Viechtbauer, 2007), and Knapp and Hartung's t interval for the mean, never narrower
than the usual one. The interval of the variance is widened, if need be, to hold its estimate.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, stdtrit

from iqreg._typing import Floats, Ints

_MOST_ROUNDS = 30


class Dependence(NamedTuple):
    """What the sites' estimates have in common."""

    shared: float = 0.0  # the share of their variance, as when the same people give them all
    freedom: float = 1.0  # the share of Cochran's degrees of freedom that is left
    outer: Ints | None = None  # the cluster that each site was drawn with


class Own(NamedTuple):
    """The sites' estimates and variances, with NaN where a site cannot tell."""

    values: Floats
    variances: Floats
    near: Floats  # each one's estimate by one step from the centre
    centre: float = 0.0
    dependence: Dependence = Dependence()

    @property
    def apart(self) -> Floats:
        """The variances that show in differences between sites."""
        return self.variances * (1 - self.dependence.shared)

    def at(self, between: float) -> Floats:
        """The estimates that suit that variance between sites: `near` at 0, `values` at large ones.

        Take a site's score as straight between the centre and its own fit. These are then the
        normal estimates that a prior of this variance would shrink to the same point.
        """
        own, near, v = self.values - self.centre, self.near - self.centre, self.apart
        agree = own * near > 0
        blend = own * near * (between + v) / np.where(agree, near * between + own * v, 1.0)
        return self.centre + np.where(agree, blend, near)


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


def _weigh(y: Floats, v: Floats, between: float) -> tuple[Floats, Floats]:
    w = 1 / (v + between)
    return w, y - w @ y / w.sum()


def _reml(y: Floats, v: Floats) -> float:
    from scipy.optimize import brentq

    def slope(between: float) -> float:
        w, r = _weigh(y, v, between)
        return float(w**2 @ r**2 - w.sum() + w @ w / w.sum())

    def deviance(between: float) -> float:
        w, r = _weigh(y, v, between)
        return float(w @ r**2 - np.log(w).sum() + np.log(w.sum()))

    # With very unequal sites the likelihood can have two peaks.
    grid = np.geomspace(1e-4 * v.min(), 4 * np.ptp(y) ** 2 + v.max(), 16)
    signs = [(t, slope(t) > 0) for t in (0.0, *grid)]
    peaks = [brentq(slope, a, b) for (a, up), (b, still) in pairwise(signs) if up and not still]
    return min([0.0, *peaks], key=deviance)


def _between(own: Own) -> float:
    """The least variance that its own estimates bear out."""
    between = 0.0
    for _ in range(_MOST_ROUNDS):
        between, before = _reml(own.at(between), own.apart), between
        if abs(between - before) <= 1e-6 * between:
            break
    return between


def _q(own: Own, between: float) -> float:
    w, r = _weigh(own.at(between), own.apart, between)
    return float(w @ r**2) * own.dependence.freedom


def _q_profile(own: Own, df: float, alpha: float) -> tuple[float, float]:
    """The least and the greatest variance that Cochran's Q accepts."""
    from scipy.optimize import brentq

    high, low = chdtri(df, [alpha / 2, 1 - alpha / 2])
    top = 2 * len(own.values) * np.ptp([own.values, own.near]) ** 2 / low + 1
    grid = np.r_[0.0, np.geomspace(1e-2 * own.apart.min(), top, 40)]
    q = np.array([_q(own, between) for between in grid])

    def where_q_is(value: float, i: int) -> float:
        return float(brentq(lambda t: _q(own, t) - value, grid[i], grid[i + 1]))

    lower = where_q_is(high, int(np.argmax(q <= high)) - 1) if q[0] > high else 0.0
    return lower, where_q_is(low, np.flatnonzero(q > low)[-1]) if q.max() > low else 0.0


def _error_of_mean(own: Own, between: float) -> tuple[float, float, int]:
    """The mean, its error, and the degrees of freedom."""
    y, (shared, _, outer) = own.at(between), own.dependence
    (w, r), df = _weigh(y, own.apart, between), len(y) - 1
    variance = (
        max(w @ r**2 / df, 1) / w.sum() + shared * (w @ np.sqrt(own.variances) / w.sum()) ** 2
    )
    if outer is not None and (n := outer.max() + 1) > 1:
        moves = np.bincount(outer, w * r) / (w.sum() - np.bincount(outer, w))
        variance, df = max(variance, moves @ moves * (n - 1) / n), n - 1
    return float(w @ y / w.sum()), float(np.sqrt(variance)), int(df)


def pool(own: Own, alpha: float) -> Pooled:
    """All NaN for fewer than two sites."""
    if (seen := ~np.isnan(own.values)).sum() < 2:
        return Pooled()
    centre, unit, dependence = own.centre, np.sqrt(np.median(own.apart[seen])), own.dependence
    if dependence.outer is not None:
        dependence = dependence._replace(
            outer=np.unique(dependence.outer[seen], return_inverse=True)[1]
        )
    values, near = (np.array([own.values, own.near])[:, seen] - centre) / unit
    own = Own(values, own.variances[seen] / unit**2, near, 0.0, dependence)
    between, freedom = _between(own), (len(values) - 1) * dependence.freedom
    least, most = _q_profile(own, freedom, alpha)
    mean, error, df = _error_of_mean(own, between)
    effect, sides = centre + unit * mean, stdtrit(df, 1 - alpha / 2) * np.array([-unit, unit])
    figures = [
        effect,
        unit * error,
        *(effect + sides * error),
        *(unit * np.sqrt([between, min(least, between), max(most, between)])),
        chdtrc(freedom, _q(own, 0.0)),
        *(effect + sides * np.sqrt(between + error**2)),
    ]
    return Pooled(*map(float, figures))


def shrink(own: Own, pooled: Pooled) -> tuple[Floats, Floats]:
    """Each site's best linear prediction and its error. A site with no estimate gets the mean."""
    between = pooled.between_sd**2
    trust = np.where(np.isnan(own.values), 0.0, between / (between + own.apart))
    values = pooled.effect + trust * np.nan_to_num(own.at(between) - pooled.effect)
    shared = np.nan_to_num(own.variances - own.apart) * (1 - (1 - trust) ** 2)
    return values, np.sqrt((1 - trust) * between + (1 - trust) ** 2 * pooled.std_err**2 + shared)
