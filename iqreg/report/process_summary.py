"""The side-by-side summary of a quantile process."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import pandas as pd

from iqreg._validation import listing
from iqreg.report.fit_summary import data_notes, search_note
from iqreg.report.tables import Report, Table, number, pvalue
from iqreg.report.view import FitView

_SIDE_BY_SIDE = 5


def _table(fits: Sequence[FitView], names: Sequence[str], title: str) -> Table:
    rows = []
    for name in names:
        pairs = [(fit.params[name], fit.bse[name]) for fit in fits]
        rows.append([name, *("-" if pd.isna(se) else number(b) for b, se in pairs)])
        rows.append(["", *("" if pd.isna(se) else f"({number(se)})" for _, se in pairs)])
    rows.append(["Verdict", *(fit.verdict.removesuffix(" invariant") for fit in fits)])
    rows.append(["Drift", *(number(fit.drift) for fit in fits)])
    rows.append(["Gamma", *(f"{fit.gamma:g}" for fit in fits)])
    rows.append(["Pseudo R-squared", *(f"{fit.prsquared:.4f}" for fit in fits)])
    rows.append(["Invariance p-value", *(pvalue(fit.pvalue) for fit in fits)])
    return Table(rows, ["tau", *(f"{fit.tau:g}" for fit in fits)], title=title)


def _notes(fits: Sequence[FitView]) -> Iterator[str]:
    where, data = defaultdict(list), fits[0].data
    for fit in fits:
        for category, message in fit.cautions:
            where[f"Warning: {message}" if category else message].append(fit.tau)
        for note in search_note(fit):
            where[note].append(fit.tau)
    for message, taus in where.items():
        yield message if len(taus) == len(fits) else f"At tau = {listing(taus, 20)}: {message}"
    if len({tuple(fit.selected) for fit in fits}) > 1:
        yield (
            "The set of terms changes with tau, and a coefficient can jump just because another "
            "term enters. To compare quantiles, use test_equal or fit_process(common_set=True)."
        )
    varying = {
        name
        for fit in fits
        for name in fit.left_out.index[fit.left_out["reason"] == "breaks invariance"]
    }
    if names := [name for name in data.terms if name in varying]:
        yield (
            "Left out at some tau for an effect that varies, not for having none: "
            f"{listing(names, 20)}. See heterogeneity() of each fit; keep= retains a term."
        )
    if never := [name for name in data.terms if not any(name in fit.selected for fit in fits)]:
        yield f"Never selected: {listing(never, 20)}."
    yield from data_notes(data)
    yield "A dash is not selected. Standard errors (in brackets) are conditional on the selection."


def process_summary(fits: Sequence[FitView], title: str | None) -> Report:
    data, bse = fits[0].data, pd.DataFrame([fit.bse for fit in fits])
    title = (
        title
        or f"Quantile process of {data.response}: {data.n_rows} rows, {data.n_env} environments"
    )
    tables = [
        _table(
            fits[i : i + _SIDE_BY_SIDE], list(bse.columns[bse.notna().any()]), "" if i else title
        )
        for i in range(0, len(fits), _SIDE_BY_SIDE)
    ]
    return Report(tables, list(_notes(fits)))
