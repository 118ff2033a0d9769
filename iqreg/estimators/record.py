"""All that is known of one fit, as typed and frozen data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.estimators.cautions import Caution, cautions
from iqreg.estimators.fitting import Fit
from iqreg.estimators.options import Options
from iqreg.inference.diagnostics import null_loss
from iqreg.inference.explanation import LeftOut, explain
from iqreg.inference.invariance import Statistic


@dataclass(frozen=True, eq=False)
class Search:
    optimizer: str
    completed: bool
    n_solves: int
    runners_up: tuple[tuple[TermSet, float], ...]
    gates: Floats | None


@dataclass(frozen=True)
class Losses:
    """Mean check losses, in the units of y."""

    fit: float
    pooled: float
    null: float

    @property
    def explained(self) -> float:
        """Koenker and Machado's pseudo R-squared."""
        return float(1 - self.fit / (self.null or np.nan))


@dataclass(frozen=True)
class Considered:
    """One candidate of the tuning."""

    gamma: float
    terms: TermSet
    loss: float
    pvalue: float
    held_out_loss: float
    chosen: bool


@dataclass(frozen=True, eq=False)
class Details:
    """The figures that take further work once the set is chosen."""

    root: Floats  # root @ root.T is the covariance of the coefficients
    test: Statistic
    losses: Losses
    pooled: Floats  # the coefficients of the fit on all terms
    tuning: tuple[Considered, ...]
    explanation: tuple[LeftOut, ...]


class PendingDetails:
    """The fields of `Details`, each computed on first use."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @cached_property
    def root(self) -> Floats:
        return self._fit.covariance_root()

    @cached_property
    def test(self) -> Statistic:
        return self._fit.evidence.test(self._fit.terms)

    @cached_property
    def losses(self) -> Losses:
        fit = self._fit
        null = null_loss(fit.evidence.sample, fit.options.tau)
        return Losses(fit.loss, min(fit.loss, fit.pooled.loss), null)

    @cached_property
    def pooled(self) -> Floats:
        return self._fit.pooled.coefficients

    @cached_property
    def tuning(self) -> tuple[Considered, ...]:
        evidence, tuning = self._fit.evidence, self._fit.tuning
        held_out = tuning.held_out or [np.nan] * len(tuning.candidates)
        return tuple(
            Considered(
                c.gamma,
                c.terms,
                evidence.loss(c.terms),
                evidence.test(c.terms).pvalue,
                loss,
                c is tuning.chosen,
            )
            for c, loss in zip(tuning.candidates, held_out, strict=True)
        )

    @cached_property
    def explanation(self) -> tuple[LeftOut, ...]:
        return explain(self._fit.evidence, self._fit.terms, self._fit.options.max_terms)


@dataclass(frozen=True, eq=False)
class Record:
    """What an estimator hands on."""

    options: Options
    terms: TermSet
    coefficients: Floats  # one per column, then one level per environment
    gamma: float
    rule: str
    bandwidth: float
    objective: float
    converged: bool
    search: Search
    cautions: tuple[Caution, ...]
    details: Details | PendingDetails

    @classmethod
    def of(cls, fit: Fit, names: Sequence[str]) -> "Record":
        """``names`` are those of the design's columns."""
        chosen, outcome = fit.tuning.chosen, fit.tuning.chosen.outcome
        return cls(
            fit.options,
            fit.terms,
            fit.coefficients,
            chosen.gamma,
            fit.tuning.rule,
            chosen.spec.h * fit.estimate.scaled.y_scale,
            outcome.solution.value,
            fit.estimate.converged,
            Search(
                outcome.optimizer,
                outcome.completed,
                fit.n_solves,
                outcome.runners_up,
                outcome.gates,
            ),
            tuple(cautions(fit, names)),
            PendingDetails(fit),
        )

    def complete(self) -> "Record":
        """The record with nothing left to compute, and so with no hold on the working arrays."""
        values = {field.name: getattr(self.details, field.name) for field in fields(Details)}
        return replace(self, details=Details(**values))
