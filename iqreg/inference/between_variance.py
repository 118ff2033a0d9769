"""The variance of the true effects between sites, in a random-effects meta-analysis.

Restricted maximum likelihood (REML) gives the estimate, of one coefficient or of a vector. Its
limits invert Cochran's Q, as does the residual variance of a meta-regression.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Bools, Floats, Ints

_EM_STEPS = 200


class SiteDependence(NamedTuple):
    """How the sites' estimates depend on each other."""

    correlation: float = 0.0  # between their errors, as when the same people are in all sites
    df_ratio: float = 1.0  # Cochran's Q times this is chi-squared, on that share of its df
    clusters: Ints | None = None  # the cluster that each site was drawn with
    estimable: bool = True  # False if sites and clusters are confounded


class SiteEstimates(NamedTuple):
    """One coefficient in each site, with NaN where it is not estimable."""

    values: Floats
    variances: Floats
    one_step: Floats  # the one-step estimates from a common value
    dependence: SiteDependence = SiteDependence()

    @property
    def within(self) -> Floats:
        """The part of the sampling variances that is independent between sites."""
        return self.variances * (1 - self.dependence.correlation)

    def at(self, between: Any) -> Floats:
        """The estimates for a variance between sites: `one_step` at 0, `values` at large ones.

        One step falls short of a site that lies far away, and its own fit strays if it lies near.
        """
        gaps = self.values - self.one_step
        return np.asarray(self.one_step + gaps * between / (between + self.within))

    def of(self, sites: Bools) -> "SiteEstimates":
        clusters = self.dependence.clusters
        if clusters is not None:
            clusters = np.unique(clusters[sites], return_inverse=True)[1]
        arrays = self.values[sites], self.variances[sites], self.one_step[sites]
        return SiteEstimates(*arrays, self.dependence._replace(clusters=clusters))

    @property
    def without_one_step(self) -> "SiteEstimates":
        return self._replace(one_step=self.values)

    @property
    def df(self) -> float:
        """Of `cochran_q`."""
        return (len(self.values) - 1) * self.dependence.df_ratio


def weighted_residuals(y: Floats, v: Floats, between: Any) -> tuple[Floats, Floats]:
    """Inverse-variance weights, and y less its weighted mean. ``between`` may be a column."""
    w = 1 / (v + between)
    return w, y - np.sum(w * y, axis=-1, keepdims=True) / w.sum(axis=-1, keepdims=True)


def cochran_q(sites: SiteEstimates, between: Any) -> Any:
    """The generalised Q statistic."""
    w, r = weighted_residuals(sites.at(between), sites.within, between)
    return np.sum(w * r**2, axis=-1) * sites.dependence.df_ratio


def variance_grid(sites: SiteEstimates, multiple: float) -> Floats:
    """From 0 to beyond that ``multiple`` of the estimates' squared range."""
    top = multiple * np.ptp([sites.values, sites.one_step]) ** 2 + sites.within.max()
    return np.r_[0.0, np.geomspace(1e-4 * sites.within.min(), top, 60)]


def _root(function: Any, low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-9 * high))


def reml_variance(sites: SiteEstimates) -> float:
    """No site may be NaN."""

    def slope(between: Any) -> Any:
        w, r = weighted_residuals(sites.at(between), sites.within, between)
        return np.sum((w * r) ** 2 - w + w**2 / w.sum(axis=-1, keepdims=True), axis=-1)

    def deviance(between: float) -> float:
        w, r = weighted_residuals(sites.at(peaks[0]), sites.within, between)
        return float(w @ r**2 - np.log(w).sum() + np.log(w.sum()))

    # With very unequal sites the likelihood can have two peaks.
    rises = slope((grid := variance_grid(sites, 4))[:, None]) > 0
    peaks = [0.0] * (not rises[0])
    peaks += [_root(slope, *grid[i : i + 2]) for i in np.flatnonzero(rises[:-1] & ~rises[1:])]
    return float(min(peaks, key=deviance))


def reml_covariance(beta: Floats, information: Floats, null_space: Floats) -> Floats:
    """Of (sites, k) coefficients, by the EM algorithm. A site's ``information`` may be singular."""

    def inverse(matrices: Floats) -> Floats:
        return np.asarray(np.linalg.pinv(matrices, hermitian=True), float)

    identity, total = np.eye(beta.shape[1]), information.sum(axis=0)
    mean = np.linalg.lstsq(total, np.einsum("eij,ej->i", information, beta), None)[0]
    gaps = np.einsum("eij,ej->ei", identity - null_space, beta - mean)
    within = inverse(total / len(beta))
    between = within + gaps.T @ gaps / len(beta)
    values, vectors = np.linalg.eigh(information)
    half = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.transpose(0, 2, 1)
    for _ in range(_EM_STEPS):
        weights = half @ inverse(identity + half @ between @ half) @ half
        of_mean = inverse(weights.sum(axis=0))
        mean = of_mean @ np.einsum("eij,ej->i", weights, beta)
        scores = np.einsum("eij,ej->ei", weights, beta - mean)
        expected = np.sum(weights - weights @ of_mean @ weights, axis=0)
        step = between @ (scores.T @ scores - expected) @ between / len(beta)
        between = between + (step + step.T) / 2
        if np.all(np.abs(step.diagonal()) < 1e-4 * (between + within).diagonal()):
            break
    return between


def q_profile(sites: SiteEstimates, alpha: float) -> tuple[float, float]:
    """The least and the greatest variance that Cochran's Q accepts (Viechtbauer, 2007)."""
    high, low = chdtri(sites.df, [alpha / 2, 1 - alpha / 2])
    q = cochran_q(sites, (grid := variance_grid(sites, 2 * len(sites.values) / low))[:, None])

    def where_q_is(value: float, i: int) -> float:
        return _root(lambda between: cochran_q(sites, between) - value, *grid[i : i + 2])

    lower = where_q_is(high, int(np.argmax(q <= high)) - 1) if q[0] > high else 0.0
    return lower, where_q_is(low, np.flatnonzero(q > low)[-1]) if q.max() > low else 0.0


def paule_mandel(design: Floats, values: Floats, variances: Floats) -> float:
    """The residual variance at which a meta-regression's Q equals its degrees of freedom."""

    def excess(between: float) -> float:
        root = (variances + between) ** -0.5
        basis = np.linalg.qr(design * root[:, None])[0]
        r = values * root - basis @ (values * root @ basis)
        return float(r @ r - len(values) + design.shape[1])

    return _root(excess, 0, len(values) * np.ptp(values) ** 2) if excess(0.0) > 0 else 0.0
