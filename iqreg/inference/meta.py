"""Random-effects meta-analysis of one coefficient.

For independent and normal estimates, the steps are those of R's metafor with ``method="REML",
test="adhoc"``: the variance between sites by restricted maximum likelihood, its Q-profile
interval (Viechtbauer, 2007), and Knapp and Hartung's t interval for the mean, never narrower
than the usual one. The interval of the variance is widened, if need be, to hold its estimate.

Small sites have two estimates each (see `site_estimates`). The test of no variation uses the
steady one. The error of the mean, and the upper limit of the variance, use whichever gives more.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri, stdtrit

from iqreg._typing import Bools, Floats, Ints


class SiteDependence(NamedTuple):
    """What the sites' estimates have in common."""

    shared: float = 0.0  # the share of their variance, as when the same people give them all
    freedom: float = 1.0  # Cochran's Q times this is chi-squared, on as much fewer degrees
    outer: Ints | None = None  # the cluster that each site was drawn with
    estimable: bool = (
        True  # False if variation between sites cannot be told from that between clusters
    )


class SiteEstimates(NamedTuple):
    """The sites' estimates and variances, with NaN where a site cannot tell."""

    values: Floats
    variances: Floats
    near: Floats  # each one's estimate by one step from a common value
    dependence: SiteDependence = SiteDependence()

    @property
    def apart(self) -> Floats:
        """The variances that show in differences between sites."""
        return self.variances * (1 - self.dependence.shared)

    def at(self, between: Any) -> Floats:
        """The estimates that suit that variance between sites: `near` at 0, `values` at large ones.

        One step falls short of a site that lies far away, and its own fit strays if it lies near.
        """
        return np.asarray(self.near + (self.values - self.near) * between / (between + self.apart))

    def of(self, sites: Bools) -> "SiteEstimates":
        outer = self.dependence.outer
        if outer is not None:
            outer = np.unique(outer[sites], return_inverse=True)[1]
        dependence = self.dependence._replace(outer=outer)
        return SiteEstimates(
            self.values[sites], self.variances[sites], self.near[sites], dependence
        )

    @property
    def plain(self) -> "SiteEstimates":
        """With the own fits at every variance."""
        return self._replace(near=self.values)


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


def _weigh(y: Floats, v: Floats, between: Any) -> tuple[Floats, Floats]:
    """The weights and residuals at one variance, or at a column of them."""
    w = 1 / (v + between)
    return w, y - np.sum(w * y, axis=-1, keepdims=True) / w.sum(axis=-1, keepdims=True)


def _grid(own: SiteEstimates, reach: float) -> Floats:
    top = reach * np.ptp([own.values, own.near]) ** 2 + own.apart.max()
    return np.r_[0.0, np.geomspace(1e-4 * own.apart.min(), top, 60)]


def between_variance(own: SiteEstimates) -> float:
    """By restricted maximum likelihood. No site may be NaN."""
    from scipy.optimize import brentq

    def slope(between: Any) -> Any:
        w, r = _weigh(own.at(between), own.apart, between)
        return np.sum((w * r) ** 2 - w + w**2 / w.sum(axis=-1, keepdims=True), axis=-1)

    def deviance(between: float) -> float:
        w, r = _weigh(own.at(peaks[0]), own.apart, between)
        return float(w @ r**2 - np.log(w).sum() + np.log(w.sum()))

    # With very unequal sites the likelihood can have two peaks.
    rises = slope((grid := _grid(own, 4))[:, None]) > 0
    peaks = [0.0] * (not rises[0])
    peaks += [
        brentq(slope, *grid[i : i + 2], xtol=1e-9 * grid[i + 1])
        for i in np.flatnonzero(rises[:-1] & ~rises[1:])
    ]
    return float(min(peaks, key=deviance))


def _q(own: SiteEstimates, between: Any) -> Any:
    w, r = _weigh(own.at(between), own.apart, between)
    return np.sum(w * r**2, axis=-1) * own.dependence.freedom


def _q_profile(own: SiteEstimates, df: float, alpha: float) -> tuple[float, float]:
    """The least and the greatest variance that Cochran's Q accepts."""
    from scipy.optimize import brentq

    high, low = chdtri(df, [alpha / 2, 1 - alpha / 2])
    q = _q(own, (grid := _grid(own, 2 * len(own.values) / low))[:, None])

    def where_q_is(value: float, i: int) -> float:
        return float(brentq(lambda t: _q(own, t) - value, grid[i], grid[i + 1]))

    lower = where_q_is(high, int(np.argmax(q <= high)) - 1) if q[0] > high else 0.0
    return lower, where_q_is(low, np.flatnonzero(q > low)[-1]) if q.max() > low else 0.0


def _error_of_mean(own: SiteEstimates, between: float) -> tuple[float, float, int]:
    """The mean, its error, and the degrees of freedom."""
    y, (shared, _, outer, _) = own.at(between), own.dependence
    (w, r), df = _weigh(y, own.apart, between), len(y) - 1
    scatter = np.max([w @ r**2, w @ _weigh(own.values, own.apart, between)[1] ** 2, df]) / df
    variance = scatter / w.sum() + shared * (w @ np.sqrt(own.variances) / w.sum()) ** 2
    if outer is not None and (n := outer.max() + 1) > 1:
        moves = np.bincount(outer, w * r) / (w.sum() - np.bincount(outer, w))
        variance, df = max(variance, moves @ moves * (n - 1) / n), n - 1
    return float(w @ y / w.sum()), float(np.sqrt(variance)), int(df)


def pool(own: SiteEstimates, alpha: float, limits: bool = True) -> RandomEffects:
    """All NaN for fewer than two sites; all but the mean if the variation cannot be told.

    The ``limits`` of ``between_sd`` are most of the work, and NaN unless wanted.
    """
    if (seen := ~np.isnan(own.values)).sum() < 2:
        return RandomEffects()
    own = own.of(seen)
    centre, unit = np.median(own.values), np.sqrt(np.median(own.apart))
    values, near = (np.array([own.values, own.near]) - centre) / unit
    own = SiteEstimates(values, own.variances / unit**2, near, own.dependence)
    between, freedom = between_variance(own), (len(values) - 1) * own.dependence.freedom
    ends = [np.nan, np.nan]
    if limits:
        (least, most), further = (_q_profile(each, freedom, alpha) for each in (own, own.plain))
        ends = [min(least, between), max(most, further[1], between)]
    mean, error, df = _error_of_mean(own, between)
    effect, sides = centre + unit * mean, stdtrit(df, 1 - alpha / 2) * np.array([-unit, unit])
    figures = [
        effect,
        unit * error,
        *(effect + sides * error),
        *(unit * np.sqrt([between, *ends])),
        chdtrc(freedom, _q(own, 0.0)),
        *(effect + sides * np.sqrt(between + error**2)),
    ]
    return RandomEffects(*map(float, figures if own.dependence.estimable else figures[:4]))


def reach(own: SiteEstimates, half: float, alpha: float) -> float:
    """Half of the range to expect at a new site, given half of the mean's interval.

    It is averaged over the variances between sites that Cochran's Q leaves open (Nagashima, Noma
    and Furukawa, 2019). With the estimate alone, few or small sites give too short a range.
    """
    from scipy.optimize import brentq

    wanted = chdtri((len(own.values) - 1) * own.dependence.freedom, (np.arange(100) + 0.5) / 100)
    grid = _grid(own, 2 * len(own.values) / max(wanted.min(), 1e-3))
    q = np.maximum(*(_q(each, grid[:, None]) for each in (own, own.plain)))
    between = np.interp(-wanted, -np.maximum.accumulate(q[::-1])[::-1], grid)
    sd = np.sqrt(between + (half / ndtri(alpha / 2)) ** 2)
    return float(sd.max() * brentq(lambda t: 2 * ndtr(-t * sd.max() / sd).mean() - alpha, 0, 40))


def shrink(own: SiteEstimates, pooled: RandomEffects) -> tuple[Floats, Floats]:
    """Each site's best linear prediction and its error. A site with no estimate gets the mean."""
    between = pooled.between_sd**2
    trust = np.where(np.isnan(own.values), 0.0, between / (between + own.apart))
    values = pooled.effect + trust * np.nan_to_num(own.at(between) - pooled.effect)
    shared = np.nan_to_num(own.variances - own.apart) * (1 - (1 - trust) ** 2)
    return values, np.sqrt((1 - trust) * between + (1 - trust) ** 2 * pooled.std_err**2 + shared)
