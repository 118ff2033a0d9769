"""The summary of a treatment's effect."""

import math
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import pandas as pd

from iqreg.report.fit_summary import data_notes
from iqreg.report.headlines import named
from iqreg.report.tables import Report, Table, pvalue
from iqreg.report.view import EffectView

_HEADLINE_CONTRASTS = 3


class _Digits:
    """Formats estimates to the decimals that the errors warrant."""

    def __init__(self, errors: pd.Series) -> None:
        least = errors[errors > 0].min()
        self._decimals = 1 - math.floor(math.log10(least)) if least > 0 else 2

    def __call__(self, value: float) -> str:
        if math.isnan(value):
            return "-"
        if not -6 < self._decimals < 7:
            return f"{value:.3g}"
        return f"{round(value, max(self._decimals, 0)) + 0.0:.{max(self._decimals, 0)}f}"

    def range(self, low: float, high: float) -> str:
        return "-" if math.isnan(low) else f"{self(low)} to {self(high)}"


def _subject(view: EffectView, contrast: int) -> str:
    if not view.levels:
        return f"one unit more of {view.treatment}"
    return f"{view.treatment} {view.levels[1 + contrast]} rather than {view.levels[0]}"


def _change(view: EffectView, row: Any, target: str, digits: _Digits) -> str:
    level, sign = f"{100 * (1 - view.alpha):g}% interval", math.copysign(1, row.effect)
    if not (row.pvalue < view.alpha or row.here_pvalue < view.alpha):
        estimate = f"{digits(row.effect)}, {level} {digits.range(row.lower, row.upper)}"
        return f"has no clear effect on {target} ({estimate})"
    change = f"{'raises' if sign > 0 else 'lowers'} {target} by {digits(abs(row.effect))}"
    wide, here = (
        digits.range(*sorted(sign * end for end in ends))
        for ends in ((row.lower, row.upper), (row.here_lower, row.here_upper))
    )
    if row.pvalue < view.alpha:
        return f"{change} ({level} {wide})"
    return (
        f"{change} ({level} {here} for these {row.sites} sites, but {wide} for such sites at large)"
    )


def _headlines(view: EffectView, digits: _Digits) -> Iterator[str]:
    tau = min(view.taus, key=lambda t: abs(t - 0.5))
    rows = [(i, row) for i, row in enumerate(view.table.loc[tau].itertuples()) if row.sites]
    more, rows = len(rows) - _HEADLINE_CONTRASTS, rows[:_HEADLINE_CONTRASTS]
    quantile = f"the {'median' if tau == 0.5 else f'{tau:g} quantile'} of {view.data.response}"
    parts = [
        f"{_subject(view, i)} {_change(view, row, quantile if row is rows[0][1] else 'it', digits)}"
        for i, row in rows
    ]
    rest = f"; the tables have {more} more" * (more > 0)
    yield f"On average over the sites, {'; '.join(parts)}{rest}."
    i, row = min(rows, key=lambda item: item[1].pvalue)
    _, across, between, _ = view.tests.loc[row.Index]
    subject = f"The effect of {view.levels[1 + i]}" if len(rows) > 1 else "The effect"
    shape = "changes" if across < view.alpha else "does not clearly change"
    shape = f"{shape} across quantiles, and " * (not math.isnan(across))
    if math.isnan(row.between_sd):
        why = "too few clusters" if view.arms is None else "one treatment"
        yield f"{subject} {shape}cannot be compared between sites, since each has {why}."
        return
    varies = "differs" if between < view.alpha else "does not clearly differ"
    expected = digits.range(row.new_site_lower, row.new_site_upper)
    yield f"{subject} {shape}{varies} between sites: at a new one, expect {expected}."


def _tables(view: EffectView, digits: _Digits) -> Iterator[Table]:
    level, within = f"{100 * (1 - view.alpha):g}%", view.table["between_sd"].notna().any()
    header = ["tau", "effect", "std err", f"{level} interval"]
    header += ["between_sd (interval)", "at a new site"]
    spread = attrgetter("between_sd_lower", "between_sd_upper")
    for contrast in view.tests.index:
        rows = [
            [
                f"{row.Index:g}",
                digits(row.effect),
                digits(row.std_err),
                digits.range(row.lower, row.upper) if row.sites else "not estimable",
                f"{digits(row.between_sd)} ({digits.range(*spread(row))})" if row.sites else "-",
                digits.range(row.new_site_lower, row.new_site_upper),
            ][: None if within else 4]
            for row in view.table.xs(contrast, level=1).itertuples()
        ]
        title = f"Effect on {view.data.response} of {view.treatment}: {contrast}"
        yield Table(rows, header[: len(rows[0])], title=title)
    nulls = [
        "No effect at any tau",
        "The same effect at every tau",
        "The same effect at every site",
        "No effect in just these sites",
    ]
    tests = [
        (null, *map(pvalue, p))
        for null, p in zip(nulls, view.tests.T.to_numpy(), strict=True)
        if not pd.isna(p).all()
    ]
    yield Table(tests, ["p-value of", *view.tests.index])
    if view.by is not None:
        yield from _by_moderator(view, view.by, level)


def _by_moderator(view: EffectView, table: pd.DataFrame, level: str) -> Iterator[Table]:
    tau, digits = min(view.taus, key=lambda t: abs(t - 0.5)), _Digits(table["std_err"])
    for contrast, part in table.loc[tau].groupby(level=0, sort=False):
        rows: list[Any] = [
            (
                row.Index[1],
                digits(row.effect),
                digits(row.std_err),
                digits.range(row.lower, row.upper),
            )
            for row in part.itertuples()
        ]
        title = f"By {view.trait}, at tau = {tau:g}: {contrast}"
        yield Table(rows, [str(view.trait), "effect", "std err", f"{level} interval"], title=title)


def _moderator_note(view: EffectView, table: pd.DataFrame) -> str:
    tau, parts = min(view.taus, key=lambda t: abs(t - 0.5)), []
    for contrast, row in table.loc[tau].groupby(level=0, sort=False).first().iterrows():
        share = "none that shows" if math.isnan(row["explained"]) else f"{row['explained']:.0%}"
        p = pvalue(row["pvalue"]).replace("<", "< ")
        share += f" for {contrast}" * (len(view.tests) > 1)
        parts.append(f"{share} (p {'' if '<' in p else '= '}{p})")
    return (
        f"Of the variance between sites at tau = {tau:g}, {view.trait} accounts for "
        f"{named(parts)}. That is an association among sites."
    )


def _notes(view: EffectView) -> Iterator[str]:
    data, counts = view.data, view.table["sites"].groupby(level=1, sort=False).max()
    yield from (f"Warning: {message}" for message in view.warnings)
    if view.by is not None:
        yield _moderator_note(view, view.by)
    given = named(["the site", *view.adjusters])
    yield (
        f"This is a conditional quantile effect: it compares quantiles given {given}, and is not "
        "the effect on any one row. It is causal only if the treatment was randomised or the "
        "adjusters suffice."
    )
    what = "own effects" if view.arms is None else "own quantiles, compared between treatments"
    less = ", and less where the treatment hardly varies" * (view.arms is None)
    clusters = "" if data.n_clusters is None else f" in {data.n_clusters} clusters"
    yield (
        f"The estimand is the average of the sites' {what}. They weigh as in the model, by size "
        f"unless env_weights says otherwise{less}. Errors treat the {data.n_env} sites, of "
        f"{data.n_rows} rows{clusters}, as a sample of such sites."
    )
    if len(fewer := counts[counts < data.n_env]):
        said = named(f"{n} for {contrast}" for contrast, n in fewer.items())
        yield f"Only sites where the treatment varies can tell its effect: {said}."
    if view.step is not None:
        steps = f"moves in steps of {view.step:.4g}" if view.step else "has many ties"
        yield (
            f"The response {steps}, so its quantiles are those of averaged jittering: each value "
            "is spread evenly over its step."
        )
    yield from data_notes(data)


def effect_summary(view: EffectView) -> Report:
    digits = _Digits(view.table["std_err"])
    return Report(list(_tables(view, digits)), list(_notes(view)), _headlines(view, digits))
