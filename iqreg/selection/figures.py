"""The figures of a set of terms, and their measurement on the rows."""

from functools import cached_property
from typing import Any, Protocol

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.inference.scales import precisions
from iqreg.inference.submodels import Submodel, Submodels


class Scorable(Protocol):
    """What the score reads: numbers for one set, or the stand-in's arrays for many."""

    @property
    def variance(self) -> Any:
        """Of the residuals, in the solver's units."""

    @property
    def relative(self) -> Any:
        """The squared drift over that variance."""

    @property
    def noise(self) -> Any:
        """The standard deviation of `relative` under invariance."""

    @property
    def scale_variation(self) -> Any:
        """The squared relative variation of the residuals' spread between environments."""

    @property
    def terms(self) -> Any:
        """How many there are."""

    @property
    def columns(self) -> Any:
        """How many there are, without the intercept."""


class Measured:
    """One set's figures from its exact fit, each computed on first use."""

    def __init__(self, submodels: Submodels, terms: TermSet, precision: Floats | None) -> None:
        self._submodels, self._terms, self._precision = submodels, terms, precision
        self.terms = len(terms)
        self.columns = sum(len(submodels.terms.columns[term]) for term in terms)

    @property
    def _found(self) -> Submodel:
        return self._submodels[self._terms]

    @cached_property
    def variance(self) -> float:
        found = self._found
        scale = found.scale if self._precision is None else found.weighted_scale(self._precision)
        return (scale / found.scaled.y_scale) ** 2

    @property
    def relative(self) -> float:
        return self._found.departure.relative

    @property
    def noise(self) -> float:
        return self._found.departure.noise

    @property
    def scale_variation(self) -> float:
        return self._found.scale_variation

    @property
    def pvalue(self) -> float:
        """Of the invariance test; NaN if the set leaves nothing to test."""
        return self._found.test.pvalue

    @property
    def levels(self) -> bool:
        """Whether the level may differ between environments, by intercepts or by their traits."""
        return self._submodels.sample.env_intercepts or bool(
            self._terms & self._submodels.site_level
        )

    @property
    def drift(self) -> float:
        """In the units of y, as is `scale`."""
        return self._found.drift

    @property
    def scale(self) -> float:
        return self._found.scale


class Measurements:
    """Called with a set of terms, it returns the set's figures."""

    def __init__(self, submodels: Submodels, weighted: float) -> None:
        self._submodels, self._weighted = submodels, weighted
        self._sets: dict[TermSet, Measured] = {}

    @cached_property
    def precision(self) -> Floats | None:
        """The inverse of each row's noise scale, if that varies much; else None.

        Unweighted, the noisy rows would make up all of the loss, and hide what a term does for
        the quiet ones. Every set gets the same weights, from the fit on all terms. No
        size is sought among those: a large effect of y would pass for one.
        """
        found, sample = self._submodels[self._submodels.terms.everything], self._submodels.sample
        precision = precisions(found.scaled, found.columns, found.fit.residuals, sizes=False)
        varies = sample.mean(precision) ** 2 < self._weighted * sample.mean(precision**2)
        return precision if varies else None

    def __call__(self, terms: TermSet) -> Measured:
        if terms not in self._sets:
            self._sets[terms] = Measured(self._submodels, terms, self.precision)
        return self._sets[terms]
