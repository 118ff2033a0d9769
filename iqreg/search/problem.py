"""The objective as a function of a set of terms, and the interface of its optimizers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Spec
from iqreg.core.newton import ABOVE, STALLED, Minimum, minimise
from iqreg.core.pooled import NO_INSTRUMENTS
from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet

# Q is not convex, so a set is restarted unless (Q - pooled) > this * (ceiling - pooled).
_RESTART_RATIO = 2.0


class Solution(NamedTuple):
    """The lowest objective found for one set of terms."""

    value: float
    beta: Floats
    ceiling: float  # a value above this may be inexact, since the solver stops early there
    converged: bool
    restarted: bool


@dataclass(frozen=True, eq=False)
class Setting:
    """What the problems at different gammas share."""

    scaled: Scaled
    terms: Terms
    l0_penalty: float  # the L0 penalty per column
    max_terms: int
    full: Floats  # the pooled fit on every term, to start from
    pooled: dict[TermSet, Minimum]  # convex minima, which do not depend on gamma

    @cached_property
    def gram(self) -> Floats:
        """The pooled Gram matrix, with a small ridge so that every submatrix is invertible."""
        data = self.scaled.data
        gram = np.einsum("e,eij->ij", data.omega, data.gram)
        return gram + np.diag(1e-10 * gram.diagonal() + 1e-100)


class Problem:
    """The objective that an `Optimizer` minimises over sets of terms.

    Terms are the integers 0, 1, ... in formula order, without the intercept.

    Attributes
    ----------
    free : tuple of int
        The terms to choose among.
    keep : frozenset of int
        The terms that every set contains.
    max_terms : int
        The most terms that a set may hold, the kept ones included.
    rng : numpy.random.Generator
        Seeded by the fit's ``random_state``.
    n_solves : int
        The number of minimisations so far.
    """

    def __init__(
        self,
        setting: Setting,
        spec: Spec,
        rng: np.random.Generator,
        starts: Iterable[TermSet] = (),
        on_solve: Callable[[], Any] = lambda: None,
    ) -> None:
        self.setting, self.spec, self.rng, self.on_solve = setting, spec, rng, on_solve
        self.scaled, self.terms = setting.scaled, setting.terms
        self.free, self.keep, self.max_terms = self.terms.free, self.terms.keep, setting.max_terms
        self.starts = [terms for terms in starts if self.allowed(terms)]
        self.n_solves = 0
        self.solved: dict[TermSet, Solution] = {}
        self.best, self.best_value = self.keep, np.inf
        self.stages: list[str] = []  # the names of the searches that ran
        self.gates: Floats | None = None  # the history of the best Gumbel run
        self._convex = spec._replace(gamma=0.0, whiten=False)
        self._zeros = self.scaled.zeros()
        self._no_extra_moments = len(self.scaled.data.source) == self.scaled.data.n_columns

    def allowed(self, terms: Iterable[int]) -> bool:
        """Whether a set holds the kept terms, respects interactions and is small enough."""
        terms = frozenset(terms)
        return len(terms) <= self.max_terms and self.terms.valid(terms)

    def including(self, terms: Iterable[int], term: int) -> frozenset[int]:
        """The set with ``term`` added, and the main effects that it needs."""
        return self.terms.including(frozenset(terms), term)

    def excluding(self, terms: Iterable[int], term: int) -> frozenset[int]:
        """The set without ``term`` and the interactions that need it."""
        return self.terms.excluding(frozenset(terms), term)

    def solve(self, terms: Iterable[int]) -> float:
        """The objective of a set, minimised from several starts; infinity if not allowed.

        The kept terms are added to the set.
        """
        chosen = frozenset(terms) | self.keep
        if not chosen <= self.terms.everything:
            raise ValueError(
                f"Terms are the integers 0 to {len(self.terms.columns) - 1} (see problem.free); "
                f"got {set(chosen - self.terms.everything)}."
            )
        if not self.allowed(chosen):
            return np.inf
        return self.probe(chosen, None, np.inf, restart=True).value

    def probe(
        self, terms: TermSet, start: Floats | None, ceiling: float, *, restart: bool = False
    ) -> Solution:
        """Minimise over an allowed set, stopping early if the value will exceed ``ceiling``."""
        cached = self.solved.get(terms)
        if cached is not None:
            if cached.ceiling >= ceiling and (cached.restarted or not restart):
                return cached
            start = cached.beta
        columns = self.terms.support(terms)
        l0_penalty = self.setting.l0_penalty * len(columns)
        if start is None:
            start = self.pooled(terms, None).beta
        result = self._minimise(
            terms, columns, columns, start, -np.inf, ceiling - l0_penalty, restart
        )
        exact_below = ceiling if result.status == ABOVE or restart else np.inf
        converged = result.status != STALLED
        solution = Solution(result.value + l0_penalty, result.beta, exact_below, converged, restart)
        return self.record(terms, solution)

    def retry(self, terms: TermSet, start: Floats, ceiling: float = np.inf) -> float:
        """The local minimum of a solved set from another start, which is recorded if lower."""
        columns = self.terms.support(terms)
        l0_penalty, cached = self.setting.l0_penalty * len(columns), self.solved[terms]
        result = self._minimise(
            terms, columns, columns, start, -np.inf, ceiling - l0_penalty, False
        )
        value = result.value + l0_penalty
        if value < cached.value * (1 - 1e-10):
            exact_below = ceiling if result.status == ABOVE else np.inf
            converged = result.status != STALLED
            solution = Solution(value, result.beta, exact_below, converged, cached.restarted)
            self.record(terms, solution)
        return value

    def record(self, terms: TermSet, solution: Solution) -> Solution:
        self.solved[terms] = solution
        if solution.value < self.best_value or terms == self.best:
            self.best, self.best_value = terms, solution.value
        return solution

    def pooled(self, terms: TermSet, start: Floats | None) -> Minimum:
        """The convex minimum (gamma = 0, no L0 penalty) on a set of terms."""
        cached = self.setting.pooled.get(terms)
        if cached is None:
            self.count_solve()
            start = self.setting.full if start is None else start
            columns = self.terms.support(terms)
            cached = minimise(
                self.scaled.data, self._convex, columns, NO_INSTRUMENTS, start, tolerance=1e-5
            )
            self.setting.pooled[terms] = cached
        return cached

    def bound(self, forced: TermSet, within: TermSet, start: Floats) -> tuple[bool, Floats]:
        """Whether a set between ``forced`` and ``within`` can beat the best; and the bound's beta.

        The lower bound fits all columns ``within``, but penalises only the forced ones.
        """
        penalised = self.terms.support(forced)
        target = self.best_value - self.setting.l0_penalty * len(penalised)
        columns = self.terms.support(within)
        result = self._minimise(within, columns, penalised, start, target, target, True)
        return result.value < target, result.beta

    def best_sets(self, n: int) -> list[TermSet]:
        return sorted(self.solved, key=lambda terms: self.solved[terms].value)[:n]

    def count_solve(self) -> None:
        self.n_solves += 1
        self.on_solve()

    def _minimise(
        self,
        terms: TermSet,
        columns: Ints,
        penalised: Ints,
        start: Floats,
        floor: float,
        ceiling: float,
        restart: bool,
    ) -> Minimum:
        instruments = penalised if self._no_extra_moments else self.scaled.instruments_of(penalised)

        def run(beta: Floats) -> Minimum:
            self.count_solve()
            return minimise(self.scaled.data, self.spec, columns, instruments, beta, floor, ceiling)

        result = run(start)
        if not restart or result.value < floor or self.spec.gamma == 0:
            return result
        pooled = self.pooled(terms, start)
        if result.value - pooled.value > _RESTART_RATIO * (ceiling - pooled.value):
            return result
        # Zero is a sensible start only in the data's own units, where KS-IQR works.
        for beta in (pooled.beta,) if self.spec.whiten else (pooled.beta, self._zeros):
            if beta is not start and (other := run(beta)).value < result.value - 1e-12:
                result = other
                if result.value < floor:
                    break
        return result

    def subsample(self, size: int) -> "Problem":
        """The same problem on about ``size`` rows, with the L0 penalty raised to match."""
        scaled = self.scaled.thin(size, self.rng)
        ratio = self.scaled.sample.effective_size / scaled.sample.effective_size
        old = self.setting
        setting = Setting(scaled, old.terms, old.l0_penalty * ratio, old.max_terms, old.full, {})
        return Problem(setting, self.spec, self.rng, self.starts, self.on_solve)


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
