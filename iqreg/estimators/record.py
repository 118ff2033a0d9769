"""The record of one fit: all that results show and files store, without the working arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from iqreg._lazy import Deferred
from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.estimators.options import Options
from iqreg.inference.heterogeneity import (
    CoefficientChange,
    VaryingEffect,
    coefficient_changes,
    varying_effects,
)
from iqreg.inference.invariance import ChiSquared
from iqreg.inference.sandwich import Covariance
from iqreg.inference.submodels import Submodels
from iqreg.selection.explanation import BREAKS, NO_SIGNAL, NOT_ESTIMABLE, LeftOut
from iqreg.selection.roles import Role
from iqreg.selection.rule import Rule

_MOST_DESCRIBED = 12


class Names(NamedTuple):
    columns: Sequence[str]
    terms: Sequence[str]
    environments: Sequence[object]
    response: str


class Caution(NamedTuple):
    # The name of a warning class; or, for the summary only, "", "headline" or "method".
    category: str
    message: str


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
class CandidateSet:
    """One candidate of the tuning."""

    gamma: float
    terms: TermSet
    loss: float
    pvalue: float
    held_out_loss: float
    chosen: bool
    drift: float = np.nan


@dataclass(frozen=True)
class Invariance:
    """How invariant the chosen set is. Drifts are in the units of y."""

    verdict: str
    drift: float
    pooled_drift: Deferred[float] = Deferred()  # of the fit on all terms

    @classmethod
    def of(cls, rule: Rule, terms: TermSet) -> "Invariance":
        drift = rule.statistics.drift
        return cls(rule.verdict(terms), drift(terms), partial(drift, rule.terms.everything))


@dataclass(frozen=True)
class OmittedTerms:
    """The effects of the terms that break invariance, and the bias from omitting any term."""

    varying: tuple[VaryingEffect, ...]
    moves: tuple[CoefficientChange, ...]

    @classmethod
    def of(
        cls,
        submodels: Submodels,
        terms: TermSet,
        left_out: Sequence[LeftOut],
        covariance: Covariance,
    ) -> "OmittedTerms":
        rows = sorted(left_out, key=lambda row: row.loss_change)
        broken = sorted([row.term for row in rows if row.reason == BREAKS][:_MOST_DESCRIBED])
        errors = np.linalg.norm(covariance.root, axis=1)
        signal = [row.term for row in rows if row.reason not in (NO_SIGNAL, NOT_ESTIMABLE)]
        return cls(
            varying_effects(submodels, terms, broken),
            coefficient_changes(submodels, terms, signal, errors),
        )


@dataclass(frozen=True, eq=False)
class Details:
    """The post-estimation statistics, each computed on first use."""

    search: Deferred[Search] = Deferred()
    objective: Deferred[Objective] = Deferred()
    covariance: Deferred[Covariance] = Deferred()
    test: Deferred[ChiSquared] = Deferred()
    losses: Deferred[Losses] = Deferred()
    pooled: Deferred[Floats] = Deferred()  # the coefficients of the fit on all terms
    tuning: Deferred[tuple[CandidateSet, ...]] = Deferred()
    explanation: Deferred[tuple[LeftOut, ...]] = Deferred()
    bent: Deferred[TermSet] = Deferred()  # terms that enter linearly, but are clearly nonlinear
    invariance: Deferred[Invariance | None] = Deferred()  # these two are None in format 1
    omissions: Deferred[OmittedTerms | None] = Deferred()


@dataclass(frozen=True, eq=False)
class Record:
    """One fit at one quantile."""

    options: Options
    terms: TermSet
    coefficients: Floats  # one per column, then one intercept per environment
    gamma: float
    rule: str  # a `Tuner`'s value, or "common" to several quantiles; in format 1 also "fallback"
    aside: tuple[int, ...]
    converged: bool
    cautions: tuple[Caution, ...]
    details: Details
    screened: TermSet | None = None  # the terms that screening left, if there was any
    roles: Callable[[], tuple[Role, ...]] | None = None  # if None, they must come from the rows
    null_space: Floats | None = None  # changes of the coefficients that the rows used cannot see
    clusters: int | None = None  # in the rows used, if some were set aside
    n_jobs: int | None = None  # threads for later work; never saved, since machines differ

    @property
    def invariance(self) -> Invariance:
        assert self.details.invariance is not None, (
            "a record of format 1 is brought up to date first"
        )
        return self.details.invariance

    @property
    def found_outliers(self) -> bool:
        """Whether the fit set environments aside that the user had not named."""
        return bool(self.aside) and self.options.set_aside is None

    def detached(self) -> "Record":
        """The record with its details computed, and no reference to the fit. It has no roles."""
        invariance = self.details.invariance and replace(self.details.invariance)
        return replace(self, details=replace(self.details, invariance=invariance), roles=None)

    def complete(self) -> "Record":
        """The record with nothing left to compute."""
        return replace(self.detached(), roles=self.roles and partial(tuple, self.roles()))
