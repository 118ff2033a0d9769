"""The objective as a function of a set of terms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Spec
from iqreg.core.newton import ABOVE, STALLED, Minimum, minimise
from iqreg.core.pooled import NO_INSTRUMENTS
from iqreg.core.scaling import Scaled
from iqreg.core.terms import Terms, TermSet

# Q is not convex. A minimum that misses the target is tried from other starts, unless
# its rise over the convex minimum is more than this many times the rise it may have.
_DOUBT = 2.0


class Solution(NamedTuple):
    """The lowest objective found for one set of terms."""

    value: float
    beta: Floats
    ceiling: float  # the solve may have stopped early if it was going to end above this
    converged: bool
    restarted: bool


@dataclass(frozen=True, eq=False)
class Setting:
    """What the problems at different gammas share."""

    scaled: Scaled
    terms: Terms
    charge: float  # added to the objective per column
    max_terms: int
    full: Floats  # the pooled fit on every term, to start from
    pooled: dict[TermSet, Minimum]  # convex minima, which do not depend on gamma

    @cached_property
    def gram(self) -> Floats:
        """Pooled second moments, nudged so that every submatrix can be inverted."""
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
        hints: Iterable[TermSet] = (),
        tick: Callable[[], Any] = lambda: None,
    ) -> None:
        self.setting, self.spec, self.rng, self.tick = setting, spec, rng, tick
        self.scaled, self.terms = setting.scaled, setting.terms
        self.free, self.keep, self.max_terms = self.terms.free, self.terms.keep, setting.max_terms
        self.hints = [terms for terms in hints if self.allowed(terms)]
        self.n_solves = 0
        self.solved: dict[TermSet, Solution] = {}
        self.best, self.best_value = self.keep, np.inf
        self.stages: list[str] = []  # what ran, for the report
        self.gates: Floats | None = None
        self._convex = spec._replace(gamma=0.0, whiten=False)
        self._zeros = self.scaled.zeros()
        self._plain = len(self.scaled.data.source) == self.scaled.data.n_columns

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
        """Solve an allowed set from ``start``, roughly if it cannot get under ``ceiling``."""
        known = self.solved.get(terms)
        if known is not None:
            if known.ceiling >= ceiling and (known.restarted or not restart):
                return known
            start = known.beta
        columns = self.terms.support(terms)
        charge = self.setting.charge * len(columns)
        if start is None:
            start = self.pooled(terms, None).beta
        found = self._minimise(terms, columns, columns, start, -np.inf, ceiling - charge, restart)
        reach = ceiling if found.status == ABOVE or restart else np.inf
        converged = found.status != STALLED
        return self.record(
            terms, Solution(found.value + charge, found.beta, reach, converged, restart)
        )

    def retry(self, terms: TermSet, start: Floats, ceiling: float = np.inf) -> float:
        """Minimise a solved set from one more start, keep the better end, return this one."""
        columns = self.terms.support(terms)
        charge, known = self.setting.charge * len(columns), self.solved[terms]
        found = self._minimise(terms, columns, columns, start, -np.inf, ceiling - charge, False)
        value = found.value + charge
        if value < known.value * (1 - 1e-10):
            reach, converged = ceiling if found.status == ABOVE else np.inf, found.status != STALLED
            self.record(terms, Solution(value, found.beta, reach, converged, known.restarted))
        return value

    def record(self, terms: TermSet, solution: Solution) -> Solution:
        self.solved[terms] = solution
        if solution.value < self.best_value or terms == self.best:
            self.best, self.best_value = terms, solution.value
        return solution

    def pooled(self, terms: TermSet, start: Floats | None) -> Minimum:
        """The convex minimum (gamma = 0, no charge) on a set of terms."""
        known = self.setting.pooled.get(terms)
        if known is None:
            self.count()
            start = self.setting.full if start is None else start
            columns = self.terms.support(terms)
            known = minimise(
                self.scaled.data, self._convex, columns, NO_INSTRUMENTS, start, tolerance=1e-5
            )
            self.setting.pooled[terms] = known
        return known

    def bound(self, forced: TermSet, within: TermSet, start: Floats) -> tuple[bool, Floats]:
        """Whether a set between ``forced`` and ``within`` might beat the best so far.

        Penalising only the forced columns, while all those within reach are free, gives
        a lower bound. Also returns the bound's coefficients.
        """
        inner = self.terms.support(forced)
        target = self.best_value - self.setting.charge * len(inner)
        columns = self.terms.support(within)
        found = self._minimise(within, columns, inner, start, target, target, True)
        return found.value < target, found.beta

    def leaders(self, n: int) -> list[TermSet]:
        """The n best sets so far."""
        return sorted(self.solved, key=lambda terms: self.solved[terms].value)[:n]

    def count(self) -> None:
        self.n_solves += 1
        self.tick()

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
        instruments = penalised if self._plain else self.scaled.instruments_of(penalised)

        def run(beta: Floats) -> Minimum:
            self.count()
            return minimise(self.scaled.data, self.spec, columns, instruments, beta, floor, ceiling)

        found = run(start)
        if not restart or found.value < floor or self.spec.gamma == 0:
            return found
        pooled = self.pooled(terms, start)
        if found.value - pooled.value > _DOUBT * (ceiling - pooled.value):
            return found
        # Zero is a sensible start only in the data's own units, where KS-IQR works.
        for beta in (pooled.beta,) if self.spec.whiten else (pooled.beta, self._zeros):
            if beta is not start and (other := run(beta)).value < found.value - 1e-12:
                found = other
                if found.value < floor:
                    break
        return found

    def subsample(self, size: int) -> "Problem":
        """The same problem on about ``size`` rows, with the charge raised to match."""
        scaled = self.scaled.thin(size, self.rng)
        ratio = self.scaled.sample.effective_size / scaled.sample.effective_size
        old = self.setting
        setting = Setting(scaled, old.terms, old.charge * ratio, old.max_terms, old.full, {})
        return Problem(setting, self.spec, self.rng, self.hints, self.tick)
