"""Why each left-out term was left out."""

from dataclasses import dataclass, replace

import numpy as np

from iqreg.core.terms import TermSet
from iqreg.inference.follow_up import follow_up
from iqreg.inference.invariance import LEVEL
from iqreg.selection.exclusion import add_term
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


def _added_alone(selector: Selector, selected: TermSet, term: int) -> LeftOut:
    submodels, constants = selector.submodels, selector.constants
    added = add_term(submodels, selected, term, selector.tolerance)
    larger = submodels.fit(terms := submodels.terms.including(selected, term))
    signal = added.effect_pvalue < selector.prune.level
    if not larger.columns_of[term]:
        reason = "only where set aside"
    elif added.rise_pvalue < (0.05 if signal else LEVEL):
        reason = BREAKS
    elif not signal:
        reason = NO_SIGNAL
    elif len(terms) > selector.max_terms:
        reason = "over max_terms"
    elif added.makes_scales_unequal(constants.scale_margin):
        reason = UNEVEN
    elif selector.directions(selected)[term].parent <= constants.no_edge:
        reason = "direction in doubt"
    else:
        reason = "borderline"
    change = larger.loss() / (submodels.fit(selected).loss() or np.nan) - 1
    pvalue = larger.test().pvalue
    return LeftOut(term, reason, change, added.effect_pvalue, pvalue, added.rise, added.rise_pvalue)


def _with_joint_signal(selector: Selector, selected: TermSet, quiet: TermSet) -> TermSet:
    """Those of the ``quiet`` terms that have signal beside each other, or in the ordinary fit.

    The latter also holds for any other parent of a child of y, so there the graph must agree.
    """
    submodels, joint = selector.submodels, frozenset[int]()
    if len(quiet) > 1:
        base, terms = submodels.fit(selected), submodels.terms.with_all(selected, quiet)
        larger = submodels.fit(terms, base.beta)
        tests = larger.wald_tests(selector.tolerance * larger.scale())
        if tests.joint_pvalue(quiet, base.test().dispersion) < LEVEL:
            joint = quiet & selector.prune(terms)
    if ordinary := quiet & selector.ordinary():
        directions = selector.directions(selected)
        joint |= {term for term in ordinary if directions[term].parent > 0.5}
    return joint


def explain(selector: Selector, selected: TermSet) -> tuple[LeftOut, ...]:
    """Add each left-out term to the selected set in turn, and see what changes."""
    others = sorted(selector.submodels.terms.everything - selected)
    rows = [_added_alone(selector, selected, term) for term in others]
    untestable = follow_up(selector.submodels.fit(selected), selector.submodels.terms).untestable
    rows = [
        replace(row, reason=NOT_ESTIMABLE, signal_pvalue=np.nan)
        if row.reason == NO_SIGNAL and row.term in untestable
        else row
        for row in rows
    ]
    quiet = frozenset(row.term for row in rows if row.reason == NO_SIGNAL)
    joint = _with_joint_signal(selector, selected, quiet) if quiet else quiet
    return tuple(replace(row, reason=TOGETHER) if row.term in joint else row for row in rows)
