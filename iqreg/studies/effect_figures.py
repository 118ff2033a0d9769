"""What the sites' estimates say of a treatment: intervals, tests, and a trait's part."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from iqreg._typing import Floats
from iqreg.inference import meta
from iqreg.inference.meta_regression import (
    Estimate,
    least_pvalue,
    pointwise_level,
    simes,
)
from iqreg.studies.effect import BySite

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


def limits(found: Estimate, alpha: float) -> tuple[float, float]:
    half = float(stdtrit(found.df, 1 - alpha / 2)) * found.error
    return found.value - half, found.value + half


def rows_of(by_site: BySite, alpha: float) -> list[Row]:
    rows, level = [], pointwise_level(alpha, by_site.taus)
    for own, c in zip(by_site.own, np.eye(len(by_site.taus)), strict=True):
        found = by_site.estimate(c)
        row = Row(
            found.value, found.error, *limits(found, alpha), found.pvalue, *limits(found, level)
        )
        if by_site.varies:
            pooled, half = meta.pool(own, alpha), meta.reach(own, row.upper - row.effect, alpha)
            low, high = limits(here := by_site.here(c), alpha)
            row = row._replace(
                here_lower=low,
                here_upper=high,
                here_pvalue=here.pvalue,
                between_sd=pooled.between_sd,
                between_sd_lower=pooled.between_sd_lower,
                between_sd_upper=pooled.between_sd_upper,
                between_pvalue=pooled.pvalue,
                new_site_lower=row.effect - half,
                new_site_upper=row.effect + half,
            )
        rows.append(row)
    return rows


def tests_of(by_site: BySite, rows: Sequence[Row]) -> tuple[float, ...]:
    """The p-values of: no effect at any quantile; one effect at all of them; one at all sites; and
    no effect in just these sites.

    The second tests the straight, square and cubic trends in the normal quantile.
    """
    taus = by_site.taus
    powers = np.vander(ndtri(taus), min(len(taus), _MOST_DEGREE + 1), increasing=True)
    trends = [by_site.estimate(c).pvalue for c in np.linalg.qr(powers)[0].T[1:]]
    return (
        least_pvalue(min(row.pvalue for row in rows), taus),
        simes(np.array(trends)),
        simes(np.array([row.between_pvalue for row in rows])),
        least_pvalue(min(row.here_pvalue for row in rows), taus),
    )


class Moderation(NamedTuple):
    """What a trait of the sites explains, at one quantile."""

    effects: list[Estimate]  # at each of its levels, or per unit
    residual_sd: float
    explained: float  # the share of the variance between sites
    pvalue: float


def moderation(by_site: BySite, trait: Floats, numeric: bool) -> list[Moderation]:
    """``trait`` is (sites, columns): a number, or an indicator of each level."""
    trait, plain, found = trait[by_site.seen], by_site.regression, []
    present = np.flatnonzero([True, True] if numeric else trait.any(axis=0))
    design = np.c_[np.ones(len(trait)), trait - trait.mean()] if numeric else trait[:, present]
    fit, unit = replace(plain, design=design), np.eye(design.shape[1])
    if not by_site.varies or fit.spare < 1 or len(unit) < 2 or np.ptp(design[:, -1]) == 0:
        return [Moderation([Estimate()] * trait.shape[1], np.nan, np.nan, np.nan)] * len(
            by_site.own
        )
    # Each level is set against the average, or the slope against 0.
    shares = plain.weights @ design / plain.weights.sum()
    gaps = unit[1:] if numeric else (unit - shares)[len(unit) == 2 :]
    for own, c in zip(by_site.own, np.eye(len(by_site.taus)), strict=True):
        effects = iter([by_site.estimate(c, fit, row) for row in unit[numeric:]])
        values = own.at(meta.between_variance(own))
        before, after = (each.between(values, own.apart) for each in (plain, fit))
        share = max(1 - after / before, 0.0) if before else np.nan
        found.append(
            Moderation(
                [next(effects) if i in present else Estimate() for i in range(trait.shape[1])],
                float(np.sqrt(meta.between_variance(own) * (1 - np.nan_to_num(share)))),
                share,
                simes(np.array([by_site.estimate(c, fit, gap).pvalue for gap in gaps])),
            )
        )
    return found
