"""Local search from several starts."""

from dataclasses import dataclass
from typing import ClassVar

from iqreg._validation import count
from iqreg.search.moves import descend, polish, removal_costs, shrink
from iqreg.search.problem import Problem
from iqreg.search.terms import TermSet

_SHORTLIST = 25
_KICKS = 10


@dataclass(frozen=True, kw_only=True)
class Stepwise:
    """Add, drop and swap terms until no move helps, from several starts.

    The starts are the empty set, the terms that the pooled fit needs most, and random
    subsets of those. An effect of the response that enters early tends to hold its place,
    so the search is then repeated without each of the best set's terms in turn.

    Parameters
    ----------
    random_starts : int
        The number of random starts.
    """

    name: ClassVar[str] = "stepwise"
    random_starts: int = 4

    def __post_init__(self) -> None:
        count("random_starts", self.random_starts, 0)

    def search(self, problem: Problem) -> bool:
        problem.stages.append(self.name)
        for terms in [*problem.hints, problem.keep]:
            descend(problem, terms, swaps=False)
        shortlist = shrink(problem, problem.terms.everything, _SHORTLIST + len(problem.keep))
        descend(problem, shrink(problem, shortlist, problem.max_terms), swaps=False)
        pool = shortlist | problem.best
        for _ in range(self.random_starts):
            terms = problem.keep
            for term in problem.rng.permutation(sorted(pool)).tolist()[: len(pool) // 2]:
                if problem.allowed(more := problem.including(terms, term)):
                    terms = more
            descend(problem, terms, swaps=False, among=pool)
        while _escape(problem, pool):
            pass
        polish(problem)
        return False


def _escape(problem: Problem, pool: TermSet) -> bool:
    """Search again without each leading term of the best set; return whether that helped."""
    best = descend(problem, problem.best)
    value = problem.best_value
    costs = removal_costs(problem, best, problem.solved[best].beta)
    for term in sorted(best - problem.keep, key=lambda t: -costs[t])[:_KICKS]:
        among = problem.excluding(pool | best, term)
        for terms in (problem.excluding(best, term), problem.keep):
            descend(problem, descend(problem, terms, swaps=False, among=among), swaps=False)
    return problem.best_value < value * (1 - 1e-9)
