"""Held-out check loss of candidate sets."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.sample import Sample
from iqreg.core.units import assign_folds
from iqreg.estimators.estimator import Candidate, Estimator

_FOLDS = 5
_MOST_FOLDS = 30  # more environments than this are left out in groups


def _sizes(residuals: Floats) -> Floats:
    """The size of a residual is the same under any change of units or sign."""
    return np.round(np.abs(residuals) / (np.abs(residuals).mean() or 1.0), 7)


def environment_folds(sample: Sample, residuals: Floats) -> Ints:
    """Each environment's fold: its own, unless there are very many."""
    return assign_folds(sample.env_sums(sample.weights * _sizes(residuals)), _MOST_FOLDS)


def folds(sample: Sample, residuals: Floats) -> Ints:
    """Each row's fold: its environment, or a part of it when there are only two."""
    if sample.n_env > 2:
        return environment_folds(sample, residuals)[sample.env]
    return sample.units.folds(_sizes(residuals), _FOLDS)


def held_out_losses(estimator: Estimator, candidates: list[Candidate]) -> list[float]:
    """Each candidate's loss when its coefficients are fitted without the rows scored.

    The sets themselves come from all rows. If environments have their own intercepts, one
    that is held out gets its best intercept, so that only the slopes are judged.
    """
    sample, tau = estimator.sample, estimator.options.tau
    fold = folds(sample, estimator.submodels.fit_full().solution().residuals)
    totals = np.zeros(len(candidates))
    for label in np.unique(fold):
        rows = np.flatnonzero(fold == label)
        train, test = sample.take(np.flatnonzero(fold != label)), sample.take(rows)
        same = train.n_env == test.n_env == sample.n_env
        for c, candidate in enumerate(candidates):
            coefficients = estimator.refit(candidate, train)
            r = test.residuals(coefficients if same else coefficients[: len(sample.x)])
            if sample.env_intercepts and not same:
                r -= test.per_row(test.env_quantiles(r, tau, range(test.n_env)))
            totals[c] += np.sum(sample.mass[rows] * test.response.loss(r, tau))
            estimator.tick()
    return list(totals.tolist())
