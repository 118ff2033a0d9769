"""A record as labelled tables, for the user and for the summaries."""

from dataclasses import fields

import numpy as np
import pandas as pd

from iqreg.estimators.record import Record, Standing
from iqreg.inference.explanation import LeftOut
from iqreg.report.view import DataView, FitView
from iqreg.results.specification import Prepared
from iqreg.studies import hindsight


def standard_errors(prepared: Prepared, record: Record) -> pd.Series:
    names = prepared.column_names
    errors = np.linalg.norm(record.details.covariance.root[: len(names)], axis=1)
    return pd.Series(np.where(prepared.columns_of(record.terms), errors, np.nan), names)


def standing_of(prepared: Prepared, record: Record) -> Standing:
    return record.details.standing or hindsight.standing(
        hindsight.evidence_of(prepared.sample, prepared.terms, record), record
    )


def left_out_table(prepared: Prepared, record: Record) -> pd.DataFrame:
    rows, names = record.details.explanation, prepared.term_names
    index = pd.Index([names[row.term] for row in rows], name="term")
    return pd.DataFrame(map(vars, rows), index, [field.name for field in fields(LeftOut)][1:])


def fit_view(prepared: Prepared, record: Record) -> FitView:
    design, names = prepared.design, prepared.column_names
    test, losses = record.details.test, record.details.losses
    standing = standing_of(prepared, record)
    return FitView(
        data=DataView(
            response=design.response,
            terms=prepared.term_names,
            n_rows=len(design.y),
            n_env=len(design.env_labels),
            n_clusters=None if design.groups is None else prepared.sample.n_groups,
            n_missing=design.n_missing,
            n_weightless=design.n_weightless,
            env_intercepts=design.env_intercepts,
        ),
        tau=record.options.tau,
        estimator=record.options.estimator,
        gamma=record.gamma,
        rule=record.rule,
        verdict=standing.verdict,
        drift=standing.drift,
        pooled_drift=standing.pooled_drift,
        set_aside=[design.env_labels[e] for e in record.aside],
        smoothed=bool(record.options.bandwidth)
        or (record.options.estimator == "ks-iqr" and record.gamma > 0),
        bandwidth=record.details.search.bandwidth,
        cov_type=record.options.cov_type,
        optimizer=record.details.search.optimizer,
        completed=record.details.search.completed,
        selected=prepared.names(record.terms),
        params=pd.Series(record.coefficients[: len(names)], names),
        bse=standard_errors(prepared, record),
        prsquared=losses.explained,
        loss=losses.fit,
        pooled_loss=losses.pooled,
        statistic=test.value,
        df=test.df,
        pvalue=test.pvalue,
        left_out=left_out_table(prepared, record),
        cautions=list(record.cautions),
    )
