"""How each column's coefficient varies between environments."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import null_space_of
from iqreg.core.terms import TermSet
from iqreg.inference.between_variance import SiteEstimates
from iqreg.inference.meta import pool
from iqreg.inference.site_estimates import site_estimates
from iqreg.inference.site_fits import fit_sites
from iqreg.inference.submodels import Submodel, Submodels


def _estimates(fit: Submodel, columns: Ints, wanted: list[int]) -> dict[int, SiteEstimates]:
    places = [columns.tolist().index(j) for j in wanted]
    return dict(zip(wanted, site_estimates(fit_sites(fit, columns), places), strict=True))


def _with_common_bends(
    fit: Submodel, wanted: list[int], bends: frozenset[int]
) -> dict[int, SiteEstimates]:
    """The sites' own levels and slopes, about the pooled fit's bends.

    A site that covers part of a curve cannot tell its average slope over the whole. The error of
    the bends is common to the sites, and so enters as a correlation. Only the bends' own columns
    come from fits of everything in each site.
    """
    if not (held := np.isin(fit.columns, list(bends))).any():
        return _estimates(fit, fit.columns, wanted)
    nonlinear = [j for j in wanted if j in bends]
    found = _estimates(fit, fit.columns, nonlinear) if nonlinear else {}
    root = fit.sandwich("local").root
    basis = np.linalg.qr(root[fit.columns[held]].T)[0]
    for j, sites in _estimates(
        fit, fit.columns[~held], [j for j in wanted if j not in bends]
    ).items():
        shared, known = float(np.sum((root[j] @ basis) ** 2)), ~np.isnan(sites.variances)
        usual = float(np.median(sites.variances[known])) if known.any() else 1.0
        own = 1 / (1 + shared / usual)
        correlation = 1 - own * (1 - sites.dependence.correlation)
        dependence = sites.dependence._replace(correlation=correlation)
        found[j] = sites._replace(variances=sites.variances / own, dependence=dependence)
    return found


def estimates_by_column(
    submodels: Submodels, selected: TermSet, terms: Iterable[int] | None = None
) -> dict[int, SiteEstimates]:
    """By column. A left-out term is fitted together with the selected ones.

    By default all columns are covered, and otherwise those of the given left-out ``terms``.
    """
    layout, out = submodels.terms, dict[int, SiteEstimates]()
    wanted = {} if terms is not None else {selected: layout.support(selected).tolist()}
    for term in sorted(layout.everything - selected) if terms is None else terms:
        wanted[layout.including(selected, term)] = list(layout.columns[term])
    for chosen, columns in wanted.items():
        out |= dict.fromkeys(columns, SiteEstimates(*np.full((3, submodels.sample.n_env), np.nan)))
        null_space = null_space_of(submodels.scaled(), layout.support(chosen))
        if known := [j for j in columns if null_space is None or not null_space[j].any()]:
            out |= _with_common_bends(submodels.fit(chosen), known, layout.bend_columns)
    return dict(sorted(out.items()))


@dataclass(frozen=True)
class VaryingEffect:
    """A column that was left out because its effect varies."""

    column: int
    effect: float
    std_err: float
    between_sd: float
    sign_holds: bool  # over the prediction interval for a new site
    agreeing: int  # environments whose own estimate has the sign of the average
    sites: int


@dataclass(frozen=True)
class CoefficientChange:
    """The selected coefficient that leaving a term out moves most, if by over two errors."""

    term: int
    column: int
    with_term: float


def relative_variation(statistic: float, df: int, wald: float) -> float:
    """An effect's standard deviation between environments over its size, from its two tests."""
    return float(np.sqrt(max(statistic - df, 0) / (wald + 1e-300)))


def varying_effects(
    submodels: Submodels, selected: TermSet, terms: Iterable[int]
) -> tuple[VaryingEffect, ...]:
    rows = []
    for j, sites in estimates_by_column(submodels, selected, terms).items():
        pooled, n = pool(sites, 0.05, limits=False), int(np.isfinite(sites.values).sum())
        one_sign = pooled.new_site_lower * pooled.new_site_upper > 0
        agreeing = int(np.sum(sites.values * pooled.effect > 0))
        rows.append(
            VaryingEffect(
                j, pooled.effect, pooled.std_err, pooled.between_sd, one_sign, agreeing, n
            )
        )
    return tuple(rows)


def coefficient_changes(
    submodels: Submodels, selected: TermSet, terms: Iterable[int], errors: Floats
) -> tuple[CoefficientChange, ...]:
    """``errors`` are the fit's standard errors, by column."""
    layout, rows = submodels.terms, []
    slopes = [j for term in sorted(selected) for j in layout.columns[term]]
    for term in terms if slopes else ():
        before = submodels.fit(selected).coefficients()
        after = submodels.fit(layout.including(selected, term)).coefficients()
        sizes = np.abs(after - before)[slopes] / np.where(errors > 0, errors, np.inf)[slopes]
        if sizes.max() > 2:
            j = slopes[int(sizes.argmax())]
            rows.append(CoefficientChange(term, j, float(after[j])))
    return tuple(rows)
