"""Intervals, tests and moderator analysis, from the sites' estimates of a treatment effect."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from iqreg._typing import Floats
from iqreg.inference import meta
from iqreg.inference.across_quantiles import band_level, hunter_pvalue, simes
from iqreg.inference.between_variance import paule_mandel, reml_variance
from iqreg.inference.meta_regression import Estimate
from iqreg.studies.effect import ContrastEstimates

_MOST_DEGREE = 3  # of the trends across tau that are tested


class Row(NamedTuple):
    """One contrast at one quantile."""

    effect: float = np.nan
    std_err: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan
    band_lower: float = np.nan
    band_upper: float = np.nan
    between_sd: float = np.nan
    between_sd_lower: float = np.nan
    between_sd_upper: float = np.nan
    between_pvalue: float = np.nan
    new_site_lower: float = np.nan
    new_site_upper: float = np.nan
    here_lower: float = np.nan
    here_upper: float = np.nan
    here_pvalue: float = np.nan

    def within(self, limit: float) -> "Row":
        """With no estimate or range beyond the largest possible effect."""
        sizes = {k: v for k, v in self._asdict().items() if not k.endswith(("pvalue", "std_err"))}
        return self._replace(**{k: float(np.clip(v, -limit, limit)) for k, v in sizes.items()})


def effect_rows(by_site: ContrastEstimates, alpha: float) -> list[Row]:
    rows, level = [], band_level(alpha, by_site.taus)
    for sites, c in zip(by_site.sites, np.eye(len(by_site.taus)), strict=True):
        found = by_site.estimate(c)
        row = Row(
            found.value, found.error, *found.limits(alpha), found.pvalue, *found.limits(level)
        )
        if by_site.has_between_variance:
            pooled, here = meta.pool(sites, alpha), by_site.conditional(c)
            half = meta.prediction_half_width(sites, row.upper - row.effect, alpha)
            between = pooled.between_sd, pooled.between_sd_lower, pooled.between_sd_upper
            new_site = row.effect - half, row.effect + half
            row = Row(
                *row[:7], *between, pooled.pvalue, *new_site, *here.limits(alpha), here.pvalue
            )
        elif by_site.one_study:
            row = row._replace(here_lower=row.lower, here_upper=row.upper, here_pvalue=row.pvalue)
        rows.append(row)
    return rows


def _anywhere(pvalues: list[float], taus: Floats) -> float:
    """Hunter's bound agrees with the band, and Simes's gains from several small p-values."""
    return float(np.minimum(hunter_pvalue(min(pvalues), taus), simes(np.array(pvalues))))


def effect_tests(by_site: ContrastEstimates, rows: Sequence[Row]) -> tuple[float, ...]:
    """The p-values of: no effect at any quantile; one effect at all of them; one at all sites; and
    no effect in just these sites.

    The second tests the linear, quadratic and cubic trends in the normal quantile.
    """
    taus = by_site.taus
    powers = np.vander(ndtri(taus), min(len(taus), _MOST_DEGREE + 1), increasing=True)
    trends = [by_site.estimate(c).pvalue for c in np.linalg.qr(powers)[0].T[1:]]
    return (
        _anywhere([row.pvalue for row in rows], taus),
        simes(np.array(trends)),
        simes(np.array([row.between_pvalue for row in rows])),
        np.nan if by_site.one_study else _anywhere([row.here_pvalue for row in rows], taus),
    )


class Moderation(NamedTuple):
    """The meta-regression on a site-level moderator, at one quantile."""

    effects: list[Estimate]  # at each of its levels, or per unit
    residual_sd: float
    explained: float  # the share of the variance between sites
    pvalue: float


def moderation(by_site: ContrastEstimates, moderator: Floats, numeric: bool) -> list[Moderation]:
    """``moderator`` is (sites, columns): a number, or an indicator of each level."""
    moderator, found = moderator[by_site.informative], []
    present = np.flatnonzero([True, True] if numeric else moderator.any(axis=0))
    design = (
        np.c_[np.ones(len(moderator)), moderator - moderator.mean()]
        if numeric
        else moderator[:, present]
    )
    unit = np.eye(design.shape[1])
    if replace(by_site.regression, design=design).df_resid < 1 or (
        numeric and np.ptp(moderator) == 0
    ):
        return [Moderation([Estimate()] * moderator.shape[1], np.nan, np.nan, np.nan)] * len(
            by_site.sites
        )
    for sites, c in zip(by_site.sites, np.eye(len(by_site.taus)), strict=True):
        average, fit = by_site.regression_at(c), by_site.regression_at(c, design)
        # Each level is set against the average, or the slope against 0.
        shares = average.weights @ design / average.weights.sum()
        gaps = unit[1:] if numeric else (unit - shares)[len(unit) <= 2 :]
        effects = iter([by_site.estimate(c, fit, row) for row in unit[numeric:]])
        values = sites.at(reml_variance(sites))
        before, after = (paule_mandel(each.design, values, sites.within) for each in (average, fit))
        share = max(1 - after / before, 0.0) if before and len(gaps) else np.nan
        residual_sd = float(np.sqrt(reml_variance(sites) * (1 - np.nan_to_num(share))))
        if not by_site.has_between_variance:
            share = residual_sd = np.nan
        found.append(
            Moderation(
                [next(effects) if i in present else Estimate() for i in range(moderator.shape[1])],
                residual_sd,
                share,
                simes(np.array([by_site.estimate(c, fit, gap).pvalue for gap in gaps])),
            )
        )
    return found
