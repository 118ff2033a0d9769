"""All that is known of one fit, as typed and frozen data."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from iqreg._typing import Floats
from iqreg.core.kernels import check_loss
from iqreg.core.terms import TermSet
from iqreg.estimators.cautions import Caution, cautions
from iqreg.estimators.doubts import Names
from iqreg.estimators.fit import Fit
from iqreg.estimators.options import Options
from iqreg.estimators.rule import Rule
from iqreg.inference.diagnostics import null_loss
from iqreg.inference.evidence import Evidence
from iqreg.inference.explanation import BREAKS, LeftOut, explain
from iqreg.inference.heterogeneity import Move, Varying, moves, varying
from iqreg.inference.invariance import Statistic
from iqreg.inference.sandwich import Covariance

_MOST_DESCRIBED = 12


@dataclass(frozen=True, eq=False)
class Search:
    optimizer: str
    completed: bool
    n_solves: int
    gates: Floats | None


@dataclass(frozen=True)
class Objective:
    value: float
    bandwidth: float  # in the units of y; 0 if nothing was smoothed
    runners_up: tuple[tuple[TermSet, float], ...]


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
    drift: float = np.nan


@dataclass(frozen=True)
class Standing:
    """How invariant the chosen set is. Drifts are in the units of y."""

    verdict: str
    drift: float
    pooled_drift: float  # of the fit on all terms

    @classmethod
    def of(cls, rule: Rule, terms: TermSet) -> "Standing":
        return cls(
            rule.verdict(terms),
            rule.evidence[terms].drift,
            rule.evidence[rule.terms.everything].drift,
        )


@dataclass(frozen=True)
class Omissions:
    """What the reader loses with the terms that break invariance."""

    varying: tuple[Varying, ...]
    moves: tuple[Move, ...]

    @classmethod
    def of(
        cls, evidence: Evidence, terms: TermSet, details: "Details | PendingDetails"
    ) -> "Omissions":
        rows = sorted(details.explanation, key=lambda row: row.loss_change)
        broken = sorted([row.term for row in rows if row.reason == BREAKS][:_MOST_DESCRIBED])
        errors = np.linalg.norm(details.covariance.root, axis=1)
        signals = [row.term for row in rows if row.reason != "no signal"]
        return cls(varying(evidence, terms, broken), moves(evidence, terms, signals, errors))


@dataclass(frozen=True, eq=False)
class Details:
    """The figures that take further work once the set is chosen."""

    search: Search
    objective: Objective
    covariance: Covariance
    test: Statistic
    losses: Losses
    pooled: Floats  # the coefficients of the fit on all terms
    tuning: tuple[Considered, ...]
    explanation: tuple[LeftOut, ...]
    standing: Standing | None  # these two are None in a result of format 1
    omissions: Omissions | None


class PendingDetails:
    """The fields of `Details`, each computed on first use."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @cached_property
    def search(self) -> Search:
        fit, outcome = self._fit, self._fit.tuning.chosen.outcome
        if outcome is not None:
            return Search(outcome.optimizer, outcome.completed, fit.n_solves, outcome.gates)
        name = "moments" if fit.tuning.rule == "test" else "none"
        return Search(name, fit.tuning.completed, fit.n_solves + fit.n_ranked, None)

    @cached_property
    def objective(self) -> Objective:
        fit, chosen, estimator = self._fit, self._fit.tuning.chosen, self._fit.estimator
        found, outcome = fit.evidence[fit.terms], chosen.outcome
        if outcome is None and not (chosen.gamma or fit.options.bandwidth):
            return Objective(found.loss / (found.scale if estimator.refits else 1.0), 0.0, ())
        if outcome is None:
            others = [c.terms for c in fit.tuning.shown if c.terms != fit.terms]
            outcome = estimator.solve(
                chosen.gamma, fit.terms, sorted(others, key=estimator.rule.score)[:5]
            )
        setting, spec = estimator.pose(chosen.gamma)
        return Objective(
            outcome.solution.value, spec.h * setting.scaled.y_scale, outcome.runners_up
        )

    @cached_property
    def covariance(self) -> Covariance:
        return self._fit.covariance()

    @cached_property
    def test(self) -> Statistic:
        test = self._fit.evidence[self._fit.terms].test
        return replace(test, shares=self._fit.for_all(test.shares, np.nan))

    @cached_property
    def losses(self) -> Losses:
        fit, evidence = self._fit, self._fit.evidence
        own = evidence.sample.mean(check_loss(fit.residuals, evidence.tau))
        pooled = min(own, evidence[evidence.terms.everything].loss)
        return Losses(own, pooled, null_loss(evidence.sample, evidence.tau))

    @cached_property
    def pooled(self) -> Floats:
        return self._fit.pooled

    @cached_property
    def tuning(self) -> tuple[Considered, ...]:
        evidence, tuning = self._fit.evidence, self._fit.tuning
        held_out, rows = tuning.held_out or [np.nan] * len(tuning.shown), []
        for c, loss in zip(tuning.shown, held_out, strict=True):
            found, chosen = evidence[c.terms], c is tuning.chosen
            rows.append(
                Considered(
                    c.gamma, c.terms, found.loss, found.test.pvalue, loss, chosen, found.drift
                )
            )
        return tuple(rows)

    @cached_property
    def explanation(self) -> tuple[LeftOut, ...]:
        fit = self._fit
        return explain(fit.evidence, fit.terms, fit.options.max_terms, fit.options.tolerance)

    @cached_property
    def standing(self) -> Standing:
        return Standing.of(self._fit.estimator.rule, self._fit.terms)

    @cached_property
    def omissions(self) -> Omissions:
        return Omissions.of(self._fit.evidence, self._fit.terms, self)


@dataclass(frozen=True, eq=False)
class Record:
    """What an estimator hands on."""

    options: Options
    terms: TermSet
    coefficients: Floats  # one per column, then one level per environment
    gamma: float
    rule: str  # as in `Tuning`; format 1 also has "fallback", where no set passed
    aside: tuple[int, ...]
    converged: bool
    cautions: tuple[Caution, ...]
    details: Details | PendingDetails
    screened: TermSet | None = None  # the terms that screening left, if there was any

    @classmethod
    def of(cls, fit: Fit, names: Names) -> "Record":
        """In the fit's own numbering; `record_of` undoes any screening."""
        return cls(
            fit.options,
            fit.terms,
            fit.coefficients,
            fit.tuning.chosen.gamma,
            fit.tuning.rule,
            tuple(fit.aside),
            fit.estimate.converged,
            tuple(cautions(fit, names)),
            PendingDetails(fit),
        )

    @property
    def standing(self) -> Standing:
        assert self.details.standing is not None, "a record of format 1 is brought up to date first"
        return self.details.standing

    def complete(self) -> "Record":
        """The record with nothing left to compute, and so with no hold on the working arrays."""
        values = {field.name: getattr(self.details, field.name) for field in fields(Details)}
        return replace(self, details=Details(**values))
