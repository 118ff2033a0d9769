"""Running an optimizer on a problem, and the outcome of the search."""

from dataclasses import dataclass

import numpy as np

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.search.problem import Optimizer, Problem, Solution

RUNNERS_UP = 5


@dataclass(frozen=True)
class Outcome:
    """The best set of a search, and how it was found."""

    terms: TermSet
    solution: Solution
    optimizer: str
    completed: bool
    n_solves: int
    runners_up: tuple[tuple[TermSet, float], ...]
    gates: Floats | None


def run(optimizer: Optimizer, problem: Problem) -> Outcome:
    """Search, unless there is nothing to choose, and solve the best sets accurately."""
    name = str(getattr(optimizer, "name", type(optimizer).__name__))
    everything = problem.terms.everything
    pooled = problem.spec.gamma == 0 and problem.allowed(everything)
    if pooled or not problem.free:
        problem.probe(everything, problem.setting.full, np.inf, restart=True)
        name, completed = "none", True
    else:
        answer = optimizer.search(problem)
        if not problem.solved:
            raise ValueError(
                f"The optimizer {name} solved no allowed set of terms. Its search method "
                "must call problem.solve(terms) on each set that it wants considered."
            )
        completed = isinstance(answer, bool | np.bool_) and bool(answer)

    top = problem.best_sets(RUNNERS_UP + 1)
    for terms in top:
        problem.probe(terms, None, np.inf)
    best, *others = sorted(top, key=lambda terms: problem.solved[terms].value)
    built_in = type(optimizer).__module__.startswith("iqreg.")
    return Outcome(
        best,
        problem.solved[best],
        " + ".join(problem.stages) if built_in and problem.stages else name,
        completed,
        problem.n_solves,
        tuple((terms, problem.solved[terms].value) for terms in others),
        problem.gates,
    )
