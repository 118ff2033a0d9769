"""A finished fit, with its working arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iqreg._lazy import memoised
from iqreg._typing import Floats
from iqreg.core.aliasing import estimable_only, null_space_of
from iqreg.core.terms import TermSet
from iqreg.estimators.estimator import Estimate, Estimator
from iqreg.estimators.options import Options, Tuner
from iqreg.estimators.tuning import Tuning
from iqreg.inference.covariance import smoothed_covariance
from iqreg.inference.follow_up import FollowUp, follow_up, reaches
from iqreg.inference.sandwich import Covariance
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.search.screening import Screen
from iqreg.selection.explanation import LeftOut, explain, reasons
from iqreg.selection.rule import NONE
from iqreg.selection.selector import Selector


@dataclass(frozen=True, eq=False)
class Fit:
    unscreened: Submodels  # of all terms and environments
    screen: Screen  # all below is numbered by the terms that it left
    whole: Submodels  # of all environments
    aside: list[int]  # the environments that the estimator did not see
    estimator: Estimator
    tuning: Tuning
    estimate: Estimate
    n_solves: int  # these two count every search, also with other environments aside
    n_ranked: int

    @property
    def options(self) -> Options:
        return self.estimator.options

    @property
    def selector(self) -> Selector:
        return self.estimator.selector

    @property
    def submodels(self) -> Submodels:
        """Of the environments that are used."""
        return self.estimator.submodels

    @property
    def terms(self) -> TermSet:
        return self.tuning.chosen.terms

    @property
    def selected(self) -> TermSet:
        """The terms in the caller's numbering."""
        return self.screen.wide_terms(self.terms)

    def submodel(self) -> Submodel:
        return self.submodels.fit(self.terms)

    def by_column(self, coefficients: Floats) -> Floats:
        """One for each of the caller's columns, without the environments' intercepts."""
        return self.screen.wide_rows(coefficients[: len(self.whole.sample.x)])

    def by_environment(self, values: Floats, fill: float) -> Floats:
        """Values for the environments used, with ``fill`` for those set aside."""
        out = np.full((self.whole.sample.n_env, *values.shape[1:]), fill)
        out[~np.isin(np.arange(len(out)), self.aside)] = values
        return out

    def _with_all_intercepts(self, values: Floats) -> Floats:
        p = len(self.whole.sample.x)
        return np.concatenate([values[:p], self.by_environment(values[p:], 0.0)])

    @memoised
    def verdict(self) -> str:
        return self.selector.rule.verdict(self.terms)

    def fell_back(self) -> bool:
        """Whether the rule looked for an invariant set, and found none."""
        return self.options.tuner is Tuner.RULE and self.verdict() == NONE

    @memoised
    def reasons(self) -> dict[int, str]:
        """Why each left-out term was left out."""
        return reasons(self.selector, self.terms)

    @memoised
    def explanation(self) -> tuple[LeftOut, ...]:
        return explain(self.selector, self.terms, self.reasons())

    def coefficients(self) -> Floats:
        """In the data's units: one per column, then one intercept per environment."""
        sample = self.whole.sample
        out = self._with_all_intercepts(self.estimate.scaled.coefficients(self.estimate.beta))
        if sample.env_intercepts and self.aside:
            quantiles = sample.env_quantiles(sample.residuals(out), self.options.tau, self.aside)
            out[len(sample.x) :][self.aside] = quantiles / sample.x[sample.intercept, 0]
        return out

    @memoised
    def aliased(self) -> Floats | None:
        """The null space of the design, without the environments that are set aside."""
        return null_space_of(self.submodels.scaled(), self.submodels.terms.support(self.terms))

    @memoised
    def follow_up(self) -> FollowUp:
        return follow_up(self.submodel(), self.submodels.terms)

    def null_space(self) -> Floats | None:
        """The changes of the `coefficients` that the rows used cannot see, if there are any."""
        bases = [each for each in (self.aliased(), self.follow_up().null_space) if each is not None]
        bases = [*map(self._with_all_intercepts, bases), *self._censored_intercepts()]
        return np.hstack(bases) if bases else None

    def _censored_intercepts(self) -> Iterator[Floats]:
        """A unit vector for each set-aside environment whose follow-up does not reach tau."""
        sample = self.whole.sample
        if sample.env_intercepts and self.aside and sample.response.imputed.any():
            r = sample.residuals(coefficients := self.coefficients())
            for e, rows in zip(self.aside, map(sample.rows, self.aside), strict=True):
                reach = sample.response[rows].estimable_range(r[rows], sample.weights[rows])
                if not reaches(reach, self.options.tau):
                    yield np.eye(len(coefficients), 1, -len(sample.x) - e)

    def estimates(self) -> Floats:
        """A coefficient for each of the caller's columns; NaN if it is not estimable."""
        return self.by_column(estimable_only(self.coefficients(), self.null_space()))

    def residuals(self) -> Floats:
        """Of the rows used, in the units of y."""
        scaled = self.estimate.scaled
        if self.estimate.spec is None:
            return self.submodel().reported().residuals * scaled.y_scale
        return scaled.residuals(self.estimate.beta) * scaled.y_scale

    def pooled_coefficients(self) -> Floats:
        """Of the full model, in all environments but those that the user named."""
        return self._full_model().coefficients()

    def pooled_estimates(self) -> Floats:
        """Those, with NaN where the follow-up is too short."""
        found = follow_up(self._full_model())
        return estimable_only(self.pooled_coefficients(), found.null_space)

    def _full_model(self) -> Submodel:
        return (self.submodels if self.options.set_aside else self.whole).fit_full()

    @memoised
    def covariance(self) -> Covariance:
        fit, estimate, spec = self.submodel(), self.estimate, self.estimate.spec
        # Smoothing within the window of the density estimate hardly changes the variance.
        smoothed = spec is not None and (spec.gamma > 0 or spec.h > fit.density().bandwidth)
        if spec is not None and smoothed and not self.options.units(fit.sample).between:
            root, own, df = smoothed_covariance(estimate.scaled, spec, fit.columns, estimate.beta)
        else:
            root, own, df = fit.covariance(self.options.cov_type)
        unknown = np.nan if fit.sample.env_intercepts else 0.0
        return Covariance(self._with_all_intercepts(root), self.by_environment(own, unknown), df)
