"""The default summary of one fit: the findings in words, a small top table, and the terms."""

from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from iqreg.report import findings
from iqreg.report.fit_summary import errors_in_words, fitted_counts, rows_censored, top_table
from iqreg.report.headlines import quantile_of
from iqreg.report.tables import Report, Table, decimals, pvalue, rounded
from iqreg.report.view import FitView

_MOST_LEFT_OUT = 8  # terms with no signal that get a row each
_MOST_DECIMALS = 9


def _overview(fit: FitView, title: str | None) -> Table:
    data, (rows, environments) = fit.data, fitted_counts(fit)
    left = [("Dep. Variable:", data.response), ("Quantile (tau):", f"{fit.tau:g}")]
    right = [
        ("No. Observations:", rows),
        ("Pseudo R-squared:", f"{round(fit.prsquared, 3) + 0.0:.3f}"),
    ]
    if data.n_env > 1:
        left += [("Terms selected:", f"{len(fit.selected)} of {len(data.terms)}")]
        left += [("Verdict:", "not invariant" if fit.verdict == "none" and fit.df else fit.verdict)]
        right.insert(
            1, ("Environments:", environments + f" ({fit.env_name})" * (fit.env_name != "env"))
        )
        right += [("Invariance p-value:", pvalue(fit.pvalue))]
    usual = {"Estimator:": "adaptive", "Covariance:": "sandwich (local)"}
    more = {
        "Estimator:": fit.estimator,
        "Covariance:": errors_in_words(fit),
        "Dropped, incomplete:": str(data.n_missing),
        "Dropped, weight 0:": str(data.n_weightless),
    }
    entries = [(label, value) for label, value in more.items() if value != usual.get(label, "0")]
    entries += [("Rows censored:", rows_censored(data))] * bool(data.n_left + data.n_right)
    entries += [("Intercept:", f"mean of the {data.n_env}")] * data.env_intercepts
    left, right = left + entries[::2], right + entries[1::2] + [("", "")] * (len(entries) % 2)
    return top_table(data, left, right, title)


def _figures(row: Sequence[float]) -> list[str]:
    """To the decimals that show two figures of the error."""
    b, se, _, p, low, high = row
    if pd.isna(b):
        return ["not estimable", *[""] * 4]
    places = decimals(se)
    plain = se > 0 and places <= _MOST_DECIMALS and abs(b) < 1e12
    texts = [f"{v:.{places}f}" if plain else rounded(v) for v in (b, se, low, high)]
    return [*texts[:2], pvalue(p), *texts[2:]]


def _terms(fit: FitView, coefficients: pd.DataFrame) -> Iterator[Table]:
    roles = findings.role_labels(fit)
    rows = [
        [name, *_figures(row), roles.get(fit.term_of.get(name, ""), "")]
        for name, *row in coefficients.itertuples()
    ]
    left_out = [term for term in fit.data.terms if term not in fit.selected]
    quiet = [term for term in left_out if roles.get(term) in (findings.NO_SIGNAL, None)]
    counted = set(quiet) if len(quiet) > _MOST_LEFT_OUT else set()
    names = {term: term for term in left_out if term not in counted}
    names |= {quiet[0]: f"{len(quiet)} other terms"} if counted else {}
    rows += [[name, "left out", *[""] * 4, roles.get(term, "")] for term, name in names.items()]
    z_or_t, width = "t" if fit.error_df < float("inf") else "z", 6 + bool(roles)
    header = [
        "",
        "coef",
        "std err",
        f"P>|{z_or_t}|",
        f"[{fit.alpha / 2:g}",
        f"{1 - fit.alpha / 2:g}]",
    ]
    if rows:
        yield Table([row[:width] for row in rows], [*header, "role"][:width], "lrrrrrl"[:width])


def _key(fit: FitView) -> str:
    """What the table's numbers mean, and what they rest on."""
    said = f"coef is the change in {quantile_of(fit)} per unit of its column."
    if any("[T." in column for column, term in fit.term_of.items() if term in fit.selected):
        said = f"{said[:-1]}, or from the reference level."
    terms = findings.terms_by_label(fit)
    if terms[findings.VARIES] or terms[findings.MAY_VARY]:
        said += " Where it varies, heterogeneity() has its average and spread."
    if findings.NO_SIGNAL in findings.role_labels(fit).values():
        said += " No signal means no clear effect beside the selected terms."
    if fit.data.n_left + fit.data.n_right:
        said += " Censoring is assumed independent of the response, given the terms."
    if fit.data.n_env > 1:
        said += " Errors do not allow for the selection"
        if fit.df and fit.verdict != "invariant" and fit.cov_type != "environments":
            said += ", and hold for these environments only"
        said += "."
    return f"{said} summary(details=True) has more."


def short_summary(
    fit: FitView, coefficients: pd.DataFrame, title: str | None, details: Callable[[], Report]
) -> Report:
    notes = [*findings.cautions(fit), *[_key(fit)] * (fit.data.event is None)]
    tables = [_overview(fit, title), *_terms(fit, coefficients)]
    return Report(tables, notes, findings.of_fit(fit), details)
