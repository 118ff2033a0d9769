"""Choosing among candidate sets: by the rule, by held-out loss, or not at all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iqreg.core.terms import TermSet
from iqreg.estimators.base import Candidate, Estimator
from iqreg.estimators.heldout import held_out_losses
from iqreg.search import Auto

LADDER = (0.5, 2.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 512.0)


@dataclass(frozen=True)
class Tuning:
    """The chosen candidate, and all that were considered."""

    chosen: Candidate
    candidates: list[Candidate]
    rule: str  # "fixed", "test", "cv", or "common" to several quantiles
    held_out: list[float] | None = None
    completed: bool = True  # whether the stand-in, if it was used, ranked every set
    others: Callable[[], dict[TermSet, float]] = dict  # sets and gammas that it ranked behind

    @cached_property
    def shown(self) -> list[Candidate]:
        """The candidates, with some that were passed over on the stand-in alone."""
        known = {c.terms for c in self.candidates}
        more = [
            Candidate(gamma, terms) for terms, gamma in self.others().items() if terms not in known
        ]
        return sorted(self.candidates + more, key=lambda c: c.gamma)


def _climb(estimator: Estimator) -> list[Candidate]:
    """The optimizer's answer at each gamma, until the loss alone rules the rest out."""
    rule, candidates = estimator.rule, list[Candidate]()
    for gamma in LADDER:
        candidates.append(latest := estimator.select(gamma))
        found, best = estimator.evidence[latest.terms], min(rule.score(c.terms) for c in candidates)
        if latest.terms == estimator.terms.keep or np.log(rule.variance(latest.terms)) > best:
            break
        settled = [c.terms for c in candidates[-3:]] == [latest.terms] * 3 and gamma >= 32
        if settled and found.test.pvalue > 0.05 and not found.unevenness:
            break
    return candidates


def _by_stand_in(estimator: Estimator) -> Tuning:
    rule, proposer = estimator.rule, estimator.proposer
    found = proposer.propose(estimator.hints, estimator.tick)
    gammas, chosen = dict(found.gammas), min(found.gammas, key=rule.score, default=None)
    # On many rows the ordinary fit is costly, and it is no rival to a set that plainly holds.
    plain = chosen is not None and rule.score(chosen) < np.inf and rule.passes(chosen)
    if chosen is None or not (plain and proposer.all_terms_drift_clearly()):
        gammas.setdefault(proposer.ordinary, LADDER[0])
        chosen = rule.choose(gammas, proposer.ordinary)
    ranked = sorted(gammas.items(), key=lambda item: item[1])
    candidates = [Candidate(gamma, terms) for terms, gamma in ranked]
    return Tuning(
        next(c for c in candidates if c.terms == chosen),
        candidates,
        "test",
        None,
        found.completed,
        found.others,
    )


def _by_rule(estimator: Estimator) -> Tuning:
    if estimator.refits and estimator.options.optimizer == Auto() and estimator.terms.free:
        return _by_stand_in(estimator)
    candidates = _climb(estimator)
    chosen = estimator.rule.choose([c.terms for c in candidates], candidates[0].terms)
    return Tuning(next(c for c in candidates if c.terms == chosen), candidates, "test")


def _by_held_out_loss(estimator: Estimator) -> Tuning:
    candidates = [estimator.select(g) for g in (LADDER if estimator.terms.free else LADDER[2:3])]
    # With a refit, candidates that share a set share their coefficients.
    keys = [(c.terms, estimator.refits or c.gamma) for c in candidates]
    distinct = dict(zip(keys, candidates, strict=True))
    scored = dict(zip(distinct, held_out_losses(estimator, list(distinct.values())), strict=True))
    losses = [scored[key] for key in keys]
    return Tuning(candidates[losses.index(min(losses))], candidates, "cv", losses)


def tune(estimator: Estimator) -> Tuning:
    gamma = estimator.options.gamma
    if isinstance(gamma, str):
        return _by_rule(estimator) if gamma == "auto" else _by_held_out_loss(estimator)
    only = estimator.select(gamma)
    return Tuning(only, [only], "fixed")
