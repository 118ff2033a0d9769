"""The sentences that head the summary of an effect. Every interval is of the signed effect."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from iqreg.report.view import EffectView

_HEADLINE_CONTRASTS = 3


class Digits:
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


def position(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def target(view: EffectView, at: Any) -> str:
    """The quantile or the probability that one row of the table is about."""
    response = view.data.response
    if not view.of_probabilities:
        return f"the {'median' if at == 0.5 else f'{at:g} quantile'} of {response}"
    if view.data.event is not None:
        return f"the probability that {response} is {view.data.event}"
    return f"the probability that {response} exceeds {position(at)}"


def _subject(view: EffectView, contrast: int) -> str:
    if not view.levels:
        return f"one unit more of {view.treatment}"
    return f"{view.treatment} {view.levels[1 + contrast]} rather than {view.levels[0]}"


def _change(view: EffectView, row: Any, what: str, digits: Digits) -> str:
    estimate = f"effect {digits(row.effect)}, {view.confidence} interval"
    wide, risks = digits.range(row.lower, row.upper), ""
    if view.of_probabilities and view.levels:
        risks = f"from {digits(row.reference_probability)} to {digits(row.probability)}; "
    if not (row.pvalue < view.alpha or row.here_pvalue < view.alpha):
        return f"has no clear effect on {what} ({risks}{estimate} {wide})"
    change = f"{'raises' if row.effect > 0 else 'lowers'} {what} by {digits(abs(row.effect))}"
    if not row.pvalue < view.alpha:
        here = digits.range(row.here_lower, row.here_upper)
        wide = f"{here} for these {row.sites} sites, but {wide} for such sites at large"
    return f"{change} ({risks}{estimate} {wide})"


def _variation(view: EffectView, subject: str, row: Any, digits: Digits) -> str:
    _, across, between, _ = view.tests.loc[row.Index]
    shape = "changes" if across < view.alpha else "does not clearly change"
    shape += f" across {'thresholds' if view.of_probabilities else 'quantiles'}, and "
    shape *= not math.isnan(across)
    if view.data.n_env == 1:
        return f"{subject} {shape}was not tested for invariance, since there is one cohort."
    if math.isnan(row.between_sd):
        why = "too few clusters or rows" if view.arms is None else "one treatment"
        return f"{subject} {shape}cannot be compared between sites, since each has {why}."
    varies = "differs" if between < view.alpha else "does not clearly differ"
    expected = digits.range(row.new_site_lower, row.new_site_upper)
    return (
        f"{subject} {shape}{varies} between sites. At a new one it could be {expected} "
        f"({view.confidence} prediction interval)."
    )


def effect_headlines(view: EffectView, digits: Digits) -> Iterator[str]:
    """They speak of the most central row, and of another if that is on a mass point."""
    table = view.table.assign(direct=view.on_mass_point)
    averaged = table[(table["sites"] > 0) & ~table["direct"]].index.unique(0)
    if not view.positions:
        yield "These data give no effect at the quantiles asked for; see the warning."
    elif table.loc[at := view.most_central(view.positions), "direct"].any():
        said = target(view, at)
        yield (
            f"{said[0].upper()}{said[1:]} sits on a mass point, so it says little of the "
            "treatment. Pass above=[...] for the effect on the probability of exceeding a value."
        )
    if not len(averaged):
        return
    at = view.most_central(averaged)
    rows = [(i, r) for i, r in enumerate(table.loc[at].itertuples()) if r.sites and not r.direct]
    more, rows = len(rows) - _HEADLINE_CONTRASTS, rows[:_HEADLINE_CONTRASTS]
    parts = [
        f"{_subject(view, i)} {_change(view, row, 'it' if k else target(view, at), digits)}"
        for k, (i, row) in enumerate(rows)
    ]
    rest = f"; the tables have {more} more" * (more > 0)
    where = "In this study" if view.data.n_env == 1 else "On average over the sites"
    yield f"{where}, {'; '.join(parts)}{rest}."
    i, row = min(rows, key=lambda item: item[1].pvalue)
    subject = f"The effect of {view.levels[1 + i]}" if len(rows) > 1 else "The effect"
    yield _variation(view, subject, row, digits)
