"""Why each left-out term was left out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.evidence import Evidence
from iqreg.inference.invariance import LEVEL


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


def explain(evidence: Evidence, selected: TermSet, max_terms: int | None) -> tuple[LeftOut, ...]:
    """Add each left-out term to the selected set in turn, and see what changes."""
    before, level, rows = evidence.test(selected), evidence.signal_level, []
    for term in sorted(evidence.terms.everything - selected):
        larger = evidence.terms.including(selected, term)
        wald, df = evidence.strengths(larger)[term]
        after, signal = evidence.test(larger), float(chdtrc(df, wald))
        added = after.df - before.df
        rise = float(chdtrc(added, max(after.value - before.value, 0))) if added > 0 else 1.0
        if rise < (0.05 if signal < level else LEVEL):
            reason = "breaks invariance"
        elif signal >= level:
            reason = "no signal"
        elif max_terms is not None and len(larger) > max_terms:
            reason = "over max_terms"
        else:
            reason = "borderline"
        change = evidence.loss(larger) / (evidence.loss(selected) or np.nan) - 1
        gain = after.value - before.value
        rows.append(LeftOut(term, reason, change, signal, after.pvalue, gain, rise))
    return tuple(rows)
