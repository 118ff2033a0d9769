"""What the two estimators have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from iqreg._typing import Floats
from iqreg.core.passes import Spec
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.core.terms import TermSet
from iqreg.estimators.options import Options
from iqreg.inference.evidence import Evidence
from iqreg.search.problem import Problem, Setting
from iqreg.search.protocol import Optimizer
from iqreg.search.report import Outcome, run


@dataclass(frozen=True)
class Candidate:
    """The set of terms that one gamma selects."""

    gamma: float
    terms: TermSet
    outcome: Outcome
    spec: Spec  # of the search


@dataclass(frozen=True)
class Estimate:
    """Coefficients in the units of ``scaled``, and the objective that they minimise."""

    scaled: Scaled
    spec: Spec
    beta: Floats
    converged: bool


class Estimator(ABC):
    """One estimator on one sample at one quantile, ready for any gamma."""

    refits: ClassVar[bool] = False  # whether a set's coefficients are the same at every gamma

    def __init__(self, evidence: Evidence, options: Options, tick: Callable[[], Any]) -> None:
        self.evidence, self.options, self.tick = evidence, options, tick
        self.sample, self.terms = evidence.sample, evidence.terms
        most = len(self.terms.columns) if options.max_terms is None else options.max_terms
        if most < len(self.terms.keep):
            raise ValueError(
                f"max_terms={most} is less than the {len(self.terms.keep)} terms in keep, which "
                "it counts too. Raise max_terms or keep fewer terms."
            )
        self.max_terms = most
        self.hints: list[TermSet] = []  # sets from earlier searches, to start from
        self.n_solves = 0  # over all searches, also those that led to no candidate
        self._candidates: dict[float, Candidate] = {}

    def select(self, gamma: float) -> Candidate:
        """The set that minimises the objective at ``gamma``."""
        if gamma not in self._candidates:
            self._candidates[gamma] = found = self.search(gamma, self.options.optimizer)
            self.hints = [found.outcome.terms]
        return self._candidates[gamma]

    def search(self, gamma: float, optimizer: Optimizer) -> Candidate:
        setting, spec = self.pose(gamma)
        rng = np.random.default_rng(self.options.seed)
        outcome = run(optimizer, Problem(setting, spec, rng, self.hints, self.tick))
        self.n_solves += outcome.n_solves
        return Candidate(
            gamma, self.prune(outcome.terms) if gamma else outcome.terms, outcome, spec
        )

    def prune(self, terms: TermSet) -> TermSet:
        return terms

    @abstractmethod
    def pose(self, gamma: float) -> tuple[Setting, Spec]:
        """The problem to search."""

    @abstractmethod
    def finish(self, candidate: Candidate) -> Estimate:
        """The coefficients to report."""

    @abstractmethod
    def refit(self, candidate: Candidate, sample: Sample) -> Floats:
        """A candidate's coefficients from other rows, in the data's units."""
