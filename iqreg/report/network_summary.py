"""The summary of a network that was found as one graph."""

from collections.abc import Iterator, Sequence

import pandas as pd

from iqreg.report.headlines import named
from iqreg.report.tables import Report, Table, number

_MOST_ENVIRONMENTS = 20


def _probability(value: float) -> str:
    return ">0.99" if value > 0.99 else f"{value:.2f}"


def _tables(edges: pd.DataFrame, links: pd.DataFrame, disturbed: pd.DataFrame) -> Iterator[Table]:
    rows = [
        (
            e.source,
            e.target,
            _probability(e.link),
            _probability(e.direction),
            "in a tail" if e.tail else number(e.coefficient),
        )
        for e in edges.itertuples()
    ]
    header = ["Source", "Target", "link", "direction", "coefficient"]
    yield Table(rows or [("none", "", "", "", "")], header, "llrrr", "Discovered edges")
    if len(links):
        ties = [(e.first, e.second, _probability(e.link), e.reason) for e in links.itertuples()]
        yield Table(ties, ["Between", "and", "link", "reason"], "llrl", "Linked, direction unknown")
    hit = disturbed[disturbed.any(axis=1)].head(_MOST_ENVIRONMENTS)
    if pairs := [(label, named(map(str, row.index[row]))) for label, row in hit.iterrows()]:
        yield Table(pairs, ["Environment", "seems to disturb"], "ll")


def network_summary(
    edges: pd.DataFrame,
    links: pd.DataFrame,
    disturbed: pd.DataFrame,
    logged: Sequence[object],
    tau: float,
    more: Sequence[str],
) -> Report:
    """``links`` are those without a direction."""
    lead = (
        f"Links with a direction: {len(edges)}. Links whose direction the data cannot tell: "
        f"{len(links)}."
    )
    notes = [
        *more,
        "link and direction are the odds, as probabilities, of this graph against the best one "
        "without the link, and with it reversed. A hidden common cause also makes a link.",
        f"A coefficient is at tau = {tau:g}, beside the target's other parents, in the "
        "environments that do not disturb the target. coefficients has every tau.",
    ]
    if logged:
        notes.append(f"These skewed variables are taken in logarithms: {named(map(str, logged))}.")
    if (n := int(disturbed.any(axis=1).sum())) > _MOST_ENVIRONMENTS:
        notes.append(f"disturbed has all {n} environments that seem to disturb a variable.")
    elif n and len(disturbed) == 2:
        notes.append("Of two environments, either may be the one that disturbs a variable.")
    return Report(list(_tables(edges, links, disturbed)), notes, [lead])
