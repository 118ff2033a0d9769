"""The default search: rank sets on the quadratic approximation, and fit the leaders exactly."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from iqreg._lazy import memoised
from iqreg._typing import Bools, Floats
from iqreg.core.terms import TermSet
from iqreg.inference.heteroscedasticity import winsorised
from iqreg.inference.submodels import Submodel
from iqreg.search.approximation import (
    MANY_TERMS,
    QuadraticApproximation,
    RegressorMoments,
    SetStatistics,
    WorkingMoments,
)
from iqreg.search.ranking import Ranking
from iqreg.selection.pruning import BackwardElimination
from iqreg.selection.rule import Rule

# Gamma weighs the squared moments as about this multiple of it weighs the squared drift.
WEIGHT_PER_GAMMA = 25 / 32
ORDINARY_GAMMA = 0.5  # so low that its set is the ordinary fit
# These two only choose the further sets that `results.tuning` shows.
_SHOWN_SIZES, _SHOWN_WEIGHTS = 7, (0.25, 4.0, 16.0)


class Candidates(NamedTuple):
    gammas: dict[TermSet, float]  # each fitted set, and the gamma that stands for it
    others: Callable[[], dict[TermSet, float]]  # further sets, to show what else there was
    completed: bool

    def including(self, terms: TermSet, gamma: float) -> "Candidates":
        return self._replace(gammas=self.gammas | {terms: gamma})


class CandidateSearch:
    def __init__(self, rule: Rule, prune: BackwardElimination, max_terms: int) -> None:
        self._rule, self._prune, self._max_terms = rule, prune, max_terms
        self._submodels, self._terms = prune.submodels, rule.terms
        self._local: dict[TermSet, QuadraticApproximation] = {}
        self._scores: dict[tuple[TermSet, int], float] = {}
        self.n_sets = 0

    def run(self, starts: Iterable[TermSet], tick: Callable[[], Any]) -> Candidates:
        """Prune and fit sets, best first, until the approximation puts the rest too far behind.

        The first ranking is by a model of the mean, which overlooks a cause of the spread. So
        unless the best set passes clearly, they are ranked again by its leader's quantile scores.
        """
        rule, constants, values = self._rule, self._rule.constants, dict[TermSet, float]()

        def fit_leaders(ranking: Ranking, most: int) -> None:
            for approximate, terms in islice(ranking.leaders(rule.criterion), most):
                best = min(values.values(), default=np.inf)
                if approximate > best + constants.approximation_error:
                    break
                pruned = self._prune(terms)
                values[pruned] = rule.value(pruned)
                tick()

        ranking, completed = self._rank(self._from_full_model(), starts)
        fit_leaders(ranking, constants.most_fitted)
        if values and not rule.passes_clearly(min(values, key=values.__getitem__)):
            leader = next(iter(values))
            fit_leaders(self._rank(self._around(leader), [leader])[0], constants.most_refitted)
        gammas = dict.fromkeys(values, self.gamma())
        return Candidates(gammas, partial(self._others, ranking), completed)

    def gamma(self, multiple: float = 1.0) -> float:
        """The gamma that weighs drift as this multiple of the criterion's own weight does."""
        return round(multiple * self._rule.criterion.drift_weight / WEIGHT_PER_GAMMA, 6)

    @memoised
    def full_model_surely_drifts(self) -> bool:
        """Going by the approximation alone."""
        mask = np.ones((1, len(self._terms.columns)), bool)
        full = self._from_full_model().statistics(mask)
        sd = full.drift_ratio_sd[0]
        least = max(self._rule.constants.certain_drift * sd, self._rule.tolerance**2)
        return bool(full.drift_ratio[0] > least and sd > 0)

    def _around(self, terms: TermSet) -> QuadraticApproximation:
        """The approximation from the scores of a set's own fit."""
        if terms not in self._local:
            fit, precision = self._submodels.fit(terms), self._precisions()
            density = precision * fit.sample.mean(fit.density().rows / precision)
            noise = fit.solution().scores / density
            self._local[terms] = self._approximation(self._moments(fit, terms, noise))
        return self._local[terms]

    def score_statistic(self, terms: TermSet, term: int) -> float:
        """Of a term that joins a set."""
        if (terms, term) not in self._scores:
            few = len(self._terms.columns) <= MANY_TERMS  # then all at once cost as much as one
            others = sorted({term, *(self._terms.everything - terms if few else ())})
            larger = self.masks([self._terms.including(terms, t) for t in others])
            own = self.masks([frozenset([t]) for t in others])
            statistics = self._around(terms).wald_statistics(larger, own)[own].tolist()
            self._scores |= {(terms, t): s for t, s in zip(others, statistics, strict=True)}
        return self._scores[terms, term]

    def masks(self, sets: Sequence[TermSet]) -> Bools:
        numbers = range(len(self._terms.columns))
        return np.array([[t in terms for t in numbers] for terms in sets], bool)

    def approximations(self, terms: TermSet) -> list[QuadraticApproximation]:
        """The one from a set's own scores, and the one from the full model."""
        return [self._around(terms), self._from_full_model()]

    def best_without(self, choices: Iterable[Sequence[int]]) -> list[TermSet]:
        """The best set that leaving out any one of these lists of environments allows, if any."""
        moments = (self._full_moments().without(envs) for envs in choices)
        rankings = (self._rank(self._approximation(each), ())[0] for each in moments)
        tops = [top for each in rankings for top in islice(each.leaders(self._rule.criterion), 1)]
        return [terms for _, terms in sorted(tops, key=lambda top: top[0])[:1]]

    def _precisions(self) -> Floats | float:
        precisions = self._rule.statistics.precisions()
        return 1.0 if precisions is None else precisions

    @memoised
    def _regressors(self) -> RegressorMoments:
        precisions = self._rule.statistics.precisions()
        return RegressorMoments(self._submodels.scaled(), self._terms, precisions)

    def _moments(self, fit: Submodel, terms: TermSet, noise: Floats) -> WorkingMoments:
        """For the working response: the fitted values plus that ``noise``."""
        working = fit.scaled.response.values - fit.solution().residuals + noise
        variance = self._rule.statistics.variance(terms)
        return WorkingMoments.of(self._regressors(), working, noise, variance)

    @memoised
    def _full_moments(self) -> WorkingMoments:
        """Moments that serve all sets, from the full model.

        Its winsorised residuals do better here than its scores, which would pass its unequal
        scales on to the other sets as unequal intercepts.
        """
        full, precision = self._submodels.fit_full(), self._precisions()
        noise = winsorised(full.sample, full.solution().residuals * precision, full.tau)
        noise -= full.sample.mean(noise) * (full.sample.intercept >= 0)
        return self._moments(full, self._terms.everything, np.divide(noise, precision, out=noise))

    @memoised
    def _from_full_model(self) -> QuadraticApproximation:
        return self._approximation(self._full_moments())

    def _approximation(self, moments: WorkingMoments) -> QuadraticApproximation:
        env_intercepts = self._submodels.sample.env_intercepts
        return QuadraticApproximation(moments, self._terms, env_intercepts, self._rule.tolerance**2)

    def _rank(
        self, approximation: QuadraticApproximation, starts: Iterable[TermSet]
    ) -> tuple[Ranking, bool]:
        critical = chdtri([len(columns) for columns in self._terms.columns], self._prune.level)
        ranking = Ranking(approximation, self._terms, self._max_terms, critical)
        completed = ranking.explore(self._rule.criterion, starts)
        self.n_sets += ranking.n_sets
        return ranking, completed

    def _others(self, ranking: Ranking) -> dict[TermSet, float]:
        """The leaders at other gammas, and the best set of each small size."""
        criterion, gammas = self._rule.criterion, dict[TermSet, float]()
        for size in range(1, min(self._max_terms, _SHOWN_SIZES) + 1):

            def sized(sets: SetStatistics, size: int = size) -> Floats:
                return np.where(sets.n_terms == size, criterion(sets), np.inf)

            gammas |= {terms: self.gamma() for _, terms in islice(ranking.leaders(sized), 1)}
        for multiple in _SHOWN_WEIGHTS:
            other = replace(criterion, drift_weight=multiple * criterion.drift_weight)
            gammas |= {
                terms: self.gamma(multiple) for _, terms in islice(ranking.leaders(other), 1)
            }
        return gammas
