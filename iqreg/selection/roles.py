"""Which of the selected terms are confirmed as causes.

Invariance alone cannot tell a cause from an effect of y that no environment disturbs, and the
graph alone is confidently wrong on ordinary site data. So a cause needs all of these:

1. the selected set holds, and the term's own effect is clear and steady;
2. the environments could have refuted the set, and did refute a rival;
3. the graph of all columns is sure of an arrow from the term to y.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.search.screening import Screen
from iqreg.selection import explanation
from iqreg.selection.explanation import LeftOut
from iqreg.selection.rule import NONE, Rule
from iqreg.selection.selector import Selector
from iqreg.selection.twins import twins

CAUSE, UNCONFIRMED, VARIES, NO_SIGNAL = "cause", "unconfirmed", "varies", "no signal"
_LEFT_OUT = {
    explanation.BREAKS: VARIES,
    explanation.UNEVEN: VARIES,
    explanation.NO_SIGNAL: NO_SIGNAL,
}


@dataclass(frozen=True)
class Role:
    term: int
    role: str
    reason: str  # from `judge`, or a left-out term's from `explain`
    direction: float  # the graph's probability of an arrow from the term to y
    signal_pvalue: float
    varies_pvalue: float
    column: int  # the term's most significant one
    without: float  # its coefficient without the unconfirmed terms


class SelectedTerm(NamedTuple):
    """The figures of one selected term."""

    signal: bool  # whether pruning would keep it
    signal_pvalue: float
    varies_pvalue: float
    variation: float  # the standard deviation of its effect between environments, over its size
    direction: float
    twinned: bool = False


def put_to_the_test(rule: Rule, terms: TermSet, ordinary: TermSet) -> bool:
    """Whether the environments ruled out the ordinary fit, or the fit on no terms."""
    beats_ordinary = not ordinary <= terms and rule.far_steadier(terms, ordinary)
    return beats_ordinary or rule.absorbs_differences(terms)


def judge(term: SelectedTerm, rule: Rule, holds: bool, tested: bool) -> tuple[str, str]:
    """A selected term's role, and the first thing that stands between it and being a cause."""
    obstacles = (
        (term.varies_pvalue < LEVEL and term.variation > rule.tolerance, VARIES, "effect varies"),
        (not term.signal, NO_SIGNAL, "no clear effect"),
        (not holds, UNCONFIRMED, "set not invariant"),
        (not tested, UNCONFIRMED, "nothing ruled out"),
        (term.twinned, UNCONFIRMED, "has a twin"),
        (not term.signal_pvalue < rule.constants.plain, UNCONFIRMED, "weak effect"),
        (np.isnan(term.direction), UNCONFIRMED, "not in the graph"),
        (term.direction <= rule.constants.sure, UNCONFIRMED, "direction unsure"),
    )
    return next(((role, why) for met, role, why in obstacles if met), (CAUSE, "confirmed"))


def with_its_products(own: Role, products: Sequence[Role], selected: TermSet) -> Role:
    """A term's role, given those of the products that the fit added and the user never sees.

    A product can lend the term its signal, or its fault. It cannot confirm the term.
    """
    alike = [p for p in products if (p.term in selected) == (own.term in selected)]
    alike = [p for p in alike if p.role != NO_SIGNAL]
    if not alike:
        return own
    best = min(alike, key=lambda p: (p.role != VARIES, p.signal_pvalue))
    own = replace(own, signal_pvalue=float(np.fmin(own.signal_pvalue, best.signal_pvalue)))
    weak = own.role == NO_SIGNAL or own.reason == "weak effect"
    if best.role == CAUSE and weak:
        return replace(own, role=UNCONFIRMED, reason="direction unsure")
    if weak or (best.role == VARIES and own.term in selected):
        return replace(own, role=best.role, reason=best.reason)
    return own


def _variation(found: Submodel, columns: Sequence[int], wald: float) -> tuple[float, float]:
    """The p-value of a term's effect being the same everywhere, and its relative variation."""
    if not found.test.df or not columns:
        return np.nan, np.nan
    df = (found.sample.n_env - 1) * len(columns)
    statistic = df * float(found.departure.by_column[np.isin(found.columns, columns)].mean())
    return float(chdtrc(df, statistic)), float(np.sqrt(max(statistic - df, 0) / (wald + 1e-300)))


def _screened_roles(
    selector: Selector,
    terms: TermSet,
    verdict: str,
    left_out: Mapping[int, LeftOut],
    twinned: TermSet,
) -> list[Role]:
    """A role for each of the selector's terms."""
    submodels, layout, rule = selector.submodels, selector.submodels.terms, selector.rule
    arrows, found = selector.graph.directions(terms, selector.ordinary), submodels[terms]
    holds = verdict != NONE and bool(terms)
    tested = holds and put_to_the_test(rule, terms, selector.ordinary)
    clear, rows = selector.prune(terms), {}
    wald_tests = found.wald_tests() if terms else None
    for t in sorted(layout.everything):
        if wald_tests is None or t not in terms:
            row = left_out[t]
            role = _LEFT_OUT.get(row.reason, UNCONFIRMED)
            rows[t] = role, row.reason, row.signal_pvalue, row.added_pvalue, layout.columns[t][0]
            continue
        varies = _variation(found, found.columns_of[t], wald_tests.wald(t))
        own = SelectedTerm(
            t in clear, wald_tests.pvalue(t), *varies, arrows[t].parent, t in twinned
        )
        column = (found.columns_of[t] or layout.columns[t])[wald_tests.strongest(t)]
        rows[t] = *judge(own, rule, holds, tested), own.signal_pvalue, own.varies_pvalue, column
    rest = layout.with_all(layout.keep, (t for t in terms if rows[t][0] != UNCONFIRMED))
    refit = submodels.scaled.coefficients(submodels[rest].beta)
    return [
        Role(t, role, why, arrows[t].parent, signal, varies, j, refit[j] if t in rest else np.nan)
        for t, (role, why, signal, varies, j) in rows.items()
    ]


def roles(
    wide: Submodels,
    screen: Screen,
    selector: Selector,
    selected: TermSet,
    verdict: str,
    left_out: Sequence[LeftOut],
) -> tuple[Role, ...]:
    """A role for every term. Only the ``selector`` is in the numbering of the screened ones."""
    terms, place = screen.narrow_terms(selected), {t: i for i, t in enumerate(screen.terms)}
    pairs = twins(wide.sample, wide.terms, screen, selector.submodels[terms])
    seen = {place[row.term]: row for row in left_out if row.term in place}
    found = [
        replace(row, term=screen.terms[row.term], column=int(screen.columns[row.column]))
        for row in _screened_roles(
            selector, terms, verdict, seen, screen.narrow_terms(frozenset(pairs))
        )
    ]
    copies = set[int]().union(*pairs.values())
    for t in wide.terms.everything.difference(place):
        role, why = (
            (UNCONFIRMED, "is a twin") if t in copies else (NO_SIGNAL, explanation.SCREENED_OUT)
        )
        found.append(Role(t, role, why, np.nan, np.nan, np.nan, wide.terms.columns[t][0], np.nan))
    return tuple(sorted(found, key=lambda row: row.term))
