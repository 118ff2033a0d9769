"""A record as labelled tables, for the user and for the summaries."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from iqreg._typing import Bools
from iqreg.design.curves import smooths
from iqreg.design.variables import Variables
from iqreg.estimators.record import OmittedTerms, Record
from iqreg.inference.density import normal_density
from iqreg.inference.diagnostics import by_environment
from iqreg.inference.heterogeneity import relative_variation
from iqreg.inference.invariance import LEVEL
from iqreg.inference.meta_regression import Estimate
from iqreg.report.view import DataView, FitView, ShapesView
from iqreg.results.hypotheses import wald_test
from iqreg.results.specification import NumericDesign
from iqreg.selection.explanation import NO_SIGNAL, SCREENED_OUT, LeftOut
from iqreg.selection.roles import CAUSE, with_its_products


def estimated(numeric: NumericDesign, record: Record) -> Bools:
    """The columns that are in the fit, and whose coefficient is estimable."""
    fitted = numeric.columns_of(record.terms)
    if record.null_space is None:
        return fitted
    return fitted & ~record.null_space[: len(fitted)].any(axis=1)


def standard_errors(numeric: NumericDesign, record: Record) -> pd.Series:
    names = numeric.column_names
    errors = np.linalg.norm(record.details.covariance.root[: len(names)], axis=1)
    return pd.Series(np.where(estimated(numeric, record), errors, np.nan), names)


def fitted_rows(numeric: NumericDesign, record: Record) -> int:
    return int(np.delete(np.diff(numeric.design.starts), list(record.aside)).sum())


def tuning_table(numeric: NumericDesign, record: Record) -> pd.DataFrame:
    frame = pd.DataFrame(map(vars, record.details.tuning)).rename(columns={"terms": "selected"})
    return frame.assign(selected=frame["selected"].map(numeric.names))


def gate_history(numeric: NumericDesign, record: Record) -> pd.DataFrame | None:
    if (gates := record.details.search.gates) is None:
        return None
    steps = pd.Index(gates[:, 0].astype(int), name="step")
    return pd.DataFrame(
        gates[:, 1:], steps, [numeric.all_names.terms[t] for t in numeric.terms.free]
    )


def diagnostics_table(numeric: NumericDesign, record: Record) -> pd.DataFrame:
    sample = numeric.sample
    columns = {
        "rows": sample.sizes,
        "weight": sample.env_weights,
        **by_environment(
            sample, sample.residuals(record.coefficients), record.options.tau, record.aside
        ),
        "contribution": record.details.test.shares,
        "set_aside": np.isin(np.arange(sample.n_env), record.aside),
    }
    return pd.DataFrame(columns, numeric.env_index)


def left_out_table(numeric: NumericDesign, record: Record) -> pd.DataFrame:
    """A term with no signal alone has the row of its best product, if that has some."""
    names, by_term = numeric.term_names, {row.term: row for row in record.details.explanation}
    rows = [row for row in by_term.values() if row.term < len(names)]
    for i, row in enumerate(rows):
        products = [by_term[t] for t in numeric.products_of(row.term)]
        others = [other for other in products if other.reason not in (NO_SIGNAL, SCREENED_OUT)]
        if row.reason == NO_SIGNAL and others:
            rows[i] = replace(min(others, key=lambda other: other.signal_pvalue), term=row.term)
    index = pd.Index([names[row.term] for row in rows], name="term")
    return pd.DataFrame(map(vars, rows), index, [field.name for field in fields(LeftOut)][1:])


def roles_table(
    numeric: NumericDesign, record: Record, figures: bool = True
) -> pd.DataFrame | None:
    """Without ``figures`` it lacks the limits, and the p-values of the left-out terms."""
    if record.roles is None:
        return None
    roles, names, coefficients = (
        list(record.roles()),
        numeric.column_names,
        numeric.coefficients(record),
    )
    for out in record.details.explanation if figures else ():
        roles[out.term] = replace(
            roles[out.term], signal_pvalue=out.signal_pvalue, varies_pvalue=out.added_pvalue
        )
    rows = [
        with_its_products(row, [roles[t] for t in numeric.products_of(row.term)], record.terms)
        for row in roles[: len(numeric.term_names)]
    ]
    columns: dict[str, Any] = {
        "role": [row.role for row in rows],
        "selected": np.array([row.term in record.terms for row in rows], bool),
        "kept": np.array([row.term in numeric.terms.keep for row in rows], bool),
        "reason": [row.reason for row in rows],
        "direction": [row.direction for row in rows],
        "signal_pvalue": [row.signal_pvalue for row in rows],
        "varies_pvalue": [row.varies_pvalue for row in rows],
        "column": [names[row.column] for row in rows],
        "coef": [coefficients[r.column] if r.term in record.terms else np.nan for r in rows],
        "coef_without": [np.nan if np.isnan(coefficients[r.column]) else r.without for r in rows],
    }
    if figures:
        limits = sizes_table(numeric, record, 0.05).droplevel(0).reindex(columns["column"])
        columns |= {f"coef_without_{end}": limits[end].to_numpy() for end in ("lower", "upper")}
    graded = all(row.tested is not None for row in rows)
    columns["tested"] = (
        np.array([r.role == CAUSE and r.tested for r in rows], bool) if graded else pd.NA
    )
    return pd.DataFrame(columns, pd.Index(numeric.term_names, name="term"))


def sizes_table(numeric: NumericDesign, record: Record, alpha: float) -> pd.DataFrame:
    """By term and column, the coefficients without the terms that may be effects of y."""
    names, coefficients, index, rows = numeric.all_names, numeric.coefficients(record), [], []
    for role in record.roles() if record.roles else ():
        for j, *figures in (size for size in role.sizes if not np.isnan(coefficients[size.column])):
            index.append((names.terms[role.term], names.columns[j]))
            rows.append((figures[0], *Estimate(*figures).limits(alpha)))
    labels = pd.MultiIndex.from_tuples(index, names=["term", "column"])
    return pd.DataFrame(rows, labels, ["value", "lower", "upper"], dtype=float)


def near_copy_groups(numeric: NumericDesign, record: Record) -> dict[str, list[str]]:
    names, roles = numeric.term_names, record.roles() if record.roles else ()
    return {names[r.term]: [names[t] for t in r.copies] for r in roles[: len(names)] if r.copies}


def columns_with_products(numeric: NumericDesign, record: Record, term: int) -> list[int]:
    """A selected term's columns, with those of its selected products."""
    terms = [term, *record.terms.intersection(numeric.products_of(term))]
    return sorted(j for t in terms for j in numeric.terms.columns[t])


def _shapes(numeric: NumericDesign, record: Record) -> ShapesView | None:
    if (shapes := numeric.design.encoding.shapes) is None:
        return None
    names, covariance = numeric.all_names.terms, record.details.covariance
    bends = list(dict.fromkeys(bend.term for bend in shapes.bends if bend.term in record.terms))
    pairs = [p.terms for t, p in enumerate(shapes.products, shapes.n_terms) if t in record.terms]

    def pvalue(columns: list[int]) -> float:
        estimates, root = record.coefficients[columns], covariance.root[columns]
        return float(wald_test(estimates, 0 * estimates, root, covariance.df, None).pvalue)

    curved = sorted({*bends}.union(*pairs))
    pvalues = {names[t]: pvalue(columns_with_products(numeric, record, t)) for t in curved}
    asked = {smooth.term for smooth in smooths(numeric.design.encoding)}.intersection(bends)
    nonlinear = {
        t: sorted(shapes.bend_columns.intersection(numeric.terms.columns[t])) for t in asked
    }
    unclear = [t for t in bends if t in asked and pvalue(nonlinear[t]) > 0.05]
    return ShapesView(
        [names[t] for t in bends if t not in unclear],
        [(names[a], names[b]) for a, b in pairs],
        pvalues,
        [names[t] for t in unclear],
    )


def _may_vary(numeric: NumericDesign, record: Record) -> list[str]:
    """The terms that vary by over the tolerance, with evidence too weak for the role "varies"."""
    n_env, found = len(numeric.design.env_labels) - len(record.aside), []
    errors = np.linalg.norm(record.details.covariance.root, axis=1) + 1e-300
    for role in record.roles() if record.roles else ():
        if role.term in record.terms and LEVEL <= role.varies_pvalue < 0.05:
            columns = list(numeric.terms.columns[role.term])
            wald = float(np.sum((record.coefficients[columns] / errors[columns]) ** 2))
            df = (n_env - 1) * len(columns)
            variation = relative_variation(chdtri(df, role.varies_pvalue), df, wald)
            found += [role.term] * (variation > record.options.tolerance)
    return numeric.names(frozenset(found))


def plotted_variables(numeric: NumericDesign) -> dict[str, Any] | None:
    """By term, the first variable that it reads. None if the rows are gone."""
    encoding = numeric.design.encoding
    names = {t.name: Variables.names(encoding, [i]) for i, t in enumerate(encoding.own_terms)}
    return {term: own[0] for term, own in names.items() if own} if len(numeric.design.y) else None


def data_view(numeric: NumericDesign) -> DataView:
    design = numeric.design
    return DataView(
        response=design.response,
        terms=numeric.term_names,
        n_rows=int(design.starts[-1]),
        n_env=len(design.env_labels),
        n_clusters=design.n_clusters,
        n_missing=design.n_missing,
        n_weightless=design.n_weightless,
        env_intercepts=design.env_intercepts,
        n_left=design.censoring.n_left if design.censoring else 0,
        n_right=design.censoring.n_right if design.censoring else 0,
        event=design.scale.event if design.scale else None,
    )


def fit_view(numeric: NumericDesign, record: Record, alpha: float = 0.05) -> FitView:
    """The record must be up to date."""
    design, names = numeric.design, numeric.column_names
    test, losses = record.details.test, record.details.losses
    invariance, shown, terms = record.invariance, numeric.formula_columns, numeric.all_names.terms

    def omissions() -> OmittedTerms:
        return record.details.omissions or OmittedTerms((), ())

    def varying() -> pd.DataFrame:
        rows = [row for row in omissions().varying if shown[row.column]]
        return pd.DataFrame(map(vars, rows), [names[row.column] for row in rows])

    def changes() -> list[tuple[str, str, float]]:
        moves = omissions().moves
        return [(terms[m.term], names[m.column], m.with_term) for m in moves if shown[m.column]]

    def sizes() -> pd.DataFrame:
        table = sizes_table(numeric, record, alpha)
        return table[table.index.isin(np.array(names)[shown], level="column")]

    smoothed = record.options.bandwidth or (record.options.estimator == "ks-iqr" and record.gamma)
    return FitView(
        data=replace(data_view(numeric), n_clusters=record.clusters or design.n_clusters),
        env_name=design.env_name,
        n_fitted=fitted_rows(numeric, record),
        tau=record.options.tau,
        estimator=record.options.estimator,
        gamma=record.gamma,
        rule=record.rule,
        verdict=invariance.verdict,
        drift=invariance.drift,
        pooled_drift=lambda: invariance.pooled_drift,
        set_aside=[design.env_labels[e] for e in record.aside],
        bandwidth=record.details.objective.bandwidth if smoothed else 0.0,
        cov_type=record.options.cov_type,
        optimizer=record.details.search.optimizer,
        completed=record.details.search.completed,
        selected=numeric.names(record.terms),
        params=pd.Series(numeric.coefficients(record)[: len(names)], names)[shown],
        bse=standard_errors(numeric, record)[shown],
        prsquared=losses.explained,
        loss=losses.fit,
        pooled_loss=losses.pooled,
        statistic=test.value,
        df=test.df,
        pvalue=test.pvalue,
        residual_size=losses.fit / normal_density(record.options.tau),
        term_of={
            names[j]: t.name for t in design.encoding.own_terms for j in t.columns if shown[j]
        },
        left_out=partial(left_out_table, numeric, record),
        roles=roles_table(numeric, record, figures=False),
        sizes=sizes,
        alpha=alpha,
        may_vary=_may_vary(numeric, record),
        near_copies=near_copy_groups(numeric, record),
        varying=varying,
        changes=changes,
        shapes=_shapes(numeric, record),
        bent=numeric.names(record.details.bent),
        n_screened=None if record.screened is None else len(record.screened),
        error_df=record.details.covariance.df,
        cautions=list(record.cautions),
    )
