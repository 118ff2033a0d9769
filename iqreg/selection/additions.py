"""What changes when one term joins a set."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from iqreg.core.terms import TermSet
from iqreg.inference.invariance import LEVEL, ChiSquared
from iqreg.inference.submodels import Submodels


class AddedTerm(NamedTuple):
    signal_pvalue: float  # of the term's coefficients
    rise: float  # of the invariance statistic
    rise_pvalue: float
    uneven_before: float
    uneven_after: float

    def more_uneven(self, margin: float) -> bool:
        return self.uneven_after > self.uneven_before + margin


def excess(test: ChiSquared) -> float:
    """How many times more a set varies than noise explains, if it fails the test; else 1.

    Where a set drifts, any column correlated with it shows some of that drift. So the signal and
    the rise of a further term are judged against it.
    """
    return test.value / test.df if test.pvalue <= LEVEL else 1.0


def addition(submodels: Submodels, terms: TermSet, term: int, tolerance: float) -> AddedTerm:
    base = submodels[terms]
    larger = submodels.assess(submodels.terms.including(terms, term), base.start)
    signal = larger.wald_tests(tolerance * larger.scale).pvalue(term, excess(base.test))
    df, rise = larger.test.df - base.test.df, larger.test.value - base.test.value
    pvalue = float(chdtrc(df, np.maximum(rise, 0) / excess(base.test))) if df > 0 else 1.0
    return AddedTerm(signal, rise, pvalue, base.scale_variation, larger.scale_variation)
