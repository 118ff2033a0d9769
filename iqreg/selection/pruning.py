"""Dropping the terms that have no clear effect."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.evidence import Evidence
from iqreg.inference.invariance import LEVEL
from iqreg.inference.signals import Signals
from iqreg.selection.constants import Constants


def _weakness(term: int, signals: Signals, mean: Signals | None) -> tuple[float, float]:
    """A p-value, and a statistic to break its ties.

    One quantile of a few hundred rows misses effects that the mean shows clearly. The mean's
    evidence counts unless the quantile's own estimate is nearer to 0 than to the mean's.
    """
    own = signals.pvalue(term), -signals.wald(term)
    if mean is None or not signals.nearer_to(mean, term):
        return own
    return min(own, (mean.pvalue(term), -mean.wald(term)))


@dataclass(frozen=True, eq=False)
class Pruner:
    evidence: Evidence
    constants: Constants

    @property
    def level(self) -> float:
        """The p-value that a term's effect must be under for the term to stay."""
        terms = self.evidence.terms
        return self.constants.family_level / max(len(terms.free) + terms.n_screened_out, 1)

    def __call__(self, terms: TermSet, most: int | None = None) -> TermSet:
        """Drop the weakest term while it has no clear effect, or while there are over ``most``.

        The dropped terms must have none together either.
        """
        layout, level = self.evidence.terms, self.level
        luck = 2 * np.log1p(layout.n_screened_out)  # what being picked adds to a squared t
        total, df = 0.0, 0  # the joint Wald test of those dropped
        while layout.removable(terms):
            found, before = self.evidence[terms], terms
            signals = found.signals()
            clear = all(signals.pvalue(t) < level for t in layout.removable(terms))
            mean = found.mean_signals() if self.constants.mean and not clear else None
            while removable := layout.removable(terms):
                (pvalue, _), weakest = max((_weakness(t, signals, mean), t) for t in removable)
                joint = total + signals.wald(weakest) - luck
                width = df + len(signals.slots[weakest])
                needed = pvalue < level or chdtrc(width, max(joint, 0)) < min(LEVEL, level)
                if needed and (most is None or len(terms) <= most):
                    break
                terms, total, df = terms - {weakest}, joint, width
                signals, mean = signals.without(weakest), mean and mean.without(weakest)
            if terms == before:
                break
        return terms
