"""Why each left-out term was left out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from iqreg.core.terms import TermSet
from iqreg.inference.follow_up import follow_up
from iqreg.inference.invariance import LEVEL
from iqreg.selection.exclusion import add_term
from iqreg.selection.score_tests import clear_additions, jointly_quiet
from iqreg.selection.selector import Selector

BREAKS, UNEVEN, NO_SIGNAL = "breaks invariance", "uneven spread", "no signal"
SCREENED_OUT, TOGETHER = "screened out", "signal with others"
NOT_ESTIMABLE = "not estimable"


@dataclass(frozen=True)
class LeftOut:
    """What changes if one term joins the selected set."""

    term: int
    reason: str
    loss_change: float
    signal_pvalue: float
    invariance_pvalue: float
    added_statistic: float
    added_pvalue: float


def _reason_by_refit(selector: Selector, selected: TermSet, term: int) -> str:
    submodels, constants = selector.submodels, selector.constants
    added = add_term(submodels, selected, term, selector.tolerance)
    larger = submodels.fit(terms := submodels.terms.including(selected, term))
    signal = added.effect_pvalue < selector.prune.level
    if not larger.columns_of[term]:
        return "only where set aside"
    if added.rise_pvalue < (0.05 if signal else LEVEL):
        return BREAKS
    if not signal:
        return NO_SIGNAL
    if len(terms) > selector.max_terms:
        return "over max_terms"
    if added.makes_scales_unequal(constants.scale_margin):
        return UNEVEN
    doubtful = selector.directions(selected)[term].parent <= constants.no_edge
    return "direction in doubt" if doubtful else "borderline"


def _with_joint_signal(selector: Selector, selected: TermSet, quiet: TermSet) -> TermSet:
    """Those of the ``quiet`` terms that have signal beside each other, or in the ordinary fit.

    The latter also holds for any other parent of a child of y, so there the graph must agree.
    """
    submodels, joint = selector.submodels, frozenset[int]()
    base, terms = submodels.fit(selected), submodels.terms.with_all(selected, quiet)
    if len(quiet) > 1 and not jointly_quiet(selector, selected, terms):
        larger = submodels.fit(terms, base.beta)
        tests = larger.wald_tests(selector.tolerance * larger.scale())
        if tests.joint_pvalue(quiet, base.test().dispersion) < LEVEL:
            joint = quiet & selector.prune(terms)
    directions = selector.directions(selected)
    if parents := {term for term in quiet if directions[term].parent > 0.5}:
        joint |= parents & selector.ordinary()
    return joint


def reasons(selector: Selector, selected: TermSet) -> dict[int, str]:
    """By left-out term. A term is refitted only if score tests leave its reason in doubt."""
    submodels, (quiet, breaking) = selector.submodels, clear_additions(selector, selected)
    found = dict.fromkeys(quiet, NO_SIGNAL) | dict.fromkeys(breaking, BREAKS)
    for term in sorted(submodels.terms.everything.difference(selected, found)):
        found[term] = _reason_by_refit(selector, selected, term)
    quiet = frozenset(term for term, reason in found.items() if reason == NO_SIGNAL)
    untestable = quiet.intersection(follow_up(submodels.fit(selected), submodels.terms).untestable)
    joint = _with_joint_signal(selector, selected, rest) if (rest := quiet - untestable) else rest
    return found | dict.fromkeys(untestable, NOT_ESTIMABLE) | dict.fromkeys(joint, TOGETHER)


def explain(selector: Selector, selected: TermSet, why: Mapping[int, str]) -> tuple[LeftOut, ...]:
    """Add each left-out term to the selected set in turn, and see what changes."""
    submodels, rows = selector.submodels, []
    for term, reason in sorted(why.items()):
        added = add_term(submodels, selected, term, selector.tolerance)
        larger = submodels.fit(submodels.terms.including(selected, term))
        change = larger.loss() / (submodels.fit(selected).loss() or np.nan) - 1
        signal = np.nan if reason == NOT_ESTIMABLE else added.effect_pvalue
        figures = change, signal, larger.test().pvalue, added.rise, added.rise_pvalue
        rows.append(LeftOut(term, reason, *figures))
    return tuple(rows)
