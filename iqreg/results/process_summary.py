"""The side-by-side summary of a quantile process."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from iqreg._validation import listing
from iqreg.results.summary import data_notes, search_note
from iqreg.results.tables import Report, Table, number, pvalue

if TYPE_CHECKING:
    from iqreg.results.process import QuantileProcess

_SIDE_BY_SIDE = 5


def _table(process: "QuantileProcess", taus: list[float], title: str) -> Table:
    fits, params, bse = [process[tau] for tau in taus], process.params, process.bse
    rows = []
    for name in bse.columns[bse.notna().any()]:
        shown = bse.loc[taus, name].notna()
        rows.append([name, *params.loc[taus, name].map(number).where(shown, "-")])
        rows.append(["", *bse.loc[taus, name].map(lambda se: f"({number(se)})").where(shown, "")])
    rows.append(["Gamma", *(f"{fit.gamma:g}" for fit in fits)])
    rows.append(["Pseudo R-squared", *(f"{fit.prsquared:.4f}" for fit in fits)])
    rows.append(["Invariance p-value", *(pvalue(fit.invariance_test().pvalue) for fit in fits)])
    return Table(rows, ["tau", *(f"{tau:g}" for tau in taus)], title=title)


def _notes(process: "QuantileProcess") -> Iterator[str]:
    where = defaultdict(list)
    for tau in process:
        for category, message in process[tau]._record["cautions"]:
            where[f"Warning: {message}" if category else message].append(tau)
        for note in search_note(process[tau]):
            where[note].append(tau)
    for message, taus in where.items():
        yield message if len(taus) == len(process) else f"At tau = {listing(taus, 20)}: {message}"
    ever = process._ever_selected()
    if never := [name for name in process.model.term_names if name not in ever]:
        yield f"Never selected: {listing(never, 20)}."
    yield from data_notes(process[process.taus[0]])
    yield "A dash is not selected. Standard errors (in brackets) are conditional on the selection."


def process_summary(process: "QuantileProcess") -> Report:
    model, taus = process.model, process.taus
    size = f"{model.nobs} rows, {len(model.env_labels)} environments"
    title = f"Quantile process of {model.endog_names}: {size}"
    tables = [
        _table(process, taus[i : i + _SIDE_BY_SIDE], "" if i else title)
        for i in range(0, len(taus), _SIDE_BY_SIDE)
    ]
    return Report(tables, list(_notes(process)))
