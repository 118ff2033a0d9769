"""Backward elimination by Wald tests."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.inference.wald_tests import WaldTests
from iqreg.selection.constants import Constants


def _effect_test(term: int, quantile: WaldTests, mean: WaldTests | None) -> tuple[float, float]:
    """A p-value, and minus its statistic to break ties.

    One quantile of a few hundred rows misses effects that the mean shows clearly. So the mean's
    test counts too, unless the quantile's own estimate is nearer to 0 than to the mean's.
    """
    own = quantile.pvalue(term), -quantile.statistic(term)
    if mean is None or not quantile.is_nearer_to(mean, term):
        return own
    return min(own, (mean.pvalue(term), -mean.statistic(term)))


@dataclass(frozen=True, eq=False)
class BackwardElimination:
    submodels: Submodels
    constants: Constants

    @property
    def level(self) -> float:
        """Bonferroni's level for one term. A term whose p-value is under it has signal."""
        terms = self.submodels.terms
        return self.constants.family_wise_level / max(len(terms.free) + terms.n_screened_out, 1)

    def __call__(self, terms: TermSet, most: int | None = None) -> TermSet:
        """Drop the weakest term while it has no signal, or while there are over ``most``.

        The dropped terms must not be jointly significant either. One-step estimates serve until
        no more terms drop, and then the set is refitted.
        """
        layout, level = self.submodels.terms, self.level
        selection_bias = 2 * np.log1p(layout.n_screened_out)  # of a statistic, from screening
        total, df = 0.0, 0  # the joint Wald test of those dropped
        while layout.removable(terms):
            fit, before = self.submodels.fit(terms), terms
            tests = fit.wald_tests()
            clear = all(tests.pvalue(t) < level for t in layout.removable(terms))
            mean = None if clear else fit.mean_wald_tests()
            while removable := layout.removable(terms):
                (pvalue, _), weakest = max((_effect_test(t, tests, mean), t) for t in removable)
                joint = total + tests.statistic(weakest) - selection_bias
                joint_df = df + len(tests.slots[weakest])
                needed = pvalue < level or chdtrc(joint_df, max(joint, 0)) < min(LEVEL, level)
                if needed and (most is None or len(terms) <= most):
                    break
                terms, total, df = terms - {weakest}, joint, joint_df
                tests, mean = tests.without(weakest), mean and mean.without(weakest)
            if terms == before:
                break
        return terms
