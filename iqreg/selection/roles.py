"""Which of the selected terms are confirmed as causes.

Invariance alone cannot tell a cause from a child of y that no environment disturbs, and the
graph alone is confidently wrong on ordinary site data. So a cause needs all of these:

1. the selected set is invariant or nearly so, and the term's effect is significant and homogeneous;
2. the environments ruled out a rival set;
3. the edge from the term to y has a high posterior probability in the graph, which holds y and
   up to 11 terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.search.screening import Screen
from iqreg.selection import explanation
from iqreg.selection.explanation import LeftOut
from iqreg.selection.rule import NONE, Rule
from iqreg.selection.selector import Selector

CAUSE, UNCONFIRMED, VARIES, NO_SIGNAL = "cause", "unconfirmed", "varies", "no signal"
_TOLD_APART = 4.0  # the Wald statistic that a term must keep beside a near-copy
_LEFT_OUT = {
    explanation.BREAKS: VARIES,
    explanation.UNEVEN: VARIES,
    explanation.NO_SIGNAL: NO_SIGNAL,
}


@dataclass(frozen=True)
class Role:
    term: int
    role: str
    reason: str  # from `role_of`, or a left-out term's from `explain`
    direction: float  # the posterior probability of an edge from the term to y
    signal_pvalue: float
    varies_pvalue: float
    column: int  # the term's most significant one
    without: float  # its coefficient without the unconfirmed terms


class SelectedTerm(NamedTuple):
    """What decides a selected term's role."""

    signal: bool  # whether pruning would keep it
    signal_pvalue: float
    varies_pvalue: float
    variation: float  # the standard deviation of its effect between environments, over its size
    direction: float
    has_near_copy: bool = False


def ruled_out_a_rival(rule: Rule, terms: TermSet, ordinary: TermSet) -> bool:
    """Whether the environments ruled out the ordinary fit, or the null model."""
    beats_ordinary = not ordinary <= terms and rule.rules_out(terms, ordinary)
    return beats_ordinary or rule.explains_heterogeneity(terms)


def role_of(
    term: SelectedTerm, rule: Rule, invariant: bool, tested: bool, two_valued: bool = False
) -> tuple[str, str]:
    """A selected term's role, and the first condition for a cause that it fails."""
    obstacles = (
        (two_valued, UNCONFIRMED, "two-valued response"),
        (term.varies_pvalue < LEVEL and term.variation > rule.tolerance, VARIES, "effect varies"),
        (not term.signal, NO_SIGNAL, "no clear effect"),
        (not invariant, UNCONFIRMED, "set not invariant"),
        (not tested, UNCONFIRMED, "nothing ruled out"),
        (term.has_near_copy, UNCONFIRMED, "has a twin"),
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
    return float(chdtrc(df, statistic)), float(np.sqrt(max(statistic - df, 0) / (wald + 1e-300)))


def _screened_roles(
    selector: Selector,
    terms: TermSet,
    verdict: str,
    left_out: Mapping[int, LeftOut],
    has_near_copy: TermSet,
) -> list[Role]:
    """A role for each of the selector's terms."""
    submodels, layout, rule = selector.submodels, selector.submodels.terms, selector.rule
    directions, fit = selector.directions(terms), submodels.fit(terms)
    invariant = verdict != NONE and bool(terms)
    tested = invariant and ruled_out_a_rival(rule, terms, selector.ordinary())
    clear, rows = selector.prune(terms), {}
    tests = fit.wald_tests() if terms else None
    for t in sorted(layout.everything):
        if tests is None or t not in terms:
            row = left_out[t]
            role = _LEFT_OUT.get(row.reason, UNCONFIRMED)
            rows[t] = role, row.reason, row.signal_pvalue, row.added_pvalue, layout.columns[t][0]
            continue
        varies = _heterogeneity(fit, fit.columns_of[t], tests.statistic(t))
        own = SelectedTerm(
            t in clear, tests.pvalue(t), *varies, directions[t].parent, t in has_near_copy
        )
        column = (fit.columns_of[t] or layout.columns[t])[tests.strongest(t)]
        rows[t] = (
            *role_of(own, rule, invariant, tested, submodels.sample.two_valued),
            own.signal_pvalue,
            own.varies_pvalue,
            column,
        )
    rest = layout.with_all(layout.keep, (t for t in terms if rows[t][0] != UNCONFIRMED))
    refit = submodels.fit(rest).coefficients()
    return [
        Role(
            t, role, why, directions[t].parent, signal, varies, j, refit[j] if t in rest else np.nan
        )
        for t, (role, why, signal, varies, j) in rows.items()
    ]


def untested_roles(fit: Submodel) -> tuple[Role, ...]:
    """In one cohort, where every term is in the fit and none can be confirmed."""
    if not fit.columns_of:
        return ()
    tests, rows = fit.wald_tests(), []
    for t, columns in sorted(fit.columns_of.items()):
        figures = np.nan, tests.pvalue(t), np.nan, columns[tests.strongest(t)], np.nan
        rows.append(Role(t, UNCONFIRMED, "one cohort", *figures))
    return tuple(rows)


def near_copies(
    sample: Sample, terms: Terms, screen: Screen, fit: Submodel
) -> dict[int, list[int]]:
    """By selected term, the screened-out terms that the data cannot tell from it.

    Screening takes one of two columns that are all but equal, and no later step sees the other.
    Only ``fit`` is in the numbering of the screened terms.
    """
    unseen = sorted(terms.everything.difference(screen.terms))
    if not unseen or len(fit.columns) <= (terms.intercept >= 0):
        return {}
    owners = np.repeat(unseen, [len(terms.columns[t]) for t in unseen])
    x = sample.x - (sample.x @ sample.mass)[:, None]
    x /= np.sqrt(np.einsum("ji,ji,i->j", x, x, sample.mass))[:, None] + 1e-300
    tests, copies = fit.wald_tests(), {}
    for screened in tests.slots:
        term = screen.terms[screened]
        r_squared = np.abs(x @ (x[list(terms.columns[term])] * sample.mass).T).max(axis=1) ** 2
        unique = 1 - r_squared[[j for t in unseen for j in terms.columns[t]]]
        if (alike := (unique * tests.statistic(screened) < _TOLD_APART) & (unique < 0.5)).any():
            copies[term] = np.unique(owners[alike]).tolist()
    return copies


def roles(
    unscreened: Submodels,
    screen: Screen,
    selector: Selector,
    selected: TermSet,
    verdict: str,
    left_out: Sequence[LeftOut],
) -> tuple[Role, ...]:
    """A role for every term. Only the ``selector`` is in the numbering of the screened ones."""
    terms, place = screen.narrow_terms(selected), {t: i for i, t in enumerate(screen.terms)}
    pairs = near_copies(unscreened.sample, unscreened.terms, screen, selector.submodels.fit(terms))
    seen = {place[row.term]: row for row in left_out if row.term in place}
    rows = [
        replace(row, term=screen.terms[row.term], column=int(screen.columns[row.column]))
        for row in _screened_roles(
            selector, terms, verdict, seen, screen.narrow_terms(frozenset(pairs))
        )
    ]
    copies = set[int]().union(*pairs.values())
    for t in unscreened.terms.everything.difference(place):
        role = (UNCONFIRMED, "is a twin") if t in copies else (NO_SIGNAL, explanation.SCREENED_OUT)
        rows.append(Role(t, *role, np.nan, np.nan, np.nan, unscreened.terms.columns[t][0], np.nan))
    return tuple(sorted(rows, key=lambda row: row.term))
