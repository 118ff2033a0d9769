"""The summary of one fit. It reads results and computes no statistics."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from iqreg.results.tables import Report, Table, number, pvalue

if TYPE_CHECKING:
    from iqreg.results.results import InvariantQuantRegResults as Results

_RULES = {"fixed": "", "test": " (by test)", "cv": " (held-out)", "fallback": " (held-out)"}
_MOST_LISTED = 15


def _overview(res: "Results") -> Table:
    design, record, test = res._design, res._record, res.invariance_test()
    losses, sample = record["losses"], res.model._sample
    paid = losses["fit"] / losses["pooled"] - 1 if losses["pooled"] else float("nan")
    penalised = res.estimator == "ks-iqr" and res.gamma > 0
    sandwich = "sandwich" if penalised else f"sandwich ({record['options']['cov_type']})"
    dropped = design.n_missing + design.n_weightless
    left = [
        ("Dep. Variable:", design.response),
        ("Quantile (tau):", f"{res.tau:g}"),
        ("Estimator:", res.estimator),
        ("Gamma:", f"{res.gamma:g}{_RULES[record['rule']]}"),
        ("Bandwidth:", f"{res.bandwidth:.4g}"),
        ("Objective:", f"{res.objective:.6g}"),
        ("Search:", "completed" if record["completed"] else "not completed"),
        ("Covariance:", sandwich if sample.groups is None else f"{sample.n_groups} clusters"),
    ]
    right = [
        ("No. Observations:", res.nobs),
        ("Rows dropped:", dropped),
        ("Environments:", sample.n_env),
        ("Terms selected:", f"{len(res.selected)} of {len(res.model.term_names)}"),
        ("Pseudo R-squared:", f"{res.prsquared:.4f}"),
        ("Loss above pooled fit:", f"{paid:.1%}" if paid < 10 else f"{paid + 1:.3g} times"),
        (f"Invariance chi2({test.df}):", f"{test.statistic:.2f}" if test.df else "-"),
        ("Invariance p-value:", pvalue(test.pvalue)),
    ]
    rows = [(*a, *b) for a, b in zip(left, right, strict=True)]
    return Table(rows, align="lllr", title="Invariant Quantile Regression Results")


def _coefficients(res: "Results", alpha: float) -> Iterator[Table]:
    limits = res.conf_int(alpha)
    figures = zip(
        res.params.items(), res.bse, res.tvalues, res.pvalues, limits[0], limits[1], strict=True
    )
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
        for ((name, b), se, z, p, low, high), fitted in zip(figures, res._fitted, strict=True)
        if fitted
    ]
    if rows:
        yield Table(
            rows, ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        )


def _left_out(res: "Results") -> Iterator[Table]:
    table = res.explain()
    quiet = table["reason"] == "no signal"
    folded = len(table) > _MOST_LISTED and quiet.any()
    rows = [
        (
            name,
            row.reason,
            f"{row.loss_change:+.1%}",
            pvalue(row.signal_pvalue),
            pvalue(row.added_pvalue),
        )
        for name, row in (table[~quiet] if folded else table).iterrows()
    ]
    if folded:
        rows.append((f"{quiet.sum()} other terms", "no signal", "", "", ""))
    if rows:
        header = ["Left out", "why", "loss if added", "signal p", "invariance p"]
        yield Table(rows, header, "llrrr")


def search_note(res: "Results") -> Iterator[str]:
    search = res.search
    if "subsample" in search.optimizer:
        yield "The search ran on a subsample. Its best sets were solved and improved on all rows."
    elif not search.completed:
        reason = "does not cover every set"
        if "branch-and-bound" in search.optimizer:
            reason = "used up its budget before it had covered every set"
        yield f"The search ({search.optimizer}) {reason}; this is the best set that it found."


def data_notes(res: "Results") -> Iterator[str]:
    design = res._design
    if design.n_missing:
        yield f"{design.n_missing} rows were dropped for missing values."
    if design.n_weightless:
        yield f"{design.n_weightless} rows were dropped for having weight 0."
    if design.env_intercepts:
        yield "Each environment has its own intercept; the one shown is their weighted mean."


def _notes(res: "Results") -> Iterator[str]:
    for category, message in res._record["cautions"]:
        yield f"Warning: {message}" if category else message
    test = res.invariance_test()
    if test.pvalue < 0.05 and res._record["rule"] != "fallback":
        yield (
            "The invariance test rejects the selected set at 5%, so take care in reading its "
            "terms as causes. diagnostics() shows which environments disagree."
        )
    yield from search_note(res)
    yield from data_notes(res)
    yield (
        "Standard errors and tests are conditional on the selected set. bootstrap() shows how "
        "stable the selection is."
    )


def fit_summary(res: "Results", alpha: float) -> Report:
    return Report([_overview(res), *_coefficients(res, alpha), *_left_out(res)], list(_notes(res)))
