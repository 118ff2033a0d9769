"""The detailed summary of one fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from iqreg.report.headlines import headlines
from iqreg.report.tables import Report, Table, number, pvalue, rounded
from iqreg.report.view import HEADLINE, METHOD, DataView, FitView

_RULES = {
    "fixed": "",
    "test": " (auto)",
    "common": " (auto)",
    "cv": " (held-out)",
    "fallback": " (held-out)",
}
_MOST_LISTED = 15
Entries = Sequence[tuple[str, object]]  # labels and values


def errors_in_words(res: FitView) -> str:
    if res.cov_type == "environments":
        return "between environments" if res.data.n_clusters is None else "environments, clusters"
    if res.data.n_clusters is not None:
        return f"{res.data.n_clusters} clusters"
    return "sandwich" if res.bandwidth else f"sandwich ({res.cov_type})"


def fitted_counts(res: FitView) -> tuple[str, str]:
    """Of rows, and of environments."""
    rows, n_env = res.data.n_rows, res.data.n_env
    if res.set_aside:
        return f"{res.n_fitted} of {rows}", f"{n_env - len(res.set_aside)} of {n_env}"
    return str(rows), str(n_env)


def rows_censored(data: DataView) -> str:
    return f"{data.n_left + data.n_right} ({(data.n_left + data.n_right) / data.n_rows:.0%})"


def top_table(data: DataView, left: Entries, right: Entries, title: str | None) -> Table:
    rows = [(*a, *b) for a, b in zip(left, right, strict=True)]
    usual = "Invariant " * (data.n_env > 1) + "Quantile Regression Results"
    return Table(rows, align="lllr", title=usual if title is None else str(title))


def _overview(res: FitView, title: str | None) -> Table:
    data, (n_rows, environments) = res.data, fitted_counts(res)
    excess_loss = res.loss / res.pooled_loss - 1 if res.pooled_loss else float("nan")
    dropped = data.n_missing + data.n_weightless
    left = [
        ("Dep. Variable:", data.response),
        ("Quantile (tau):", f"{res.tau:g}"),
        ("Estimator:", res.estimator),
        ("Gamma:", f"{res.gamma:g}{_RULES[res.rule]}"),
        ("Bandwidth:", f"{res.bandwidth:.4g}" if res.bandwidth else "none"),
        ("Search:", "completed" if res.completed else "not completed"),
        ("Covariance:", errors_in_words(res)),
        ("Verdict:", res.verdict),
        ("Drift:", rounded(res.drift)),
    ]
    right = [
        ("No. Observations:", n_rows),
        ("Rows dropped:", dropped),
        ("Environments:", environments),
        ("Terms selected:", f"{len(res.selected)} of {len(data.terms)}"),
        ("Pseudo R-squared:", f"{res.prsquared:.4f}"),
        (
            "Loss above pooled fit:",
            f"{excess_loss:.1%}" if excess_loss < 10 else f"{rounded(excess_loss + 1)} times",
        ),
        (f"Invariance chi2({res.df}):", f"{res.statistic:.2f}" if res.df else "-"),
        ("Invariance p-value:", pvalue(res.pvalue)),
        ("Drift with all terms:", rounded(res.pooled_drift)),
    ]
    if data.n_env == 1:
        left = [*left[:2], *[left[4]] * bool(res.bandwidth), left[6]]
        right = [*right[:2], right[4], *[("", "")] * bool(res.bandwidth)]
    if data.n_left + data.n_right:
        sides = "both sides" if data.n_left and data.n_right else "left" if data.n_left else "right"
        left.insert(1, ("Censoring:", sides))
        right.insert(1, ("Rows censored:", rows_censored(data)))
    return top_table(data, left, right, title)


def _coefficients(table: pd.DataFrame, alpha: float, z_or_t: str) -> Iterator[Table]:
    rows = [
        (
            name,
            number(b),
            number(se),
            number(z, 2) if abs(z) >= 1e3 else f"{z:.2f}",
            f"{p:.3f}",
            number(low),
            number(high),
        )
        if not pd.isna(b)
        else (name, "not estimable", *["-"] * 5)
        for name, b, se, z, p, low, high in table.itertuples()
    ]
    if rows:
        limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        yield Table(rows, ["", "coef", "std err", z_or_t, f"P>|{z_or_t}|", *limits])


def _left_out(res: FitView) -> Iterator[Table]:
    tested = [row for row in res.left_out.itertuples() if row.reason != "screened out"]
    copies = {term for group in res.near_copies.values() for term in group}
    tested = [
        row._replace(reason="near-copy")
        if row.Index in copies and row.reason == "no signal"
        else row
        for row in tested
    ]
    n_no_signal = sum(row.reason == "no signal" for row in tested)
    collapsed = (len(tested) > _MOST_LISTED or res.n_screened is not None) and n_no_signal
    rows = [
        (
            row.Index,
            row.reason,
            f"{row.loss_change:+.1%}",
            pvalue(row.signal_pvalue),
            pvalue(row.added_pvalue),
        )
        for row in tested
        if not (collapsed and row.reason == "no signal")
    ]
    if collapsed:
        rows.append((f"{n_no_signal} other term{'s' * (n_no_signal > 1)}", "no signal", "", "", ""))
    if n_screened_out := len(res.left_out) - len(tested):
        rows.append(
            (f"{n_screened_out} other term{'s' * (n_screened_out > 1)}", "screened out", "", "", "")
        )
    if rows:
        header = ["Left out", "reason", "loss_change", "signal_pvalue", "added_pvalue"]
        yield Table(rows, header, "llrrr")


def _varying(res: FitView) -> Iterator[Table]:
    def agreeing(row: Any) -> str:
        if pd.isna(row.between_sd):
            return "-"
        return f"{row.agreeing} of {row.sites}"

    def at_new_site(row: Any) -> str:
        return "-" if pd.isna(row.between_sd) else "same sign" if row.sign_holds else "may flip"

    rows = [
        (
            row.Index,
            number(row.effect),
            number(row.std_err),
            number(row.between_sd),
            agreeing(row),
            at_new_site(row),
        )
        for row in res.varying.iloc[:_MOST_LISTED].itertuples()
    ]
    if rows:
        yield Table(
            rows, ["Left out", "mean effect", "std err", "between_sd", "same sign in", "new site"]
        )


def _omission_notes(res: FitView) -> Iterator[str]:
    if len(res.left_out):
        yield (
            "A left-out term's p-values allow for drift between environments, so they can be "
            "larger than in a fit that includes it. roles() has the evidence on every term."
        )
    if len(res.varying):
        intercepts = (
            " If the spread is slight, the term may only move the environments' levels, which "
            "env_intercepts=True allows for."
        )
        yield (
            "With a term that breaks invariance, no one fit suits all environments. The last "
            "table fits it in each of them: between_sd estimates the spread of its slope, which "
            "heterogeneity() tests, and the last column says whether a new environment should "
            f"share the mean effect's sign.{intercepts * (not res.data.env_intercepts)}"
        )
    changes = [
        f"{term} moves {column} from {number(value)} to {number(res.params[column])}"
        for term, column, value in res.changes[:3]
        if not pd.isna(res.params[column])
    ]
    if changes:
        rest = len(res.changes) - 3
        more = f"; and likewise for {rest} more left-out term{'s' * (rest > 1)}" * (rest > 0)
        yield (
            f"Leaving out {'; leaving out '.join(changes)}{more}. Each move is over two of that "
            "coefficient's standard errors. Adjust for a left-out term, with keep=, only if you "
            "know it to be a cause: an effect of the response would bias the others."
        )


def causal_note(res: FitView) -> Iterator[str]:
    if res.roles is None or not res.selected or res.data.n_env == 1:
        return
    causes = res.roles["role"] == "cause"
    if not causes.any():
        yield (
            "The fit knows nothing of the study's design. For a randomised treatment use "
            "model.effect(), and adjust only for what was measured before it."
        )
    elif (res.roles["selected"] & res.roles["coef_without"].isna()).any():
        yield (
            "The table's coefficients are adjusted for terms that may be effects of the response, "
            "which can bias them. Report those of coef_without, in roles()."
        )


def sites_note(res: FitView) -> Iterator[str]:
    if res.df and res.verdict != "invariant" and res.cov_type != "environments":
        yield (
            "The environments differ, and the standard errors hold for just these ones. For the "
            "average over others like them, pass cov_type='environments'."
        )


def search_note(res: FitView) -> Iterator[str]:
    if res.n_screened is not None:
        yield (
            f"There are too few rows for {len(res.data.terms)} terms, so the fit first screened "
            f"them down to {res.n_screened}. Figures for all terms, or the pooled fit, refer to "
            "those."
        )
    if "subsample" in res.optimizer:
        yield "The search ran on a subsample. Its best sets were solved and improved on all rows."
    elif not res.completed:
        reason = "does not cover every set"
        if "branch-and-bound" in res.optimizer:
            reason = "used up its budget before it had covered every set"
        yield f"The search ({res.optimizer}) {reason}; this is the best set that it found."


def data_notes(data: DataView, probabilities: bool = False) -> Iterator[str]:
    sides = {"left": data.n_left, "right": data.n_right}
    if counts := [f"{n} are censored on the {side}" for side, n in sides.items() if n]:
        what, given = ("probabilities", "arm") if probabilities else ("quantiles", "predictors")
        given = "environment and the " * (data.n_env > 1) + given
        yield (
            f"Of the {data.n_rows} rows, {' and '.join(counts)}. The {what} are those of the "
            f"uncensored response, if censoring is independent of it given the {given}."
        )
    if data.n_missing:
        yield f"{data.n_missing} rows were dropped for missing values."
    if data.n_weightless:
        yield f"{data.n_weightless} rows were dropped for having weight 0."
    if data.env_intercepts:
        yield "Each environment has its own intercept; the one shown is their weighted mean."


def cautions(res: FitView) -> Iterator[str]:
    for category, message in res.cautions:
        if category != HEADLINE:
            yield message if category in ("", METHOD) else f"Warning: {message}"


def one_cohort_note(shapes: bool) -> str:
    return "The coefficients are associations, and no cause is confirmed." + (
        " Standard errors take the curves' shapes as given." * shapes
    )


def _notes(res: FitView) -> Iterator[str]:
    yield from cautions(res)
    yield from causal_note(res)
    yield from _omission_notes(res)
    if res.set_aside:
        yield (
            "The fit and its figures are from the other environments; resid and diagnostics() "
            "cover all."
        )
    yield from search_note(res)
    yield from data_notes(res.data)
    yield from sites_note(res)
    if res.data.n_env == 1:
        yield one_cohort_note(res.shapes is not None)
        return
    yield (
        "Standard errors and tests are conditional on the selected set"
        f"{' and its shapes' * (res.shapes is not None)}, and not corrected for the choice. "
        "bootstrap() shows how stable the "
        f"selection is{', given those shapes' * (res.shapes is not None)}."
    )


def fit_summary(
    res: FitView, coefficients: pd.DataFrame, alpha: float, title: str | None
) -> Report:
    return Report(
        [
            _overview(res, title),
            *_coefficients(coefficients, alpha, "t" if res.error_df < float("inf") else "z"),
            *_left_out(res),
            *_varying(res),
        ],
        list(_notes(res)),
        headlines(res),
    )
