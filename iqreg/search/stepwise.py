"""Local search from several starts."""

from dataclasses import dataclass
from typing import ClassVar

from iqreg._validation import count
from iqreg.core.terms import TermSet
from iqreg.search.moves import descend, descend_from_starts, escape, polish
from iqreg.search.problem import Problem

_GENTLE = 8.0


@dataclass(frozen=True, kw_only=True)
class Stepwise:
    """Add, drop and swap terms until no move helps, from several starts.

    The starts are the empty set, the terms that the pooled fit needs most, random subsets
    of those, and the answer at a smaller gamma. An effect of the response that enters early
    tends to hold its place, so the search is then repeated without each leading term.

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
        shortlist = descend_from_starts(problem, problem.hints or self._gently(problem))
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

    def _gently(self, problem: Problem) -> list[TermSet]:
        """The best set at a smaller gamma. At a large one, any set short of a cause is a trap."""
        if problem.spec.gamma <= _GENTLE:
            return []
        spec = problem.spec._replace(gamma=max(problem.spec.gamma / 4, _GENTLE))
        milder = Problem(problem.setting, spec, problem.rng, (), problem.count)
        self.search(milder)
        return [milder.best]
