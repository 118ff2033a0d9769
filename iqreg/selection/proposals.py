"""The default source of candidates: rank sets on the stand-in, and confirm the leaders."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.inference.spread import bulk
from iqreg.search.moments import Figures, Moments, Regressors, StandIn
from iqreg.search.ranking import Ranking, Score
from iqreg.selection.figures import Measurements
from iqreg.selection.pruning import Pruner
from iqreg.selection.rule import Rule

# Gamma weighs the squared moments as about this multiple of it weighs the squared drift.
WEIGHT_PER_GAMMA = 25 / 32
ORDINARY_GAMMA = 0.5  # so low that its set is the ordinary fit
_MOST_SIZES = 7  # shown among the candidates


class Proposals(NamedTuple):
    gammas: dict[TermSet, float]  # each confirmed set, and the gamma that proposed it
    others: Callable[[], dict[TermSet, float]]  # further sets, to show what else there was
    completed: bool

    def including(self, terms: TermSet, gamma: float) -> "Proposals":
        return self._replace(gammas=self.gammas | {terms: self.gammas.get(terms, gamma)})


class Proposer:
    """Finds the sets that are worth a full assessment under one rule."""

    def __init__(self, rule: Rule, figures: Measurements, prune: Pruner, max_terms: int) -> None:
        self._rule, self._figures, self._prune, self._max_terms = rule, figures, prune, max_terms
        self._evidence, self._constants = prune.evidence, rule.constants
        self._moments_beside: dict[TermSet, Moments] = {}
        self.n_sets = 0

    @cached_property
    def _regressors(self) -> Regressors:
        return Regressors(self._evidence.scaled, self._rule.terms, self._figures.precision)

    @cached_property
    def _needed(self) -> Floats:
        widths = [len(own) for own in self._rule.terms.columns]
        return self._constants.leniency * chdtri(widths, self._prune.level)

    def _moments(self, terms: TermSet, noise: Floats) -> Moments:
        found = self._evidence[terms]
        response = found.scaled.data.y - found.fit.residuals + noise
        return Moments.of(self._regressors, response, noise, self._figures(terms).variance)

    @cached_property
    def _general(self) -> Moments:
        """Moments that serve all sets, from the fit on all terms.

        Its clipped residuals do better here than its scores, which would pass its unequal
        spread on to the other sets as unequal levels.
        """
        found = self._evidence[self._rule.terms.everything]
        precision = 1.0 if self._figures.precision is None else self._figures.precision
        noise = bulk(found.sample, found.fit.residuals * precision, found.tau)
        noise -= found.sample.mean(noise) * (found.sample.intercept >= 0)
        return self._moments(self._rule.terms.everything, np.divide(noise, precision, out=noise))

    def _beside(self, terms: TermSet) -> Moments:
        if terms not in self._moments_beside:
            found, precision = self._evidence[terms], self._figures.precision
            precision = np.ones(1) if precision is None else precision
            density = precision * found.sample.mean(found.density.rows / precision)
            self._moments_beside[terms] = self._moments(terms, found.fit.scores / density)
        return self._moments_beside[terms]

    def _stand_in(self, moments: Moments) -> StandIn:
        rule = self._rule
        return StandIn(moments, rule.terms, rule.levels, rule.tolerance**2, self._constants.concave)

    def gamma(self, multiple: float = 1.0) -> float:
        """The gamma that weighs drift as this multiple of the rule's own weight does."""
        return round(multiple * self._rule.scoring.weight / WEIGHT_PER_GAMMA, 6)

    def all_terms_drift_clearly(self) -> bool:
        """Whether the stand-in leaves no doubt that the fit on all terms fails the test."""
        everything = np.ones((1, len(self._rule.terms.columns)), bool)
        figures = self._stand_in(self._general).figures(everything)
        return bool(figures.relative[0] > self._constants.no_doubt * figures.noise[0] > 0)

    def rough_ordinary(self) -> TermSet:
        """The terms that the stand-in finds signal for, in the fit on all of them."""
        stand_in = self._stand_in(self._general)
        return Ranking(stand_in, self._rule.terms, self._max_terms, self._needed).ordinary()

    def gain(self, terms: TermSet, term: int) -> float:
        """The Wald statistic of a term that joins a set."""
        numbers = np.arange(len(self._rule.terms.columns))[None]
        larger = np.isin(numbers, list(self._rule.terms.including(terms, term)))
        return float(self._stand_in(self._beside(terms)).gains(larger, numbers == term)[0, term])

    def _scored(self, multiple: float = 1.0) -> Score:
        return replace(self._rule.scoring, weight=multiple * self._rule.scoring.weight)

    def _ranking(self, moments: Moments, starts: Iterable[TermSet]) -> tuple[Ranking, bool]:
        ranking = Ranking(self._stand_in(moments), self._rule.terms, self._max_terms, self._needed)
        completed = ranking.explore(
            list(map(self._scored, self._constants.rungs)), self._scored(), starts
        )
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
                if bounded and value > min(scores.values(), default=np.inf) + self._constants.slack:
                    break
                if found not in tried:
                    tried.add(found)
                    pruned = self._prune(found)
                    gammas.setdefault(pruned, self.gamma(multiple))
                    scores[pruned] = rule.score(pruned)
                    tick()

        moments, starts = self._general, list(hints)
        while True:
            ranking, completed = self._ranking(moments, starts)
            confirm(ranking.leaders(self._scored()), 1.0, self._constants.most_confirmed, True)
            if self._constants.retry and (
                not scores
                or self._evidence[best_so_far()].unevenness
                or min(scores.values()) == np.inf
            ):
                # The stand-in cannot see spread, so near copies of an uneven set can fill its list.
                for multiple in self._constants.rungs:
                    confirm(ranking.leaders(self._scored(multiple)), multiple, 1, False)
                for term in sorted(best_so_far() - rule.terms.keep)[
                    : self._constants.most_confirmed
                ]:
                    confirm(ranking.leaders(self._scored(), without=term), 1.0, 2, True)
            best = best_so_far()
            if best in references or len(references) == self._constants.rounds:
                return Proposals(gammas, partial(self._others, ranking), completed)
            references.add(best)
            moments, starts = self._beside(best), [best]

    def _others(self, ranking: Ranking) -> dict[TermSet, float]:
        """The leaders at other gammas, and the best set of each small size."""
        found: dict[TermSet, float] = {}
        for size in range(1, min(self._max_terms, _MOST_SIZES) + 1):

            def sized(figures: Figures, size: int = size) -> Floats:
                return np.where(figures.terms == size, self._scored()(figures), np.inf)

            found |= {terms: self.gamma() for _, terms in islice(ranking.leaders(sized), 1)}
        for multiple in self._constants.rungs:
            found |= {
                terms: self.gamma(multiple)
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
