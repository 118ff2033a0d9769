"""Depth-first branch and bound over sets of terms."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from iqreg._typing import Floats
from iqreg._validation import count
from iqreg.core.terms import TermSet
from iqreg.search.local_search import deletion_costs, descend, polish
from iqreg.search.problem import Problem


@dataclass(frozen=True, kw_only=True)
class BranchAndBound:
    """Cover every set of terms, skipping groups of sets that a lower bound rules out.

    The bound is the minimum of a function that is not convex, found from several starts.
    A completed search is therefore strong evidence of the optimum, but no proof.

    Parameters
    ----------
    max_solves : int, optional
        Stop branching after this many solves and return the best set so far. By default
        there is no limit, and the time can grow steeply past 20 terms.
    """

    name: ClassVar[str] = "branch-and-bound"
    max_solves: int | None = None

    def __post_init__(self) -> None:
        if self.max_solves is not None:
            count("max_solves", self.max_solves)

    def search(self, problem: Problem) -> bool:
        problem.stages.append(self.name)
        limit = problem.n_solves + (self.max_solves or np.inf)
        if not problem.solved:
            for terms in problem.starts or [problem.keep]:
                descend(problem, terms, swaps=False)
        # A node: the terms forced in, the terms not yet excluded, and the parent's solution.
        stack = [(problem.keep, problem.terms.everything, problem.setting.full)]
        while stack and problem.n_solves < limit:
            stack += _children(problem, *stack.pop())
        polish(problem)
        return not stack


def _children(
    problem: Problem, forced: TermSet, within: TermSet, start: Floats
) -> list[tuple[TermSet, TermSet, Floats]]:
    if len(forced) > problem.max_terms:
        return []
    if len(forced) == problem.max_terms:
        within = forced
    pooled = problem.pooled(within, start)
    l0_penalty = problem.setting.l0_penalty * len(problem.terms.support(forced))
    if pooled.value + l0_penalty >= problem.best_value:
        return []
    if forced == within:
        problem.probe(forced, start, problem.best_value, restart=True)
        return []
    promising, beta = problem.bound(forced, within, start)
    if not promising:
        return []
    costs = deletion_costs(problem, within, beta)
    term = max(sorted(within - forced), key=costs.__getitem__)
    return [
        (forced, problem.terms.excluding(within, term), beta),
        (problem.terms.including(forced, term), within, beta),
    ]
