"""Algorithm 1 of Fu and Jiang: L-BFGS-B on every set of terms."""

from dataclasses import dataclass
from math import comb
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from iqreg._typing import Floats
from iqreg.core.newton import expand
from iqreg.core.objective import evaluate, prepare
from iqreg.core.terms import Terms, TermSet
from iqreg.search.problem import Problem, Solution

_MAX_SETS = 2**20


def count_sets(terms: Terms, max_terms: int, remedy: str) -> int:
    """The number of sets to enumerate; ValueError if they are too many."""
    n = len(terms.free)
    total = sum(comb(n, size) for size in range(min(n, max_terms - len(terms.keep)) + 1))
    if total > _MAX_SETS:
        raise ValueError(
            f"Listing every set of {n} free terms is not feasible: the limit is "
            f"{_MAX_SETS:,} sets, which is 20 free terms. {remedy}"
        )
    return total


@dataclass(frozen=True)
class Enumerate:
    """Solve every set of terms with SciPy's L-BFGS-B and analytic gradients.

    Each set is started from zero, as published, and from its pooled fit. This is a slow
    reference for checking the other optimizers; it takes at most 20 free terms.
    """

    name: ClassVar[str] = "enumerate"

    def search(self, problem: Problem) -> bool:
        problem.stages.append(self.name)
        count_sets(problem.terms, problem.max_terms, "Use optimizer='auto', or set max_terms.")
        for terms in problem.terms.subsets(problem.max_terms):
            problem.record(terms, _solve(problem, terms))
        return True


def _solve(problem: Problem, terms: TermSet) -> Solution:
    scaled, columns = problem.scaled, problem.terms.support(terms)
    work = prepare(scaled.data, problem.spec, columns, scaled.instruments_of(columns))

    def objective(theta: Floats) -> tuple[float, Floats]:
        return evaluate(scaled.data, problem.spec, work, theta), work.gradient.copy()

    pooled = problem.pooled(terms, None).beta[scaled.positions(columns)]
    options = {"ftol": 1e-12, "gtol": 1e-10}
    value, theta, converged = objective(pooled)[0], pooled, True
    for start in (np.zeros_like(pooled), pooled) if len(columns) else ():
        problem.count_solve()
        result = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        if result.fun < value:
            value, theta, converged = float(result.fun), result.x, bool(result.success)
    value += problem.setting.l0_penalty * len(columns)
    return Solution(value, expand(scaled.data, columns, theta), np.inf, converged, True)
