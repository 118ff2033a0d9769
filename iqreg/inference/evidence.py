"""The assessments of many sets of terms at one quantile, each made once."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from iqreg._typing import Floats
from iqreg.core.rows import first_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, standardised
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.assessment import Assessment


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

    @cached_property
    def site_level(self) -> TermSet:
        """The terms that are constant within every environment."""
        data, p = self.scaled.data, len(self.sample.x)
        squares = data.omega @ data.gram.diagonal(axis1=1, axis2=2)[:, :p]
        fixed = data.omega @ first_moments(data, np.arange(p), data.w) ** 2 >= (1 - 1e-9) * squares
        return frozenset(t for t, own in enumerate(self.terms.columns) if fixed[list(own)].all())

    def on(self, sample: Sample, terms: Terms) -> "Evidence":
        """The evidence of a changed table; itself if nothing has changed."""
        same = sample is self.sample and terms is self.terms
        return self if same else Evidence(sample, terms, self.tau)

    def at(self, tau: float) -> "Evidence":
        """The evidence at another quantile, sharing the scaled arrays if they exist."""
        scaled = vars(self).get("scaled", self._scaled)
        return Evidence(self.sample, self.terms, tau, scaled)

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
