"""What an optimizer must provide."""

from typing import Protocol, runtime_checkable

from iqreg.search.problem import Problem


@runtime_checkable
class Optimizer(Protocol):
    """A way to choose which sets of terms to try.

    The problem remembers every set that it solves, and the fit takes the best of them.

    Examples
    --------
    >>> class OneAtATime:
    ...     def search(self, problem):
    ...         for term in problem.free:
    ...             problem.solve(problem.including(problem.keep, term))
    ...         return False
    >>> isinstance(OneAtATime(), Optimizer)
    True
    """

    def search(self, problem: Problem) -> bool:
        """Call ``problem.solve`` on sets of terms; return whether all sets were covered."""
        ...
