"""A whole fit on arrays: search, choose and estimate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iqreg._typing import Floats
from iqreg.core.kernels import check_loss
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.adaptive import Adaptive
from iqreg.estimators.base import Estimate
from iqreg.estimators.ksiqr import KSIQR
from iqreg.estimators.options import Options
from iqreg.estimators.tuning import Tuning, tune
from iqreg.inference.covariance import (
    kernel_bread,
    penalised_covariance,
    pooled_covariance,
    quotient_bread,
)
from iqreg.inference.evidence import Evidence


@dataclass(frozen=True, eq=False)
class Fit:
    options: Options
    evidence: Evidence
    tuning: Tuning
    estimate: Estimate
    n_solves: int

    @property
    def terms(self) -> TermSet:
        return self.tuning.chosen.terms

    @cached_property
    def coefficients(self) -> Floats:
        """In the data's units: one per column, then one level per environment."""
        return self.estimate.scaled.coefficients(self.estimate.beta)

    @cached_property
    def residuals(self) -> Floats:
        """In the units of y."""
        return self.estimate.scaled.residuals(self.estimate.beta) * self.estimate.scaled.y_scale

    @property
    def loss(self) -> float:
        """The mean check loss, in the units of y."""
        return self.evidence.sample.mean(check_loss(self.residuals, self.options.tau))

    @cached_property
    def pooled(self) -> "Fit":
        """Pooled quantile regression on all terms, for comparison."""
        return fit_with(self.evidence, Options.checked(self.options.tau, gamma=0))

    def covariance_root(self) -> Floats:
        """F such that F F' is the covariance of the coefficients.

        Predictions need the root: x' F cancels a large offset in x once, x' F F' x twice.
        """
        scaled, spec, beta = self.estimate.scaled, self.estimate.spec, self.estimate.beta
        columns = self.evidence.terms.support(self.terms)
        if spec.gamma > 0:
            covariance = penalised_covariance(scaled, spec, columns, beta)
        else:
            residuals = self.residuals / scaled.y_scale
            if self.options.cov_type == "nid":
                bread = quotient_bread(scaled, columns, spec, beta, residuals)
            else:
                bread = kernel_bread(scaled, columns, spec.tau, beta, residuals)
            covariance = pooled_covariance(scaled, columns, spec.tau, bread, residuals)
        unit = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        root = unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return np.asarray(scaled.to_units()[0][:, scaled.positions(columns)] @ root)


def fit_with(
    evidence: Evidence,
    options: Options,
    hints: Iterable[TermSet] = (),
    tick: Callable[[], Any] = lambda: None,
) -> Fit:
    estimator = (Adaptive if options.estimator == "adaptive" else KSIQR)(evidence, options, tick)
    estimator.hints = list(hints)
    tuning = tune(estimator)
    return Fit(options, evidence, tuning, estimator.finish(tuning.chosen), estimator.n_solves)


def fit_sample(sample: Sample, terms: Terms, options: Options) -> Fit:
    return fit_with(Evidence(sample, terms, options.tau), options)
