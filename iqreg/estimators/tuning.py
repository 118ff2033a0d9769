"""Choosing gamma, by the invariance test or by held-out loss."""

from dataclasses import dataclass
from math import exp, log, pi, sqrt

from scipy.special import ndtri

from iqreg.core.terms import TermSet
from iqreg.estimators.base import Candidate, Estimator
from iqreg.estimators.heldout import held_out_losses
from iqreg.inference.invariance import LEVEL
from iqreg.search.moves import Avoiding

LADDER = (8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 512.0)
CV_LADDER = (0.5, 2.0, *LADDER)

_LOSS_WEIGHT = 4.0
_COLUMN_COST = 2.0
_SPREAD_CAP = 20.0
_SCRAPING = 0.01  # a p-value
_NEXT_TO_NOTHING = 0.05  # in pseudo R-squared
_CLEAR = 7.0  # doubt under this, on three rungs in a row, ends the climb
_SECOND_LOOK_ROWS, _SECOND_LOOK_TERMS, _SECOND_LOOK_ROUNDS = 50_000, 10, 3


@dataclass(frozen=True)
class Tuning:
    """The chosen candidate, and all that were considered."""

    chosen: Candidate
    candidates: list[Candidate]
    rule: str  # "fixed", "test", "cv", or "fallback" when no set passed the test
    held_out: list[float] | None = None


def _surprise(pvalue: float) -> float:
    return -2 * log(max(pvalue, 1e-300))


class _Scorer:
    """Ranks the sets that pass the test; lower is better.

    A set that omits a cause can pass, since the extra noise hides its faults, but it has
    a higher loss. A set with an effect of y has a lower loss, but more evidence against
    it. The score adds that evidence to the log loss, whose weight grows as the square root
    of the information in the data, so that either kind of fault wins out as rows are added.
    """

    def __init__(self, estimator: Estimator) -> None:
        self.evidence, sample, tau = estimator.evidence, estimator.sample, estimator.options.tau
        self.estimator = estimator
        efficiency = exp(-(float(ndtri(tau)) ** 2)) / (2 * pi * tau * (1 - tau))
        rows = sqrt(sample.effective_size * min(sample.effective_size, sample.n_groups))
        self.weight = _LOSS_WEIGHT * sqrt(rows * efficiency)

    def doubt(self, terms: TermSet, cap: float = _SPREAD_CAP) -> float:
        """Evidence against a set. Unequal spread counts, up to a cap, as it is allowed."""
        return _surprise(self.evidence.pvalue(terms)) + min(
            _surprise(self.evidence.spread(terms)), cap
        )

    def misfit(self, terms: TermSet) -> float:
        return self.weight * log(
            max(self.evidence.loss(terms), 1e-9 * self.evidence.scaled.y_scale)
        )

    def score(self, candidate: Candidate, cap: float = _SPREAD_CAP) -> float:
        terms = candidate.terms
        size = _COLUMN_COST * len(self.evidence.terms.support(terms))
        return self.doubt(terms, cap) + self.misfit(terms) + size

    def passes(self, terms: TermSet) -> bool:
        """Whether a set passes the test, and not just by explaining little.

        Dropping predictors adds noise, which blunts the test. So a set that gives up most
        of what the terms can explain does not count if it only scrapes through, or if it
        explains next to nothing while each environment has its own intercept: slopes near
        0 can hardly differ, and the empty set cannot fail at all.
        """
        evidence = self.evidence
        if (pvalue := evidence.pvalue(terms)) <= LEVEL:
            return False
        if pvalue > _SCRAPING and (not evidence.sample.levels or evidence.terms.keep):
            return True
        null = evidence.loss(evidence.terms.keep) or 1.0
        explained = 1 - evidence.loss(terms) / null
        if pvalue > _SCRAPING and explained > _NEXT_TO_NOTHING:
            return True
        return 2 * explained >= 1 - evidence.loss(self.estimator.select(CV_LADDER[0]).terms) / null

    def best(self, candidates: list[Candidate]) -> Candidate | None:
        return min((c for c in candidates if self.passes(c.terms)), key=self.score, default=None)


def _climb(estimator: Estimator, scorer: _Scorer) -> list[Candidate]:
    candidates: list[Candidate] = []
    for gamma in LADDER:
        candidates.append(latest := estimator.select(gamma))
        if latest.terms == estimator.terms.keep:  # nothing is left to remove
            break
        if (best := scorer.best(candidates)) is not None:
            settled = [c.terms for c in candidates[-3:]] == [best.terms] * 3
            if settled and scorer.doubt(best.terms) < _CLEAR:
                break
            if scorer.misfit(latest.terms) > scorer.score(best):  # the loss only rises from here
                break
    return candidates


def _second_look(estimator: Estimator, scorer: _Scorer, best: Candidate) -> list[Candidate]:
    """Search again without each term in turn, if the residuals spread unequally.

    An effect of y can have the same slope in every environment by coincidence, and then
    no gamma removes it. It seldom leaves the same residual spread too.
    """
    found: list[Candidate] = []
    current, banned = best, frozenset[int]()
    for _ in range(_SECOND_LOOK_ROUNDS):
        suspects = estimator.terms.removable(current.terms)
        if (
            scorer.evidence.spread(current.terms) > LEVEL
            or not 0 < len(suspects) <= _SECOND_LOOK_TERMS
        ):
            break
        trials = {
            term: estimator.search(best.gamma, Avoiding(current.terms, banned | {term}))
            for term in suspects
        }
        found += trials.values()
        term = min(trials, key=lambda t: scorer.score(trials[t], cap=float("inf")))
        current, banned = trials[term], banned | {term}
        if scorer.misfit(current.terms) > scorer.score(best):
            break
    return found


def _by_held_out_loss(estimator: Estimator, rule: str) -> Tuning:
    candidates = [estimator.select(g) for g in (CV_LADDER if estimator.terms.free else LADDER[:1])]
    # With a refit, candidates that share a set share their coefficients.
    keys = [(c.terms, estimator.refits or c.gamma) for c in candidates]
    distinct = dict(zip(keys, candidates, strict=True))
    scored = dict(zip(distinct, held_out_losses(estimator, list(distinct.values())), strict=True))
    losses = [scored[key] for key in keys]
    return Tuning(candidates[losses.index(min(losses))], candidates, rule, losses)


def tune(estimator: Estimator) -> Tuning:
    gamma = estimator.options.gamma
    if not isinstance(gamma, str):
        only = estimator.select(gamma)
        return Tuning(only, [only], "fixed")
    if gamma == "cv":
        return _by_held_out_loss(estimator, "cv")
    scorer = _Scorer(estimator)
    candidates = _climb(estimator, scorer)
    best = scorer.best(candidates)
    if best is None:
        return _by_held_out_loss(estimator, "fallback")
    if len(estimator.sample.y) <= _SECOND_LOOK_ROWS:
        highest = [c for c in candidates if c.terms == best.terms][-1]
        candidates += _second_look(estimator, scorer, highest)
    return Tuning(scorer.best(candidates) or best, candidates, "test")
