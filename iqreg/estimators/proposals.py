"""The default source of candidates: rank sets on the stand-in, and confirm the leaders."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.estimators.rule import Rule
from iqreg.inference.spread import bulk
from iqreg.search.moments import Figures, Moments, Regressors, StandIn
from iqreg.search.ranking import Ranking, Score

# Gamma weighs the squared moments as about this multiple of it weighs the squared drift.
WEIGHT_PER_GAMMA = 25 / 32
_RUNGS = (0.25, 4.0, 16.0)  # further weights, as multiples of the rule's own
_SLACK = 0.15  # how far the stand-in may overrate a score
_MOST_CONFIRMED, _ROUNDS = 12, 2
_MOST_SIZES = 7
_NO_DOUBT = 30.0  # standard deviations
_LENIENCY = 0.7  # of the signal that pruning asks for, since the stand-in's is rough


class Proposals(NamedTuple):
    gammas: dict[TermSet, float]  # each confirmed set, and the gamma that proposed it
    others: Callable[[], dict[TermSet, float]]  # further sets, to show what else there was
    completed: bool


class Proposer:
    """Finds the sets that are worth a full assessment under one rule."""

    def __init__(self, rule: Rule, max_terms: int) -> None:
        self._rule, self._evidence, self._max_terms = rule, rule.evidence, max_terms
        widths = [len(own) for own in rule.terms.columns]
        self._needed = _LENIENCY * chdtri(widths, rule.evidence.signal_level)
        self.n_sets = 0

    @cached_property
    def _regressors(self) -> Regressors:
        return Regressors(self._evidence.scaled, self._rule.terms, self._rule.precision)

    @cached_property
    def ordinary(self) -> TermSet:
        """The terms with a clear effect in the fit on all of them."""
        return self._rule.prune(self._rule.terms.everything, wary=False, most=self._max_terms)

    def _moments(self, terms: TermSet, noise: Floats) -> Moments:
        found = self._evidence[terms]
        response = found.scaled.data.y - found.fit.residuals + noise
        return Moments.of(self._regressors, response, noise, self._rule.variance(terms))

    @cached_property
    def _general(self) -> Moments:
        """Moments that serve all sets, from the fit on all terms.

        Its clipped residuals do better here than its scores, which would pass its unequal
        spread on to the other sets as unequal levels.
        """
        found = self._evidence[self._rule.terms.everything]
        precision = 1.0 if self._rule.precision is None else self._rule.precision
        noise = bulk(found.sample, found.fit.residuals * precision, found.tau)
        noise -= found.sample.mean(noise) * (found.sample.intercept >= 0)
        return self._moments(self._rule.terms.everything, np.divide(noise, precision, out=noise))

    def _beside(self, terms: TermSet) -> Moments:
        found = self._evidence[terms]
        precision = 1.0 if self._rule.precision is None else self._rule.precision
        return self._moments(
            terms,
            found.fit.scores / (precision * found.sample.mean(found.density.rows / precision)),
        )

    def _gamma(self, multiple: float) -> float:
        return round(multiple * self._rule.weight / WEIGHT_PER_GAMMA, 6)

    def all_terms_drift_clearly(self) -> bool:
        """Whether the stand-in leaves no doubt that the fit on all terms fails the test."""
        terms = self._rule.terms
        stand_in = StandIn(self._general, terms, self._evidence.sample.levels, 0.0)
        figures = stand_in.figures(np.ones((1, len(terms.columns)), bool))
        return bool(figures.relative[0] > _NO_DOUBT * figures.noise[0] > 0)

    def _scored(self, multiple: float = 1.0) -> Score:
        rule, weight = self._rule, multiple * self._rule.weight
        return lambda f: (
            np.log(f.variance)
            + rule.penalty(f.relative, f.noise, weight)
            + rule.charge(f.terms, f.columns)
        )

    def _ranking(self, moments: Moments, starts: Iterable[TermSet]) -> tuple[Ranking, bool]:
        terms, levels = self._rule.terms, self._evidence.sample.levels
        stand_in = StandIn(moments, terms, levels, self._rule.tolerance**2)
        ranking = Ranking(stand_in, terms, self._max_terms, self._needed)
        completed = ranking.explore(list(map(self._scored, _RUNGS)), self._scored(), starts)
        self.n_sets += ranking.n_sets
        return ranking, completed

    def propose(self, hints: Iterable[TermSet], tick: Callable[[], Any]) -> Proposals:
        """Confirm sets, best first, until the stand-in rates the rest too far behind.

        The stand-in is then made anew beside the best, where it is accurate, until that stays best.
        """
        rule, tried, references = self._rule, set[TermSet](), set[TermSet]()
        gammas: dict[TermSet, float] = {}
        scores: dict[TermSet, float] = {}

        def best_so_far() -> TermSet:
            return min(scores, key=scores.__getitem__, default=rule.terms.keep)

        def confirm(
            leaders: Iterable[tuple[float, TermSet]], multiple: float, most: int, bounded: bool
        ) -> None:
            for value, found in islice(leaders, most):
                if bounded and value > min(scores.values(), default=np.inf) + _SLACK:
                    break
                if found not in tried:
                    tried.add(found)
                    pruned = rule.prune(found)
                    gammas.setdefault(pruned, self._gamma(multiple))
                    scores[pruned] = rule.score(pruned)
                    tick()

        moments, starts = self._general, list(hints)
        while True:
            ranking, completed = self._ranking(moments, starts)
            confirm(ranking.leaders(self._scored()), 1.0, _MOST_CONFIRMED, True)
            if (
                not scores
                or self._evidence[best_so_far()].unevenness
                or min(scores.values()) == np.inf
            ):
                # The stand-in cannot see spread, so near copies of an uneven set can fill its list.
                for multiple in _RUNGS:
                    confirm(ranking.leaders(self._scored(multiple)), multiple, 1, False)
                for term in sorted(best_so_far() - rule.terms.keep)[:_MOST_CONFIRMED]:
                    confirm(ranking.leaders(self._scored(), without=term), 1.0, 2, True)
            best = best_so_far()
            if best in references or len(references) == _ROUNDS:
                return Proposals(gammas, partial(self._others, ranking), completed)
            references.add(best)
            moments, starts = self._beside(best), [best]

    def _others(self, ranking: Ranking) -> dict[TermSet, float]:
        """The leaders at other gammas, and the best set of each small size."""
        found: dict[TermSet, float] = {}
        for size in range(1, min(self._max_terms, _MOST_SIZES) + 1):

            def sized(figures: Figures, size: int = size) -> Floats:
                return np.where(figures.terms == size, self._scored()(figures), np.inf)

            found |= {terms: self._gamma(1.0) for _, terms in islice(ranking.leaders(sized), 1)}
        for multiple in _RUNGS:
            found |= {
                terms: self._gamma(multiple)
                for _, terms in islice(ranking.leaders(self._scored(multiple)), 1)
            }
        return found

    def best_without(self, choices: Iterable[Sequence[int]]) -> list[TermSet]:
        """The best set that leaving out any one of these lists of environments allows, if any."""
        rankings = (self._ranking(self._general.without(envs), ())[0] for envs in choices)
        leaders = [
            found for ranking in rankings for found in islice(ranking.leaders(self._scored()), 1)
        ]
        return [terms for _, terms in sorted(leaders, key=lambda found: found[0])[:1]]
