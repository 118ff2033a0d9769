"""Local search over sets of terms by additions, deletions and swaps, with restarts."""

from collections.abc import Iterable

import numpy as np

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.search.problem import Problem, Solution

_SWAP_DROPS, _SWAP_ADDS = 12, 100  # swaps pair the best deletions with the best additions
SHORTLIST = 25  # local search starts from at most this many terms
_MAX_EXCLUSIONS = 10
_POLISH_ROUNDS, _MULTISTART_SETS, _RANDOM_STARTS = 20, 6, 6


def deletion_costs(problem: Problem, terms: TermSet, beta: Floats) -> dict[int, float]:
    """Each term's sum of beta_j^2 / (G^-1)_jj, the extra mean squares of its columns."""
    columns = problem.terms.support(terms)
    gram = problem.setting.gram[columns[:, None], columns]
    costs = np.zeros(len(beta))
    costs[columns] = beta[columns] ** 2 / np.abs(np.linalg.inv(gram).diagonal())
    values = costs.tolist()
    return {term: sum(values[j] for j in problem.terms.columns[term]) for term in terms}


def _best_of(
    problem: Problem, sets: Iterable[TermSet], current: Solution, restart: bool
) -> tuple[TermSet | None, Solution]:
    winner, best = None, current
    for terms in sets:
        solution = problem.probe(terms, current.beta, best.value, restart=restart)
        if solution.value < best.value - 1e-12 * abs(best.value):
            winner, best = terms, solution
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
    """Steepest descent to a locally optimal set, adding only terms ``among`` those given."""
    current = problem.probe(terms, start, np.inf, restart=restart)
    pool = problem.terms.everything if among is None else among

    def ranked(moves: dict[int, TermSet]) -> list[int]:
        return sorted(moves, key=lambda term: problem.solved[moves[term]].value)

    while True:
        drops = {term: problem.excluding(terms, term) for term in sorted(terms - problem.keep)}
        grown = {term: problem.including(terms, term) for term in sorted(pool - terms)}
        adds = {term: more for term, more in grown.items() if len(more) <= problem.max_terms}
        winner, best = _best_of(problem, [*drops.values(), *adds.values()], current, restart)
        if winner is None and swaps:
            entering = ranked(adds)[:_SWAP_ADDS] + [term for term in grown if term not in adds]
            sets = (
                problem.including(drops[old], new)
                for old in ranked(drops)[:_SWAP_DROPS]
                for new in entering
            )
            winner, best = _best_of(problem, filter(problem.allowed, sets), current, restart)
        if winner is None:
            return terms
        terms, current = winner, best


def restart_by_exclusion(problem: Problem, pool: TermSet) -> bool:
    """Search again without each strong term of the best set; return whether Q fell."""
    best = descend(problem, problem.best)
    value = problem.best_value
    costs = deletion_costs(problem, best, problem.solved[best].beta)
    for term in sorted(best - problem.keep, key=lambda t: -costs[t])[:_MAX_EXCLUSIONS]:
        among = problem.excluding(pool | best, term)
        for terms in (problem.excluding(best, term), problem.keep):
            descend(problem, descend(problem, terms, swaps=False, among=among), swaps=False)
    return problem.best_value < value * (1 - 1e-9)


def _multistart(problem: Problem, terms: TermSet, n_random: int) -> bool:
    """Restart a set from around its pooled fit; return whether Q has another local minimum."""
    current = problem.probe(terms, None, np.inf)
    pooled = problem.pooled(terms, None).beta
    starts = [2 * pooled - current.beta]
    if not problem.spec.whiten:  # random starts would tie the adaptive fit to the terms' order
        columns = problem.terms.support(terms)
        sd = np.zeros(len(pooled))
        sd[columns] = 2 * problem.spec.h / np.sqrt(problem.setting.gram.diagonal()[columns])
        starts += list(pooled + sd * problem.rng.standard_normal((n_random, len(sd))))
    minima = [problem.retry(terms, start) for start in starts]
    return not np.allclose(minima, current.value, rtol=1e-7, atol=0)


def polish(problem: Problem) -> None:
    """Restart the best sets, and their neighbours from the best coefficients.

    Rows of high leverage give Q several local minima, which neighbouring sets tend to share.
    """
    for _ in range(_POLISH_ROUNDS):
        before = problem.best_value
        best = descend(problem, problem.best, swaps=False, restart=True)
        if _multistart(problem, best, 4):
            for terms in problem.best_sets(_MULTISTART_SETS):
                _multistart(problem, terms, _RANDOM_STARTS)
        best, beta = problem.best, problem.solved[problem.best].beta
        for term in problem.free:
            move = problem.excluding if term in best else problem.including
            if (terms := move(best, term)) in problem.solved:
                problem.retry(terms, beta, problem.best_value)
        if problem.best_value >= before * (1 - 1e-9):
            return


def eliminate(problem: Problem, terms: TermSet, size: int) -> TermSet:
    """Backward elimination on the pooled fit, down to ``size`` terms."""
    beta = problem.pooled(terms, None).beta
    while len(terms) > max(size, len(problem.keep)):
        costs = deletion_costs(problem, terms, beta)
        weakest = sorted(problem.terms.removable(terms), key=costs.__getitem__)
        terms = terms.difference(weakest[: max(1, (len(terms) - size) // 8)])
        beta = problem.pooled(terms, beta).beta
    return terms


def descend_from_starts(problem: Problem, starts: Iterable[TermSet]) -> TermSet:
    """Descend from ``starts``, the kept terms and the pooled fit's shortlist, which is returned."""
    shortlist = eliminate(problem, problem.terms.everything, SHORTLIST + len(problem.keep))
    for terms in [*starts, problem.keep, eliminate(problem, shortlist, problem.max_terms)]:
        descend(problem, terms, swaps=False)
    return shortlist
