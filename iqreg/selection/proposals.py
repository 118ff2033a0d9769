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
from iqreg.inference.spread import winsorised
from iqreg.search.approximation import (
    QuadraticApproximation,
    RegressorMoments,
    SetStatistics,
    WorkingMoments,
)
from iqreg.search.ranking import Ranking
from iqreg.selection.figures import Measurements
from iqreg.selection.pruning import BackwardElimination
from iqreg.selection.rule import Rule

# Gamma weighs the squared moments as about this multiple of it weighs the squared drift.
WEIGHT_PER_GAMMA = 25 / 32
ORDINARY_GAMMA = 0.5  # so low that its set is the ordinary fit
# These two only choose the further sets that `results.tuning` shows.
_SHOWN_SIZES, _SHOWN_WEIGHTS = 7, (0.25, 4.0, 16.0)


class Candidates(NamedTuple):
    gammas: dict[TermSet, float]  # each confirmed set, and the gamma that proposed it
    others: Callable[[], dict[TermSet, float]]  # further sets, to show what else there was
    completed: bool

    def including(self, terms: TermSet, gamma: float) -> "Candidates":
        return self._replace(gammas=self.gammas | {terms: gamma})


class CandidateSearch:
    """Finds the sets that are worth a full assessment under one rule."""

    def __init__(
        self, rule: Rule, figures: Measurements, prune: BackwardElimination, max_terms: int
    ) -> None:
        self._rule, self._figures, self._prune, self._max_terms = rule, figures, prune, max_terms
        self._submodels = prune.submodels
        self._stand_ins: dict[TermSet, QuadraticApproximation] = {}
        self.n_sets = 0

    def propose(self, hints: Iterable[TermSet], tick: Callable[[], Any]) -> Candidates:
        """Confirm sets, best first, until the stand-in rates the rest too far behind."""
        rule, scores = self._rule, dict[TermSet, float]()
        ranking, completed = self._ranking(self._general, hints)
        for value, terms in islice(ranking.leaders(rule.scoring), rule.constants.most_confirmed):
            if value > min(scores.values(), default=np.inf) + rule.constants.slack:
                break
            pruned = self._prune(terms)
            scores[pruned] = rule.score(pruned)
            tick()
        gammas = dict.fromkeys(scores, self.gamma())
        return Candidates(gammas, partial(self._others, ranking), completed)

    def gamma(self, multiple: float = 1.0) -> float:
        """The gamma that weighs drift as this multiple of the rule's own weight does."""
        return round(multiple * self._rule.scoring.weight / WEIGHT_PER_GAMMA, 6)

    def all_terms_drift_clearly(self) -> bool:
        """Whether the stand-in leaves no doubt that the fit on all terms is at fault."""
        everything = np.ones((1, len(self._rule.terms.columns)), bool)
        figures = self._approximation(self._general).figures(everything)
        least = max(self._rule.constants.no_doubt * figures.noise[0], self._rule.tolerance**2)
        return bool(figures.relative[0] > least and figures.noise[0] > 0)

    def gain(self, terms: TermSet, term: int) -> float:
        """The Wald statistic of a term that joins a set, from that set's own scores."""
        if terms not in self._stand_ins:
            found, precision = self._submodels[terms], self._precision
            density = precision * found.sample.mean(found.density.rows / precision)
            moments = self._moments(terms, found.fit.scores / density)
            self._stand_ins[terms] = self._approximation(moments)
        numbers = np.arange(len(self._rule.terms.columns))[None]
        larger = np.isin(numbers, list(self._rule.terms.including(terms, term)))
        return float(self._stand_ins[terms].gains(larger, numbers == term)[0, term])

    def best_without(self, choices: Iterable[Sequence[int]]) -> list[TermSet]:
        """The best set that leaving out any one of these lists of environments allows, if any."""
        rankings = (self._ranking(self._general.without(envs), ())[0] for envs in choices)
        leaders = [top for each in rankings for top in islice(each.leaders(self._rule.scoring), 1)]
        return [terms for _, terms in sorted(leaders, key=lambda found: found[0])[:1]]

    @property
    def _precision(self) -> Floats | float:
        return 1.0 if self._figures.precision is None else self._figures.precision

    @cached_property
    def _regressors(self) -> RegressorMoments:
        return RegressorMoments(self._submodels.scaled, self._rule.terms, self._figures.precision)

    def _moments(self, terms: TermSet, noise: Floats) -> WorkingMoments:
        found = self._submodels[terms]
        response = found.scaled.data.y - found.fit.residuals + noise
        return WorkingMoments.of(self._regressors, response, noise, self._figures(terms).variance)

    @cached_property
    def _general(self) -> WorkingMoments:
        """Moments that serve all sets, from the fit on all terms.

        Its clipped residuals do better here than its scores, which would pass its unequal
        spread on to the other sets as unequal levels.
        """
        found, precision = self._submodels[self._rule.terms.everything], self._precision
        noise = winsorised(found.sample, found.fit.residuals * precision, found.tau)
        noise -= found.sample.mean(noise) * (found.sample.intercept >= 0)
        return self._moments(self._rule.terms.everything, np.divide(noise, precision, out=noise))

    def _approximation(self, moments: WorkingMoments) -> QuadraticApproximation:
        return QuadraticApproximation(
            moments,
            self._rule.terms,
            self._submodels.sample.env_intercepts,
            self._rule.tolerance**2,
        )

    def _ranking(self, moments: WorkingMoments, starts: Iterable[TermSet]) -> tuple[Ranking, bool]:
        terms = self._rule.terms
        needed = chdtri([len(own) for own in terms.columns], self._prune.level)
        ranking = Ranking(self._approximation(moments), terms, self._max_terms, needed)
        completed = ranking.explore(self._rule.scoring, starts)
        self.n_sets += ranking.n_sets
        return ranking, completed

    def _others(self, ranking: Ranking) -> dict[TermSet, float]:
        """The leaders at other gammas, and the best set of each small size."""
        score, found = self._rule.scoring, dict[TermSet, float]()
        for size in range(1, min(self._max_terms, _SHOWN_SIZES) + 1):

            def sized(figures: SetStatistics, size: int = size) -> Floats:
                return np.where(figures.terms == size, score(figures), np.inf)

            found |= {terms: self.gamma() for _, terms in islice(ranking.leaders(sized), 1)}
        for multiple in _SHOWN_WEIGHTS:
            leaders = ranking.leaders(replace(score, weight=multiple * score.weight))
            found |= {terms: self.gamma(multiple) for _, terms in islice(leaders, 1)}
        return found
