"""Dropping the terms that have no clear effect."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.inference.wald_tests import WaldTests
from iqreg.selection.constants import Constants


def _weakness(term: int, wald_tests: WaldTests, mean: WaldTests | None) -> tuple[float, float]:
    """A p-value, and a statistic to break its ties.

    One quantile of a few hundred rows misses effects that the mean shows clearly. The mean's
    evidence counts unless the quantile's own estimate is nearer to 0 than to the mean's.
    """
    own = wald_tests.pvalue(term), -wald_tests.wald(term)
    if mean is None or not wald_tests.nearer_to(mean, term):
        return own
    return min(own, (mean.pvalue(term), -mean.wald(term)))


@dataclass(frozen=True, eq=False)
class BackwardElimination:
    submodels: Submodels
    constants: Constants

    @property
    def level(self) -> float:
        """The p-value that a term's effect must be under for the term to stay."""
        terms = self.submodels.terms
        return self.constants.family_level / max(len(terms.free) + terms.n_screened_out, 1)

    def __call__(self, terms: TermSet, most: int | None = None) -> TermSet:
        """Drop the weakest term while it has no clear effect, or while there are over ``most``.

        The dropped terms must have none together either.
        """
        layout, level = self.submodels.terms, self.level
        luck = 2 * np.log1p(layout.n_screened_out)  # what being picked adds to a squared t
        total, df = 0.0, 0  # the joint Wald test of those dropped
        while layout.removable(terms):
            found, before = self.submodels[terms], terms
            wald_tests = found.wald_tests()
            clear = all(wald_tests.pvalue(t) < level for t in layout.removable(terms))
            mean = found.mean_wald_tests() if self.constants.mean and not clear else None
            while removable := layout.removable(terms):
                (pvalue, _), weakest = max((_weakness(t, wald_tests, mean), t) for t in removable)
                joint = total + wald_tests.wald(weakest) - luck
                width = df + len(wald_tests.slots[weakest])
                needed = pvalue < level or chdtrc(width, max(joint, 0)) < min(LEVEL, level)
                if needed and (most is None or len(terms) <= most):
                    break
                terms, total, df = terms - {weakest}, joint, width
                wald_tests, mean = wald_tests.without(weakest), mean and mean.without(weakest)
            if terms == before:
                break
        return terms
