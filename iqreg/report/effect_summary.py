"""The summary of a treatment's effect."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from iqreg.report.effect_headlines import Digits, effect_headlines, position
from iqreg.report.fit_summary import data_notes
from iqreg.report.headlines import named
from iqreg.report.tables import Report, Table, pvalue
from iqreg.report.view import EffectView

Column = tuple[str, list[str]]


def _table(view: EffectView, rows: pd.DataFrame, columns: list[Column], title: str = "") -> Table:
    """With the quantile or threshold first, unless there is only the one event."""
    if not view.of_probabilities or view.data.event is None:
        columns = [(str(rows.index.name), list(map(position, rows.index))), *columns]
    header, cells = zip(*columns, strict=True)
    return Table(list(zip(*cells, strict=True)), header, title=title)


def _effects(view: EffectView, contrast: str, digits: Digits) -> Table:
    table = view.table.xs(contrast, level=1)
    rows, response = list(table.itertuples()), view.data.response
    limits = [digits.range(r.lower, r.upper) if r.sites else "not estimable" for r in rows]
    columns: list[Column] = [("effect", [digits(r.effect) for r in rows])]
    columns += [("std err", [digits(r.std_err) for r in rows])] * (not view.of_probabilities)
    columns += [(f"{view.confidence} interval", limits)]
    if view.table["between_sd"].count():
        ends = [f" ({digits.range(r.between_sd_lower, r.between_sd_upper)})" for r in rows]
        spreads = [
            digits(r.between_sd) + e * (e != " (-)") for r, e in zip(rows, ends, strict=True)
        ]
        new_site = [digits.range(r.new_site_lower, r.new_site_upper) for r in rows]
        columns += [("between_sd (interval)", spreads), ("at a new site", new_site)]
    if view.of_probabilities:
        response = f"P({response} {f'= {view.data.event}' if view.data.event else '> threshold'})"
    return _table(view, table, columns, f"Effect on {response} of {view.treatment}: {contrast}")


def _ratios(view: EffectView, contrast: int, digits: Digits) -> Table:
    def ratio(value: float) -> str:
        return "-" if math.isnan(value) else f"{value:#.3g}".rstrip(".")

    def limits(name: str) -> list[str]:
        pairs = zip(rows[f"{name}_lower"], rows[f"{name}_upper"], strict=True)
        return ["-" if math.isnan(a) else f"{ratio(a)} to {ratio(b)}" for a, b in pairs]

    rows = view.table.xs(view.tests.index[contrast], level=1)
    arms = {"probability": "average P"}
    if view.levels:
        low, high = (f"P with {view.levels[i]}" for i in (0, 1 + contrast))
        arms = {"reference_probability": low, "probability": high}
    columns: list[Column] = [(arm, list(map(digits, rows[name]))) for name, arm in arms.items()]
    columns += [("ratio" if view.levels else "ratio per unit", list(map(ratio, rows["ratio"])))]
    columns += [(f"{view.confidence} interval", limits("ratio"))]
    columns += [("in just these sites", limits("ratio_here"))] * bool(
        rows["ratio_here_lower"].count()
    )
    return _table(view, rows, columns)


def _tests(view: EffectView) -> Iterator[Table]:
    place = "threshold" if view.of_probabilities else "tau"
    nulls = [
        "No effect" + f" at any {place}" * (not view.of_probabilities or len(view.positions) > 1),
        f"The same effect at every {place}",
        "The same effect at every site",
        "No effect in just these sites",
    ]
    tests = [
        (null, *map(pvalue, p))
        for null, p in zip(nulls, view.tests.T.to_numpy(), strict=True)
        if not pd.isna(p).all()
    ]
    if tests:
        yield Table(tests, ["p-value of", *view.tests.index])


def _central(view: EffectView, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The subgroups at one quantile or threshold, and the words for it."""
    at = view.most_central(table.index.unique(0))
    if not view.of_probabilities:
        return table.loc[at], f" at tau = {at:g}"
    return table.loc[at], f" above {position(at)}" * (view.data.event is None)


def _by_moderator(view: EffectView, table: pd.DataFrame) -> Iterator[Table]:
    (central, where), digits = _central(view, table), Digits(table["std_err"])
    for contrast, part in central.groupby(level=0, sort=False):
        rows: list[Any] = [
            (
                row.Index[1],
                digits(row.effect),
                digits(row.std_err),
                "not estimable" if math.isnan(row.effect) else digits.range(row.lower, row.upper),
            )
            for row in part.itertuples()
        ]
        title = f"By {view.trait}{',' * bool(where)}{where}: {contrast}"
        yield Table(
            rows, [str(view.trait), "effect", "std err", f"{view.confidence} interval"], title=title
        )


def _tables(view: EffectView, digits: Digits) -> Iterator[Table]:
    for i, contrast in enumerate(view.tests.index):
        yield _effects(view, contrast, digits)
        if view.of_probabilities:
            yield _ratios(view, i, digits)
    yield from _tests(view)
    if view.by is not None:
        yield from _by_moderator(view, view.by)


def _moderator_note(view: EffectView, table: pd.DataFrame) -> Iterator[str]:
    (central, where), parts = _central(view, table), []
    rows = central.groupby(level=0, sort=False).first().dropna(subset="pvalue")
    for contrast, row in rows.iterrows():
        clear = row["pvalue"] < view.alpha
        share = "a share" if math.isnan(row["explained"]) else f"{row['explained']:.0%}"
        share = share if clear else "no clear share"
        p = pvalue(row["pvalue"]).replace("<", "< ")
        share += f" for {contrast}" * (len(view.tests) > 1)
        parts.append(f"{share} (p {'' if '<' in p else '= '}{p})")
    if parts:
        yield (
            f"Of the variance between sites{where}, {view.trait} accounts for {named(parts)}. That "
            "is an association among sites."
        )


def _estimand(view: EffectView) -> Iterator[str]:
    data = view.data
    given = named(["the site"] * (data.n_env > 1) + view.adjusters) or "no other term"
    causal = "It is causal only if the treatment was randomised or the adjusters suffice."
    if view.of_probabilities:
        event = f" The event is that {data.response} is {data.event}." * (data.event is not None)
        yield f"This is a difference of probabilities, adjusted for {given}.{event} {causal}"
    else:
        yield (
            f"This is a conditional quantile effect: it compares quantiles given {given}, and is "
            f"not the effect on any one row. {causal}"
        )
    clusters = "" if data.n_clusters is None else f" in {data.n_clusters} clusters"
    if data.n_env == 1:
        yield f"Errors are for this one study, of {data.n_rows} rows{clusters}."
        return
    own = "probabilities" if view.of_probabilities else "quantiles"
    what = "own effects" if view.arms is None else f"own {own}, compared between treatments"
    less = ", and counts less if its treatment hardly varies" * (view.arms is None)
    yield (
        f"The estimand is the average of the sites' {what}. Each site is weighted by its size, "
        f"or as env_weights says{less}. Errors treat the {data.n_env} sites, of {data.n_rows} "
        f"rows{clusters}, as a sample of such sites."
    )


def _notes(view: EffectView) -> Iterator[str]:
    data, counts = view.data, view.table["sites"].groupby(level=1, sort=False).max()
    yield from (f"Warning: {message}" for message in view.warnings)
    yield from view.notes
    if view.by is not None:
        yield from _moderator_note(view, view.by)
    if len(view.sites):
        yield from _estimand(view)
    if len(fewer := counts[counts.between(1, data.n_env - 1)]):
        said = named(f"{n} for {contrast}" for contrast, n in fewer.items())
        yield f"Only sites where the treatment varies can tell its effect: {said}."
    if view.step is not None:
        steps = f"moves in steps of {view.step:.4g}" if view.step else "has many ties"
        yield (
            f"The response {steps}, so its quantiles are those of averaged jittering: each value "
            "is spread evenly over its step."
        )
    yield from data_notes(data, probabilities=view.of_probabilities)


def effect_summary(view: EffectView) -> Report:
    digits = Digits(view.table["std_err"])
    return Report(list(_tables(view, digits)), list(_notes(view)), effect_headlines(view, digits))
