"""The summary of a discovered network."""

from collections.abc import Iterator

import pandas as pd

from iqreg._validation import listing
from iqreg.report.headlines import named
from iqreg.report.tables import Report, Table, number
from iqreg.report.view import ARROW_BASES, NetworkView

_MOST_ENVIRONMENTS = 20


def _probability(value: float) -> str:
    return ">0.99" if value > 0.99 else f"{value:.2f}"


def _graph_tables(view: NetworkView, disturbed: pd.DataFrame) -> Iterator[Table]:
    rows: list[tuple[object, ...]] = [
        (
            e.source,
            e.target,
            "-" if e.basis == "activity" else _probability(e.link),
            _probability(e.direction) if e.basis in ("experiment", "data") else "-",
            e.basis,
            "in a tail" if e.tail else number(e.coefficient),
        )
        for e in view.edges.itertuples()
    ]
    header = ["Source", "Target", "link", "direction", "basis", "coefficient"]
    yield Table(rows or [("none", *[""] * 5)], header, "llrrlr", "Discovered edges")
    ties = [(e.first, e.second, _probability(e.link), e.reason) for e in view.links.itertuples()]
    if ties:
        yield Table(ties, ["Between", "and", "link", "reason"], "llrl", "Linked, direction unknown")
    hit = disturbed[disturbed.any(axis=1)].head(_MOST_ENVIRONMENTS)
    if pairs := [(label, named(map(str, row.index[row]))) for label, row in hit.iterrows()]:
        yield Table(pairs, ["Environment", "seems to disturb"], "ll")


def _graph_notes(view: NetworkView, disturbed: pd.DataFrame) -> Iterator[str]:
    yield (
        "link and direction are the odds, as probabilities, of this graph against the best one "
        "without the link, and with it reversed. A hidden common cause also makes a link."
    )
    if len(view.edges):
        yield (
            f"A coefficient is at tau = {view.tau:g}, beside the target's other parents, in the "
            "environments that do not disturb the target. coefficients has every tau."
        )
    if "activity" in set(view.edges["basis"]):
        yield "An activity target points to all that its experiments disturb, side effects too."
    if view.logged:
        yield f"These skewed variables are taken in logarithms: {named(map(str, view.logged))}."
    if (n := int(disturbed.any(axis=1).sum())) > _MOST_ENVIRONMENTS:
        yield f"disturbed has all {n} environments that seem to disturb a variable."
    elif n and len(disturbed) == 2 and "experiment" not in set(view.edges["basis"]):
        yield "Of two environments, either may be the one that disturbs a variable."


def _vote_tables(view: NetworkView) -> Iterator[Table]:
    rows = [
        (*e[1:3], f"{e.max_frequency:.2f}", f"{e.mean_frequency:.2f}", e.criterion, e.basis)
        for e in view.edges.itertuples()
    ]
    header = ["Source", "Target", "max frequency", "mean frequency", "criterion", "basis"]
    yield Table(rows or [("none", *[""] * 5)], header, "llrrrl", "Discovered edges")
    if links := [(a, b, f"{share:.2f}") for a, b, share in view.links.to_numpy()]:
        yield Table(links, ["Linked, direction unknown", "", "mean frequency"], "llr")


def _vote_notes(view: NetworkView) -> Iterator[str]:
    yield (
        f"Of {view.n_fits} fits, {view.n_failed} failed. An edge is kept if its frequency exceeds "
        f"{view.thresholds[0]:g} at some tau (i), or {view.thresholds[1]:g} on average (ii)."
    )
    if view.orient:
        yield "An edge must also be more frequent, on average, than its reverse."


def _headlines(view: NetworkView) -> Iterator[str]:
    counts = view.edges["basis"].value_counts()
    parts = [f"{counts[basis]} {words}" for basis, words in ARROW_BASES.items() if basis in counts]
    arrows = f"Arrows: {'; '.join(parts)}." if parts else "No arrow."
    yield f"{arrows} Links whose direction the data cannot tell: {len(view.links)}."
    if view.conflicts is not None:
        doubtful = view.conflicts[view.conflicts["basis"] == "unchecked"]
        if pairs := [f"{a} -> {b}" for a, b, _ in doubtful.to_numpy()]:
            yield (
                f"Against what you declared, the data alone would draw {named(pairs)}. That counts "
                "only if the environments are experiments."
            )
        elif view.conflicts.empty:
            yield "The data do not speak strongly against what you ruled out."


def network_summary(view: NetworkView) -> Report:
    if view.disturbed is None:
        tables, notes = _vote_tables(view), _vote_notes(view)
    else:
        tables, notes = _graph_tables(view, view.disturbed), _graph_notes(view, view.disturbed)
    unknown = f"No fit of {listing(view.unfitted, 20)} counted, so its causes are unknown."
    warnings = [f"Warning: {text}" for text in view.warnings]
    return Report(
        list(tables), [*warnings, *[unknown] * bool(view.unfitted), *notes], _headlines(view)
    )
