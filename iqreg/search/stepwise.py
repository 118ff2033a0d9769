"""Local search from several starts."""

from dataclasses import dataclass
from typing import ClassVar

from iqreg._validation import count
from iqreg.search.moves import descend, escape, polish, shrink
from iqreg.search.problem import Problem

_SHORTLIST = 25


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
        while escape(problem, pool):
            pass
        polish(problem)
        return False
