"""Which of the selected terms are confirmed as causes, and what each rests on.

Invariance alone cannot tell a cause from a child of y that no environment disturbs, and the
graph alone is confidently wrong on ordinary site data. So a cause needs all of these:

1. the selected set is invariant or nearly so, and the term's effect is significant and homogeneous;
2. the environments ruled out a rival set;
3. the edge from the term to y, or to its spread, has a high posterior probability in the graph.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.heterogeneity import relative_variation
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.search.screening import Screen
from iqreg.selection import explanation
from iqreg.selection.near_copies import near_copies
from iqreg.selection.rule import NONE, Rule
from iqreg.selection.selector import Selector

CAUSE, UNCONFIRMED, VARIES, NO_SIGNAL = "cause", "unconfirmed", "varies", "no signal"
HAS_COPY, IS_COPY = "has a twin", "is a twin"
_LEFT_OUT = {
    explanation.BREAKS: VARIES,
    explanation.UNEVEN: VARIES,
    explanation.NO_SIGNAL: NO_SIGNAL,
}


class Size(NamedTuple):
    """One coefficient in the fit without the terms that may be effects of y."""

    column: int
    value: float
    error: float
    df: float


@dataclass(frozen=True)
class Role:
    term: int
    role: str
    reason: str  # from `role_of`, or a left-out term's from `explain`
    direction: float  # the posterior probability of an edge from the term to y or its spread
    signal_pvalue: float  # a left-out term has these two in its `LeftOut`, which costs a refit
    varies_pvalue: float
    column: int  # the term's most significant one
    without: float  # its coefficient without the terms that may be effects of y; NaN for those
    copies: tuple[int, ...] = ()  # the left-out terms that would do as well
    tested: bool | None = None  # see `estimators.grades`; files before format 4 lack these two
    sizes: tuple[Size, ...] = ()


class SelectedTerm(NamedTuple):
    """What decides a selected term's role."""

    signal: bool  # whether pruning would keep it
    signal_pvalue: float
    varies_pvalue: float
    variation: float  # the standard deviation of its effect between environments, over its size
    direction: float
    has_near_copy: bool = False
    obstacle: str = ""  # one that the response poses to every term


def ruled_out_a_rival(rule: Rule, terms: TermSet, ordinary: Callable[[], TermSet]) -> bool:
    """Whether the environments ruled out the null model, or else the ordinary fit."""
    if rule.explains_heterogeneity(terms):
        return True
    return not ordinary() <= terms and rule.rules_out(terms, ordinary())


def role_of(term: SelectedTerm, rule: Rule, invariant: bool, ruled_out: bool) -> tuple[str, str]:
    """A selected term's role, and the first condition for a cause that it fails."""
    obstacles = (
        (bool(term.obstacle), UNCONFIRMED, term.obstacle),
        (term.varies_pvalue < LEVEL and term.variation > rule.tolerance, VARIES, "effect varies"),
        (not term.signal, NO_SIGNAL, "no clear effect"),
        (not invariant, UNCONFIRMED, "set not invariant"),
        (not ruled_out, UNCONFIRMED, "nothing ruled out"),
        (term.has_near_copy, UNCONFIRMED, HAS_COPY),
        (not term.signal_pvalue < rule.constants.clear_level, UNCONFIRMED, "weak effect"),
        (np.isnan(term.direction), UNCONFIRMED, "not in the graph"),
        (term.direction <= rule.constants.certain, UNCONFIRMED, "direction unsure"),
    )
    return next(((role, why) for met, role, why in obstacles if met), (CAUSE, "confirmed"))


def with_its_products(own: Role, products: Sequence[Role], selected: TermSet) -> Role:
    """A term's role, given those of the products that the fit added and the user never sees.

    A product's signal, or its varying effect, counts for the term. It cannot confirm the term.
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


def _heterogeneity(fit: Submodel, columns: Sequence[int], wald: float) -> tuple[float, float]:
    """The p-value of a term's effect being the same everywhere, and its relative variation."""
    if not fit.test().df or not columns:
        return np.nan, np.nan
    df = (fit.sample.n_env - 1) * len(columns)
    statistic = df * float(fit.invariance().by_column[np.isin(fit.columns, columns)].mean())
    return float(chdtrc(df, statistic)), relative_variation(statistic, df, wald)


def _obstacle(selector: Selector, terms: TermSet) -> str:
    """An identity holds in every environment, and in whichever direction it is written."""
    sample, fit = selector.submodels.sample, selector.submodels.fit(terms)
    if sample.two_valued:
        return "two-valued response"
    within = sample.y - sample.per_row(sample.env_sums(sample.weights * sample.y))
    spread = sample.robust_sd(fit.solution().residuals) * fit.scaled.y_scale
    return "identity" * bool(spread < selector.constants.identity * sample.robust_sd(within))


def _screened_roles(
    selector: Selector,
    terms: TermSet,
    verdict: str,
    left_out: Mapping[int, str],
    has_near_copy: TermSet,
) -> list[Role]:
    """A role for each of the selector's terms."""
    submodels, layout, rule = selector.submodels, selector.submodels.terms, selector.rule
    directions, fit, rows = selector.directions(terms), submodels.fit(terms), {}
    for t, reason in left_out.items():
        figures = directions[t].parent, np.nan, np.nan, layout.columns[t][0], np.nan
        rows[t] = Role(t, _LEFT_OUT.get(reason, UNCONFIRMED), reason, *figures)
    if not terms:
        return list(rows.values())
    invariant, tests, obstacle = verdict != NONE, fit.wald_tests(), _obstacle(selector, terms)
    ruled_out = invariant and ruled_out_a_rival(rule, terms, selector.ordinary)
    clear, doubtful = selector.prune(terms), set()
    for t in sorted(terms):
        varies = _heterogeneity(fit, fit.columns_of[t], tests.statistic(t))
        own = SelectedTerm(
            t in clear, tests.pvalue(t), *varies, directions[t].parent, t in has_near_copy, obstacle
        )
        role = role_of(own, rule, invariant, ruled_out)
        if role[1] == "direction unsure" and directions[t].after <= 0.5:
            own = own._replace(direction=max(own.direction, selector.edge_to_spread(terms, t)))
            role = role_of(own, rule, invariant, ruled_out)
        column = (fit.columns_of[t] or layout.columns[t])[tests.strongest(t)]
        rows[t] = Role(t, *role, own.direction, own.signal_pvalue, varies[0], column, np.nan)
        # A term that is constant within environments has no direction, and is no effect of a row.
        if role[0] != CAUSE and directions[t].after > 1 - rule.constants.certain:
            doubtful.add(t)
    rest = layout.with_all(layout.keep, terms - doubtful)
    refit = submodels.fit(rest).coefficients()
    return [replace(r, without=refit[r.column]) if t in rest else r for t, r in rows.items()]


def untested_roles(fit: Submodel) -> tuple[Role, ...]:
    """In one cohort, where every term is in the fit and none can be confirmed."""
    if not fit.columns_of:
        return ()
    tests, rows = fit.wald_tests(), []
    for t, columns in sorted(fit.columns_of.items()):
        figures = np.nan, tests.pvalue(t), np.nan, columns[tests.strongest(t)], np.nan
        rows.append(Role(t, UNCONFIRMED, "one cohort", *figures, tested=False))
    return tuple(rows)


def roles(
    unscreened: Submodels,
    screen: Screen,
    selector: Selector,
    selected: TermSet,
    verdict: str,
    left_out: Mapping[int, str],
) -> list[Role]:
    """A role for every term. Only the ``selector`` is in the numbering of the screened ones."""
    terms, place = screen.narrow_terms(selected), {t: i for i, t in enumerate(screen.terms)}
    pairs = near_copies(unscreened.sample, unscreened.terms, screen, selector.submodels.fit(terms))
    seen = {place[t]: reason for t, reason in left_out.items() if t in place}
    own = _screened_roles(selector, terms, verdict, seen, screen.narrow_terms(frozenset(pairs)))
    rows = [
        replace(r, term=screen.terms[r.term], column=int(screen.columns[r.column])) for r in own
    ]
    for t in unscreened.terms.everything.difference(place):
        figures = np.nan, np.nan, np.nan, unscreened.terms.columns[t][0], np.nan
        rows.append(Role(t, NO_SIGNAL, explanation.SCREENED_OUT, *figures))
    copies = set[int]().union(*pairs.values())
    return [
        replace(row, role=UNCONFIRMED, reason=IS_COPY)
        if row.term in copies and row.role == NO_SIGNAL
        else replace(row, copies=tuple(pairs.get(row.term, ())))
        for row in sorted(rows, key=lambda row: row.term)
    ]
