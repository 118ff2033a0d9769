"""Choosing among candidate sets: by the rule, by held-out loss, or not at all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from iqreg._lazy import memoised
from iqreg.core.terms import TermSet
from iqreg.estimators.estimator import Candidate, Estimator
from iqreg.estimators.heldout import held_out_losses
from iqreg.estimators.options import Tuner
from iqreg.search import Auto
from iqreg.selection.candidates import ORDINARY_GAMMA

GAMMAS = (ORDINARY_GAMMA, 2.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 512.0)


@dataclass(frozen=True)
class Tuning:
    """The chosen candidate, and all that were considered."""

    chosen: Candidate
    candidates: list[Candidate]
    held_out: list[float] | None = None
    completed: bool = True  # whether the default search, if it ran, ranked every set
    others: Callable[[], dict[TermSet, float]] = dict  # sets and gammas that it ranked behind
    given: bool = False  # whether the set was chosen elsewhere, for several quantiles

    @memoised
    def shown(self) -> list[Candidate]:
        """The candidates, with some that were ranked but never fitted."""
        known = {c.terms for c in self.candidates}
        more = [
            Candidate(gamma, terms) for terms, gamma in self.others().items() if terms not in known
        ]
        return sorted(self.candidates + more, key=lambda c: c.gamma)


def _gamma_path(estimator: Estimator) -> list[Candidate]:
    """The optimizer's answer at each gamma, until the loss alone rules the rest out."""
    rule, candidates = estimator.selector.rule, list[Candidate]()
    for gamma in GAMMAS:
        candidates.append(latest := estimator.select(gamma))
        statistics, best = rule.statistics, min(rule.value(c.terms) for c in candidates)
        if latest.terms == estimator.terms.keep or np.log(statistics.variance(latest.terms)) > best:
            break
        settled = [c.terms for c in candidates[-3:]] == [latest.terms] * 3 and gamma >= 32
        settled = settled and statistics.pvalue(latest.terms) > 0.05
        if settled and not statistics.scale_variation(latest.terms):
            break
    return candidates


def _by_default_search(estimator: Estimator) -> Tuning:
    chosen, found = estimator.selector.choose(estimator.starts, estimator.tick)
    ranked = sorted(found.gammas.items(), key=lambda item: item[1])
    candidates = [Candidate(gamma, terms) for terms, gamma in ranked]
    own = next(c for c in candidates if c.terms == chosen)
    return Tuning(own, candidates, completed=found.completed, others=found.others)


def _by_rule(estimator: Estimator) -> Tuning:
    if estimator.refits and estimator.options.optimizer == Auto() and estimator.terms.free:
        return _by_default_search(estimator)
    candidates, selector = _gamma_path(estimator), estimator.selector
    sets = [c.terms for c in candidates]
    if not estimator.refits:  # only a set that the optimizer returned has coefficients
        chosen = selector.rule.best(filter(selector.justifies_exclusions, sets), sets[0])
    elif (chosen := selector.choose_among(sets)) not in sets:
        nearest = min(candidates, key=lambda c: len(c.terms ^ chosen))
        candidates.insert(candidates.index(nearest), replace(nearest, terms=chosen))
    return Tuning(next(c for c in candidates if c.terms == chosen), candidates)


def _by_held_out_loss(estimator: Estimator) -> Tuning:
    candidates = [estimator.select(g) for g in (GAMMAS if estimator.terms.free else GAMMAS[2:3])]
    # With a refit, candidates that share a set share their coefficients.
    keys = [(c.terms, estimator.refits or c.gamma) for c in candidates]
    distinct = dict(zip(keys, candidates, strict=True))
    scored = dict(zip(distinct, held_out_losses(estimator, list(distinct.values())), strict=True))
    losses = [scored[key] for key in keys]
    return Tuning(candidates[losses.index(min(losses))], candidates, losses)


def _at_fixed_gamma(estimator: Estimator) -> Tuning:
    only = estimator.select(float(estimator.options.gamma))
    return Tuning(only, [only])


def tune(estimator: Estimator) -> Tuning:
    ways = {Tuner.RULE: _by_rule, Tuner.HELD_OUT: _by_held_out_loss, Tuner.FIXED: _at_fixed_gamma}
    return ways[estimator.options.tuner](estimator)
