"""The default search: branch and bound within a budget, on a subsample if need be."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from iqreg._validation import count
from iqreg.search.branch_and_bound import BranchAndBound
from iqreg.search.local_search import descend
from iqreg.search.problem import Problem
from iqreg.search.stepwise import Stepwise

_FEW_TERMS = 15  # up to here branch and bound nearly always completes unaided
_SUBSAMPLE = 6_250
_REFITTED = 5  # the subsample's best sets, which are solved on all rows


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The default search.

    For the adaptive estimator with ``gamma="auto"``, sets are ranked on second moments, unless
    ``max_solves`` is given. Otherwise this is branch and bound within a budget, seeded by local
    search. Beyond 50,000 rows that runs on a subsample stratified by environment. Its best sets
    are then solved on all rows, and terms are added and dropped there.

    Parameters
    ----------
    max_solves : int, optional
        The budget of branch and bound. The default, between 20 and 20,000, follows from
        the shape of the data and never from the clock, so results repeat.
    """

    name: ClassVar[str] = "auto"
    max_solves: int | None = None

    def __post_init__(self) -> None:
        if self.max_solves is not None:
            count("max_solves", self.max_solves)

    def search(self, problem: Problem) -> bool:
        data = problem.scaled.data
        size = max(_SUBSAMPLE, 20 * data.n_columns * len(data.omega))
        if len(data.y) <= 8 * size:
            return self._search_all_rows(problem)
        subproblem = problem.subsample(size)
        self._search_all_rows(subproblem)
        problem.n_solves += subproblem.n_solves
        problem.stages += [*subproblem.stages, "subsample"]
        for terms in subproblem.best_sets(_REFITTED):
            problem.probe(terms, subproblem.solved[terms].beta, problem.best_value)
        descend(problem, problem.best, swaps=False)
        return False

    def _search_all_rows(self, problem: Problem) -> bool:
        data, few = problem.scaled.data, len(problem.free) <= _FEW_TERMS
        # Branching seldom helps beyond 20 terms, so its share of the work shrinks there.
        work = 1e10 * (20 / max(len(problem.free), 20)) ** 3
        affordable = work / (len(data.y) * (data.n_columns**2 + 100))
        budget = self.max_solves or int(np.clip(affordable, 5000 if few else 20, 20_000))
        if not few:
            Stepwise().search(problem)
        completed = BranchAndBound(max_solves=budget).search(problem)
        if few and not completed:
            Stepwise().search(problem)
        return completed
