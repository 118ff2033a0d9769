"""Why each left-out term was left out."""

from dataclasses import dataclass, replace

import numpy as np

from iqreg.core.terms import TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.selection.additions import addition, excess
from iqreg.selection.selector import Selector

BREAKS, UNEVEN, NO_SIGNAL = "breaks invariance", "uneven spread", "no signal"
SCREENED_OUT, TOGETHER = "screened out", "signal with others"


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


def _alone(selector: Selector, selected: TermSet, term: int) -> LeftOut:
    submodels, larger = selector.submodels, selector.submodels.terms.including(selected, term)
    added = addition(submodels, selected, term, selector.tolerance)
    signal = added.signal_pvalue < selector.prune.level
    if not submodels[larger].columns_of[term]:
        reason = "only where set aside"
    elif added.rise_pvalue < (0.05 if signal else LEVEL):
        reason = BREAKS
    elif not signal:
        reason = NO_SIGNAL
    elif len(larger) > selector.max_terms:
        reason = "over max_terms"
    elif added.more_uneven(selector.constants.visibly_uneven):
        reason = UNEVEN
    else:
        arrow = selector.graph.directions(selected, selector.ordinary)[term].parent
        reason = "direction in doubt" if arrow <= selector.constants.unlinked else "borderline"
    found = submodels[larger]
    change = found.loss / (submodels[selected].loss or np.nan) - 1
    return LeftOut(
        term, reason, change, added.signal_pvalue, found.test.pvalue, added.rise, added.rise_pvalue
    )


def _together(selector: Selector, selected: TermSet, quiet: TermSet) -> TermSet:
    """Those of the ``quiet`` terms that have signal beside each other, or in the ordinary fit.

    The second also holds for any other parent of an effect of y, so there the graph must agree.
    """
    submodels, found = selector.submodels, frozenset[int]()
    if len(quiet) > 1:
        larger = submodels.terms.with_all(selected, quiet)
        both = submodels.assess(larger, submodels[selected].start)
        wald_tests = both.wald_tests(selector.tolerance * both.scale)
        if wald_tests.joint_pvalue(quiet, excess(submodels[selected].test)) < LEVEL:
            found = quiet & selector.prune(larger)
    if rivals := quiet & selector.ordinary:
        arrows = selector.graph.directions(selected, selector.ordinary)
        found |= {term for term in rivals if arrows[term].parent > 0.5}
    return found


def explain(selector: Selector, selected: TermSet) -> tuple[LeftOut, ...]:
    """Add each left-out term to the selected set in turn, and see what changes."""
    others = sorted(selector.submodels.terms.everything - selected)
    rows = [_alone(selector, selected, term) for term in others]
    quiet = frozenset(row.term for row in rows if row.reason == NO_SIGNAL)
    joint = _together(selector, selected, quiet) if quiet else quiet
    return tuple(replace(row, reason=TOGETHER) if row.term in joint else row for row in rows)
