"""A record as labelled tables, for the user and for the summaries."""

from dataclasses import fields

import numpy as np
import pandas as pd

from iqreg._typing import Bools
from iqreg.estimators.record import Omissions, Record
from iqreg.inference.diagnostics import by_environment
from iqreg.report.view import DataView, FitView
from iqreg.results.specification import NumericDesign
from iqreg.selection.explanation import LeftOut


def estimated(numeric: NumericDesign, record: Record) -> Bools:
    """The columns that are in the fit, and whose coefficient its rows can tell."""
    fitted = numeric.columns_of(record.terms)
    return fitted if record.blind is None else fitted & ~record.blind[: len(fitted)].any(axis=1)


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
    return pd.DataFrame(gates[:, 1:], steps, numeric.names(frozenset(numeric.terms.free)))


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
    rows, names = record.details.explanation, numeric.term_names
    index = pd.Index([names[row.term] for row in rows], name="term")
    return pd.DataFrame(map(vars, rows), index, [field.name for field in fields(LeftOut)][1:])


def roles_table(numeric: NumericDesign, record: Record) -> pd.DataFrame | None:
    if record.roles is None:
        return None
    rows, names = record.roles(), numeric.column_names
    columns = {
        "role": [row.role for row in rows],
        "selected": np.array([row.term in record.terms for row in rows], bool),
        "kept": np.array([row.term in numeric.terms.keep for row in rows], bool),
        "reason": [row.reason for row in rows],
        "direction": [row.direction for row in rows],
        "signal_pvalue": [row.signal_pvalue for row in rows],
        "varies_pvalue": [row.varies_pvalue for row in rows],
        "column": [names[row.column] for row in rows],
        "coef": [record.coefficients[r.column] if r.term in record.terms else np.nan for r in rows],
        "coef_without": [row.without for row in rows],
    }
    return pd.DataFrame(columns, pd.Index(numeric.term_names, name="term"))


def fit_view(numeric: NumericDesign, record: Record) -> FitView:
    """The record must be up to date."""
    design, names = numeric.design, numeric.column_names
    test, losses = record.details.test, record.details.losses
    invariance, omissions = record.invariance, record.details.omissions or Omissions((), ())
    smoothed = record.options.bandwidth or (record.options.estimator == "ks-iqr" and record.gamma)
    return FitView(
        data=DataView(
            response=design.response,
            terms=numeric.term_names,
            n_rows=int(design.starts[-1]),
            n_env=len(design.env_labels),
            n_clusters=record.clusters or design.n_clusters,
            n_missing=design.n_missing,
            n_weightless=design.n_weightless,
            env_intercepts=design.env_intercepts,
        ),
        n_fitted=fitted_rows(numeric, record),
        tau=record.options.tau,
        estimator=record.options.estimator,
        gamma=record.gamma,
        rule=record.rule,
        verdict=invariance.verdict,
        drift=invariance.drift,
        pooled_drift=invariance.pooled_drift,
        set_aside=[design.env_labels[e] for e in record.aside],
        bandwidth=record.details.objective.bandwidth if smoothed else 0.0,
        cov_type=record.options.cov_type,
        optimizer=record.details.search.optimizer,
        completed=record.details.search.completed,
        selected=numeric.names(record.terms),
        params=pd.Series(record.coefficients[: len(names)], names),
        bse=standard_errors(numeric, record),
        prsquared=losses.explained,
        loss=losses.fit,
        pooled_loss=losses.pooled,
        statistic=test.value,
        df=test.df,
        pvalue=test.pvalue,
        left_out=left_out_table(numeric, record),
        roles=roles_table(numeric, record),
        varying=pd.DataFrame(
            map(vars, omissions.varying), [names[row.column] for row in omissions.varying]
        ),
        moves=[(numeric.term_names[m.term], names[m.column], m.with_term) for m in omissions.moves],
        n_screened=None if record.screened is None else len(record.screened),
        error_df=record.details.covariance.df,
        cautions=list(record.cautions),
    )
