"""Descent by adding, dropping and swapping terms, which every search ends with."""

from collections.abc import Iterable

import numpy as np

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.search.problem import Problem, Solution

_SWAP_DROPS, _SWAP_ADDS = 12, 100  # swaps pair the most promising of each
SHORTLIST = 25  # local search starts from at most this many terms
_KICKS = 10
_POLISH_ROUNDS, _SHAKEN, _SHAKES = 20, 6, 6


def removal_costs(problem: Problem, terms: TermSet, beta: Floats) -> dict[int, float]:
    """Roughly, the mean square change in the fit if each term left and the rest adjusted."""
    columns = problem.terms.support(terms)
    gram = problem.setting.gram[columns[:, None], columns]
    costs = np.zeros(len(beta))
    costs[columns] = beta[columns] ** 2 / np.abs(np.linalg.inv(gram).diagonal())
    values = costs.tolist()
    return {term: sum(values[j] for j in problem.terms.columns[term]) for term in terms}


def _best_of(
    problem: Problem, sets: Iterable[TermSet], here: Solution, restart: bool
) -> tuple[TermSet | None, Solution]:
    winner, best = None, here
    for terms in sets:
        found = problem.probe(terms, here.beta, best.value, restart=restart)
        if found.value < best.value - 1e-12 * abs(best.value):
            winner, best = terms, found
    return winner, best


def descend(
    problem: Problem,
    terms: TermSet,
    start: Floats | None = None,
    *,
    swaps: bool = True,
    among: TermSet | None = None,
    restart: bool = False,
) -> TermSet:
    """Take the best move until none helps, adding only terms ``among`` those given."""
    here = problem.probe(terms, start, np.inf, restart=restart)
    pool = problem.terms.everything if among is None else among

    def ranked(moves: dict[int, TermSet]) -> list[int]:
        return sorted(moves, key=lambda term: problem.solved[moves[term]].value)

    while True:
        drops = {term: problem.excluding(terms, term) for term in sorted(terms - problem.keep)}
        grown = {term: problem.including(terms, term) for term in sorted(pool - terms)}
        adds = {term: more for term, more in grown.items() if len(more) <= problem.max_terms}
        winner, best = _best_of(problem, [*drops.values(), *adds.values()], here, restart)
        if winner is None and swaps:
            entering = ranked(adds)[:_SWAP_ADDS] + [term for term in grown if term not in adds]
            sets = (
                problem.including(drops[old], new)
                for old in ranked(drops)[:_SWAP_DROPS]
                for new in entering
            )
            winner, best = _best_of(problem, filter(problem.allowed, sets), here, restart)
        if winner is None:
            return terms
        terms, here = winner, best


def escape(problem: Problem, pool: TermSet) -> bool:
    """Search again without each leading term of the best set; return whether that helped."""
    best = descend(problem, problem.best)
    value = problem.best_value
    costs = removal_costs(problem, best, problem.solved[best].beta)
    for term in sorted(best - problem.keep, key=lambda t: -costs[t])[:_KICKS]:
        among = problem.excluding(pool | best, term)
        for terms in (problem.excluding(best, term), problem.keep):
            descend(problem, descend(problem, terms, swaps=False, among=among), swaps=False)
    return problem.best_value < value * (1 - 1e-9)


def _shake(problem: Problem, terms: TermSet, tries: int) -> bool:
    """Restart a set from around its pooled fit; return whether any start ended elsewhere."""
    known, pooled = problem.probe(terms, None, np.inf), problem.pooled(terms, None).beta
    starts = [2 * pooled - known.beta]
    if not problem.spec.whiten:  # random starts would tie the adaptive fit to the terms' order
        columns = problem.terms.support(terms)
        size = np.zeros(len(pooled))
        size[columns] = 2 * problem.spec.h / np.sqrt(problem.setting.gram.diagonal()[columns])
        starts += list(pooled + size * problem.rng.standard_normal((tries, len(size))))
    ends = [problem.retry(terms, start) for start in starts]
    return not np.allclose(ends, known.value, rtol=1e-7, atol=0)


def polish(problem: Problem) -> None:
    """Look for better local minima at and beside the leading sets.

    Rows of high leverage give Q several minima on one set. Neighbouring sets tend to
    have a matching one, so whatever is found is passed on to them.
    """
    for _ in range(_POLISH_ROUNDS):
        before = problem.best_value
        best = descend(problem, problem.best, swaps=False, restart=True)
        if _shake(problem, best, 4):
            for terms in problem.leaders(_SHAKEN):
                _shake(problem, terms, _SHAKES)
        best, beta = problem.best, problem.solved[problem.best].beta
        for term in problem.free:
            move = problem.excluding if term in best else problem.including
            if (terms := move(best, term)) in problem.solved:
                problem.retry(terms, beta, problem.best_value)
        if problem.best_value >= before * (1 - 1e-9):
            return


def shrink(problem: Problem, terms: TermSet, size: int) -> TermSet:
    """Drop the terms that the pooled fit misses least, until ``size`` are left."""
    beta = problem.pooled(terms, None).beta
    while len(terms) > max(size, len(problem.keep)):
        costs = removal_costs(problem, terms, beta)
        weakest = sorted(problem.terms.removable(terms), key=costs.__getitem__)
        terms = terms.difference(weakest[: max(1, (len(terms) - size) // 8)])
        beta = problem.pooled(terms, beta).beta
    return terms


def descend_from_starts(problem: Problem, hints: Iterable[TermSet]) -> TermSet:
    """Descend from the hints, the kept terms, and the terms that the pooled fit needs most.

    Returns the shortlist of those terms, for later moves to draw on.
    """
    shortlist = shrink(problem, problem.terms.everything, SHORTLIST + len(problem.keep))
    for terms in [*hints, problem.keep, shrink(problem, shortlist, problem.max_terms)]:
        descend(problem, terms, swaps=False)
    return shortlist
