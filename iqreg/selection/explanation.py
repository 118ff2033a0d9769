"""Why each left-out term was left out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.selection.selector import Selector

BREAKS, SCREENED_OUT = "breaks invariance", "screened out"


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


def explain(selector: Selector, selected: TermSet) -> tuple[LeftOut, ...]:
    """Add each left-out term to the selected set in turn, and see what changes."""
    evidence, tolerance = selector.evidence, selector.tolerance
    base, level, rows = evidence[selected], selector.prune.level, []
    before = base.test
    # Where the selected set drifts, any column correlated with it shows some of that drift.
    dispersion = before.value / before.df if before.pvalue <= LEVEL else 1.0
    for term in sorted(evidence.terms.everything - selected):
        larger = evidence.terms.including(selected, term)
        found = evidence.assess(larger, base.beta)
        after, signal = found.test, found.signals(tolerance * found.scale).pvalue(term, dispersion)
        added, gain = after.df - before.df, after.value - before.value
        rise = float(chdtrc(added, max(gain, 0) / dispersion)) if added > 0 else 1.0
        if rise < (0.05 if signal < level else LEVEL):
            reason = BREAKS
        elif signal >= level:
            reason = "no signal"
        elif len(larger) > selector.max_terms:
            reason = "over max_terms"
        elif found.unevenness > base.unevenness + selector.constants.visibly_uneven:
            reason = "uneven spread"
        else:
            reason = "borderline"
        change = found.loss / (base.loss or np.nan) - 1
        rows.append(LeftOut(term, reason, change, signal, after.pvalue, gain, rise))
    return tuple(rows)
