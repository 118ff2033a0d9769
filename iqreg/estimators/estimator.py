"""What the two estimators have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from iqreg._typing import Floats
from iqreg.core.data import Spec
from iqreg.core.newton import CONVERGED
from iqreg.core.pooled import convex_spec, descend, fit_pooled
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, standardised
from iqreg.core.terms import TermSet
from iqreg.estimators.options import Options
from iqreg.inference.submodels import Submodels
from iqreg.search.outcome import Outcome, run
from iqreg.search.problem import Problem, Setting


@dataclass(frozen=True)
class Candidate:
    """The set of terms that one gamma selects."""

    gamma: float
    terms: TermSet
    outcome: Outcome | None = None  # None if no optimizer ran


@dataclass(frozen=True)
class Estimate:
    """Coefficients in the units of ``scaled``."""

    scaled: Scaled
    beta: Floats
    converged: bool
    spec: Spec | None = None  # the smoothed objective that they minimise, if they are not exact


class Estimator(ABC):
    """One estimator on one sample at one quantile, ready for any gamma."""

    refits: ClassVar[bool] = False  # whether a set's coefficients are the same at every gamma

    def __init__(
        self, submodels: Submodels, options: Options, starts: list[TermSet], tick: Callable[[], Any]
    ) -> None:
        self.submodels, self.options, self.tick = submodels, options, tick
        self.selector = options.selector(submodels)
        self.sample, self.terms = submodels.sample, submodels.terms
        self.max_terms = most = self.selector.max_terms
        if most < len(self.terms.keep):
            raise ValueError(
                f"max_terms={most} is less than the {len(self.terms.keep)} terms in keep, which "
                "it counts too. Raise max_terms or keep fewer terms."
            )
        self.starts = starts  # sets from earlier searches, to start from
        self.n_solves = 0  # over all searches, also those that led to no candidate

    def select(self, gamma: float) -> Candidate:
        """The set that minimises the objective at ``gamma``."""
        if gamma == 0 and self.max_terms >= len(self.terms.columns):
            return Candidate(0.0, self.terms.everything)
        outcome = run(self.options.optimizer, self.problem(gamma))
        self.n_solves += outcome.n_solves
        self.starts = [outcome.terms]
        if not gamma or not self.refits:
            return Candidate(gamma, outcome.terms, outcome)
        return Candidate(gamma, self.selector.prune(outcome.terms), outcome)

    def solve(self, gamma: float, terms: TermSet, others: Iterable[TermSet] = ()) -> Outcome:
        """The objective of a set that was found some other way, and of its rivals."""
        problem = self.problem(gamma)
        start = None if not self.refits else self.submodels.fit(terms).reported().beta
        solution = problem.probe(terms, start, np.inf)
        rivals = sorted(
            ((rival, problem.probe(rival, None, np.inf).value) for rival in others),
            key=lambda item: item[1],
        )
        return Outcome(terms, solution, "none", True, problem.n_solves, tuple(rivals), None)

    def problem(self, gamma: float) -> Problem:
        rng = np.random.default_rng(self.options.seed)
        return Problem(*self.objective(gamma), rng, self.starts, self.tick)

    def estimate(self, candidate: Candidate) -> Estimate:
        """The quantile regression of the set: exact, unless the user gave a bandwidth."""
        submodel, options = self.submodels.fit(candidate.terms), self.options
        scaled, exact = submodel.scaled, submodel.reported()
        if not options.bandwidth:
            return Estimate(scaled, exact.beta, exact.converged)
        spec = convex_spec(options.tau, options.bandwidth / scaled.y_scale, options.kernel_code)
        minimum = descend(scaled, spec, submodel.columns, exact.beta, 0.0)
        return Estimate(scaled, minimum.beta, minimum.status == CONVERGED, spec)

    def refit(self, candidate: Candidate, sample: Sample) -> Floats:
        """A candidate's coefficients from other rows, in the data's units."""
        scaled, columns = standardised(sample), self.terms.support(candidate.terms)
        return scaled.coefficients(
            fit_pooled(scaled, self.options.tau, columns, reported=True).beta
        )

    @abstractmethod
    def objective(self, gamma: float) -> tuple[Setting, Spec]:
        """The objective at ``gamma``, for the search."""
