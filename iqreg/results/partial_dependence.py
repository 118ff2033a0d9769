"""Partial dependence of the fitted quantile on one variable."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Bools, Floats
from iqreg._validation import listing
from iqreg.core.aliasing import not_estimable, null_space_of
from iqreg.core.terms import TermSet
from iqreg.design.variables import Variables
from iqreg.estimators.record import Record
from iqreg.inference.follow_up import follow_up
from iqreg.report.view import PartialView
from iqreg.results.prediction import interval
from iqreg.results.specification import NumericDesign
from iqreg.studies.column_subset import ColumnSubset
from iqreg.studies.site_curves import site_curves

_POINTS, _AVERAGED = 120, 500


def grid_of(variables: Variables, name: Hashable, rows: Bools | slice = slice(None)) -> list[Any]:
    """A factor's levels, or a number's quantiles merged with an even grid over its range."""
    if (levels := variables.levels(name)) is not None:
        return levels
    values = variables.frame[name][rows].dropna().to_numpy(float)
    even = np.linspace(0, 1, _POINTS // 2)
    grid = np.unique([np.quantile(values, even), values.min() + np.ptp(values) * even])
    return list(np.clip(grid, values.min(), values.max()))


def _averaged(
    numeric: NumericDesign, variables: Variables, name: Hashable, grid: list[Any], mass: Floats
) -> Floats:
    """(columns, points): the mean design with the variable set to each point."""
    encoding, means = numeric.design.encoding, numeric.sample.x @ mass
    order = np.argsort(numeric.sample.y, kind="stable")
    n = _AVERAGED if Variables.names(encoding, variables.reading(name)) != [name] else 1
    rows = order[np.searchsorted(np.cumsum(mass[order]), (np.arange(n) + 0.5) / n)]
    values = pd.Series(grid).repeat(n).to_numpy()
    design = np.repeat(means[:, None], len(grid), axis=1)
    encoded = variables.at(name, values, np.tile(rows, len(grid)))
    design[variables.columns(name)] = encoded.reshape(len(encoded), len(grid), n).mean(axis=2)
    return design


def _with_term(numeric: NumericDesign, record: Record, terms: TermSet) -> tuple[Any, ...]:
    """The coefficients, covariance and null space of the fit, with any term added."""
    if terms == record.terms:
        return record.coefficients, record.details.covariance, record.null_space
    subset = ColumnSubset.of(numeric.sample, numeric.terms, record, terms)
    fit, widen, p = subset.fit(terms), subset.screen.wide_rows, len(numeric.sample.x)
    beta, n_env = widen(fit.coefficients()), numeric.sample.n_env
    coefficients = np.r_[beta[:p], np.full(n_env, beta[max(numeric.sample.intercept, 0)])]
    coefficients[p + np.delete(np.arange(n_env), list(record.aside))] = beta[p:]
    columns = subset.submodels.terms.support(subset.screen.narrow_terms(terms))
    both = null_space_of(fit.scaled, columns), follow_up(fit).null_space
    bases = [basis for basis in both if basis is not None]
    covariance = fit.covariance(record.options.cov_type)
    return (
        coefficients,
        covariance._replace(root=widen(covariance.root)),
        widen(np.hstack(bases)) if bases else None,
    )


def partial_dependence(
    numeric: NumericDesign, record: Record, name: Hashable, alpha: float
) -> PartialView:
    design, sample, tau, terms = numeric.design, numeric.sample, record.options.tau, record.terms
    reading = [
        t for t in sorted(numeric.terms.everything) if name in Variables.names(design.encoding, [t])
    ]
    if left_out := terms.isdisjoint(reading):
        size = min(len(design.encoding.terms[t].factors) for t in reading)
        simplest = (t for t in reading if len(design.encoding.terms[t].factors) == size)
        terms = numeric.terms.with_all(terms, simplest)
    coefficients, covariance, null_space = _with_term(numeric, record, terms)
    variables = Variables(design, numeric.terms.with_all(frozenset(), terms.intersection(reading)))
    grid, p, columns = grid_of(variables, name), len(sample.x), variables.columns(name)
    mass = sample.mass * ~np.isin(sample.env, record.aside)
    points = _averaged(numeric, variables, name, grid, mass / mass.sum())
    curve = np.where(not_estimable(points.T, null_space), np.nan, coefficients[:p] @ points)
    if design.censoring and np.isnan(curve).all():
        raise ValueError(
            f"The curve of {name!r} averages over rows whose {tau:g} quantile is censored, and so "
            "not estimable. Choose a tau that all groups reach."
        )
    errors = pd.Series(np.linalg.norm(covariance.root[:p].T @ points, axis=0))
    band = interval(pd.Series(curve), errors, alpha, covariance.df).to_numpy().T
    residuals, values = sample.residuals(coefficients), variables.frame[name]
    bases = [(sample.x[columns], points[columns])]
    if numbers := variables.levels(name) is None:
        x, at = values.to_numpy(float), np.array(grid)
        bases += [(np.nan_to_num(x, nan=at[0])[None], at[None])] * (len(columns) > 1)
    others = sample.x[np.setdiff1d(numeric.terms.support(terms), columns)]
    deviations = np.full((1, len(grid)), np.nan)
    if not design.one_cohort:
        deviations = site_curves(sample, residuals, tau, bases, others)
    if numbers:
        by_env = pd.Series(x).groupby(sample.env)
        low, high = (by_env.quantile(level).to_numpy()[:, None] for level in (0.02, 0.98))
        deviations[(at < low) | (at > high)] = np.nan
    return PartialView(
        variable=name,
        response=design.response,
        tau=tau,
        alpha=alpha,
        grid=grid,
        curve=curve,
        band=band,
        site_curves=pd.DataFrame(deviations + curve, numeric.env_index),
        aside=np.isin(np.arange(sample.n_env), record.aside),
        rug=values.dropna().to_numpy(float) if numbers else None,
        left_out=left_out,
        env_intercepts=design.env_intercepts,
    )


def typical_row(variables: Variables, mass: Floats, at: Mapping[Any, Any]) -> dict[Hashable, Any]:
    """The values in ``at``; otherwise a number's median, and a factor's commonest level."""
    if unknown := [name for name in at if name not in variables.frame]:
        raise ValueError(
            f"at names {listing(unknown)}, which no selected term reads. It can set "
            f"{listing(variables.frame.columns)}."
        )
    row = {}
    for name in variables.frame:
        totals = (
            pd.Series(mass)
            .groupby(variables.frame[name], sort=variables.levels(name) is None)
            .sum()
        )
        middle = totals.cumsum() >= totals.sum() / 2
        row[name] = (totals if variables.levels(name) else middle).idxmax()
    return row | dict(at)
