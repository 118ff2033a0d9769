"""A finished fit, with its working arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iqreg._typing import Floats
from iqreg.core.aliasing import null_space_of
from iqreg.core.terms import TermSet
from iqreg.estimators.base import Estimate, Estimator
from iqreg.estimators.options import Options, Tuner
from iqreg.estimators.tuning import Tuning
from iqreg.inference.covariance import smoothed_covariance
from iqreg.inference.diagnostics import env_quantiles
from iqreg.inference.sandwich import Covariance
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen
from iqreg.selection.explanation import LeftOut, explain
from iqreg.selection.rule import NONE
from iqreg.selection.selector import Selector
from iqreg.selection.twins import twins


@dataclass(frozen=True, eq=False)
class Fit:
    wide: Submodels  # from all terms and environments
    whole: Submodels  # from the screened terms and all environments
    aside: list[int]  # those that the estimator did not see
    estimator: Estimator
    tuning: Tuning
    screen: Screen  # all else is numbered by the terms that it left
    n_solves: int = 0  # these two count every search, also with other environments aside
    n_ranked: int = 0

    @property
    def options(self) -> Options:
        return self.estimator.options

    @property
    def selector(self) -> Selector:
        return self.estimator.selector

    @property
    def screened(self) -> bool:
        return len(self.screen.terms) < self.screen.n_terms

    @property
    def submodels(self) -> Submodels:
        """From the environments that are used."""
        return self.estimator.submodels

    @property
    def unnamed(self) -> Submodels:
        """From all environments but those that the user named in ``set_aside``."""
        return self.submodels if self.options.set_aside else self.whole

    @property
    def terms(self) -> TermSet:
        return self.tuning.chosen.terms

    @property
    def selected(self) -> TermSet:
        """The terms in the caller's numbering."""
        return self.screen.wide_terms(self.terms)

    def by_column(self, coefficients: Floats) -> Floats:
        """One for each of the caller's columns, without the levels."""
        return self.screen.wide_rows(coefficients[: len(self.whole.sample.x)])

    @cached_property
    def verdict(self) -> str:
        return self.selector.rule.verdict(self.terms)

    @property
    def fell_back(self) -> bool:
        """Whether the rule looked for a set that holds, and found none."""
        return self.options.tuner is Tuner.RULE and self.verdict == NONE

    @cached_property
    def explanation(self) -> tuple[LeftOut, ...]:
        return explain(self.selector, self.terms)

    @cached_property
    def twins(self) -> dict[int, list[int]]:
        """In the numbering of all terms."""
        return twins(self.wide.sample, self.wide.terms, self.screen, self.submodels[self.terms])

    @cached_property
    def estimate(self) -> Estimate:
        return self.estimator.finish(self.tuning.chosen)

    @cached_property
    def used(self) -> list[int]:
        return sorted(set(range(self.whole.sample.n_env)).difference(self.aside))

    def for_all(self, values: Floats, fill: float) -> Floats:
        """Figures of the environments used, with ``fill`` for those set aside."""
        out = np.full((self.whole.sample.n_env, *values.shape[1:]), fill)
        out[self.used] = values
        return out

    @cached_property
    def coefficients(self) -> Floats:
        """In the data's units: one per column, then one level per environment."""
        sample, own = self.whole.sample, self.estimate.scaled.coefficients(self.estimate.beta)
        p = len(sample.x)
        out = np.concatenate([own[:p], self.for_all(own[p:], 0.0)])
        if sample.env_intercepts and self.aside:
            levels = env_quantiles(sample, sample.residuals(out), self.options.tau, self.aside)
            out[p:][self.aside] = levels / sample.x[sample.intercept, 0]
        return out

    @cached_property
    def null_space(self) -> Floats | None:
        """The changes of the `coefficients` that the rows used cannot see, if there are any."""
        submodels = self.submodels
        found = null_space_of(submodels.scaled, submodels.terms.support(self.terms))
        if found is None:
            return None
        p = len(submodels.sample.x)
        return np.vstack([found[:p], self.for_all(found[p:], 0.0)])

    @property
    def residuals(self) -> Floats:
        """Of the rows used, in the units of y."""
        if self.estimate.spec is None:
            return self.submodels[self.terms].exact.residuals * self.estimate.scaled.y_scale
        return self.estimate.scaled.residuals(self.estimate.beta) * self.estimate.scaled.y_scale

    @property
    def pooled(self) -> Floats:
        """The coefficients of the quantile regression on all terms, and all rows not ruled out."""
        submodels = self.unnamed
        return submodels.scaled.coefficients(submodels[submodels.terms.everything].beta)

    @cached_property
    def covariance(self) -> Covariance:
        found, estimate, spec = self.submodels[self.terms], self.estimate, self.estimate.spec
        # Smoothing within the window of the density estimate hardly changes the variance.
        own = spec is not None and (spec.gamma > 0 or spec.h > found.density.bandwidth)
        if spec is not None and own and not self.options.units(found.sample).between:
            covariance = smoothed_covariance(estimate.scaled, spec, found.columns, estimate.beta)
        else:
            covariance = found.covariance(self.options.cov_type)
        if not self.aside:
            return covariance
        p, root = len(found.sample.x), covariance.root
        missing = (
            np.nan if found.sample.env_intercepts else 0.0
        )  # the fit says nothing of their levels
        root = np.vstack([root[:p], self.for_all(root[p:], 0.0)])
        return Covariance(root, self.for_all(covariance.own, missing), covariance.df)
