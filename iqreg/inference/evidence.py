"""The assessments of many sets of terms at one quantile, each made once."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, standardised
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.assessment import Assessment

SIGNAL = 1.3  # times log(N): the squared t-statistic that a term needs to stay
_FAMILY_LEVEL = 0.03  # the chance of keeping any idle term, however many there are


class Evidence:
    """``evidence[terms]`` assesses a set, whichever estimator proposed it."""

    def __init__(
        self, sample: Sample, terms: Terms, tau: float, scaled: Scaled | None = None
    ) -> None:
        self.sample, self.terms, self.tau, self._scaled = sample, terms, tau, scaled
        self._sets: dict[TermSet, Assessment] = {}
        self._recent: dict[TermSet, Assessment] = {}

    @cached_property
    def scaled(self) -> Scaled:
        return self._scaled or standardised(self.sample, self.terms.boundable)

    @property
    def signal_level(self) -> float:
        """The p-value that a term's effect must be under for the term to stay."""
        n = max(min(self.sample.effective_size, self.sample.n_groups), 3)
        family = _FAMILY_LEVEL / max(len(self.terms.free) + self.terms.n_screened_out, 1)
        return min(float(chdtrc(1, SIGNAL * np.log(n))), family)

    def at(self, tau: float) -> "Evidence":
        """The evidence at another quantile, sharing the scaled arrays if they exist."""
        return Evidence(self.sample, self.terms, tau, vars(self).get("scaled", self._scaled))

    def without(self, envs: Collection[int]) -> "Evidence":
        """The evidence from the other environments, in the same units."""
        scaled = self.scaled.without(envs)
        return Evidence(scaled.sample, self.terms, self.tau, scaled)

    def __getitem__(self, terms: TermSet) -> Assessment:
        return self.assess(terms)

    def assess(self, terms: TermSet, start: Floats | None = None) -> Assessment:
        """``start`` is the fit of a subset. Only the latest few sets keep their residuals."""
        if terms not in self._sets:
            self._sets[terms] = Assessment(self.scaled, self.terms, self.tau, terms, start)
        self._recent[terms] = self._recent.pop(terms, self._sets[terms])
        if len(self._recent) > max(2, 1_000_000 // len(self.sample.y)):
            self._recent.pop(next(iter(self._recent))).forget_rows()
        return self._sets[terms]
