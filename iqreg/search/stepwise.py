"""Local search from several starts."""

from dataclasses import dataclass
from typing import ClassVar

from iqreg._validation import count
from iqreg.core.terms import TermSet
from iqreg.search.local_search import descend, descend_from_starts, polish, restart_by_exclusion
from iqreg.search.problem import Problem

_CONTINUATION_GAMMA = 8.0  # a larger gamma starts from the answer at a smaller one


@dataclass(frozen=True, kw_only=True)
class Stepwise:
    """Add, drop and swap terms until no move helps, from several starts.

    The starts are the empty set, the terms that the pooled fit needs most, random subsets
    of those, and the answer at a smaller gamma. An effect of the response that enters early
    tends to stay selected, so the search is then repeated without each leading term.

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
        shortlist = descend_from_starts(problem, problem.starts or self._continuation(problem))
        pool = shortlist | problem.best
        for _ in range(self.random_starts):
            terms = problem.keep
            for term in problem.rng.permutation(sorted(pool)).tolist()[: len(pool) // 2]:
                if problem.allowed(more := problem.including(terms, term)):
                    terms = more
            descend(problem, terms, swaps=False, among=pool)
        while restart_by_exclusion(problem, pool):
            pass
        polish(problem)
        return False

    def _continuation(self, problem: Problem) -> list[TermSet]:
        """The best set at a smaller gamma: at a large one, omitting a cause is a local minimum."""
        if problem.spec.gamma <= _CONTINUATION_GAMMA:
            return []
        spec = problem.spec._replace(gamma=max(problem.spec.gamma / 4, _CONTINUATION_GAMMA))
        relaxed = Problem(problem.setting, spec, problem.rng, (), problem.count_solve)
        self.search(relaxed)
        return [relaxed.best]
