"""Logistic regression with a random intercept per environment, as a working model.

Nothing is read from its coefficients. They have a weak normal prior, scaled as in Gelman and others
(2008), so the fit exists even with separation or with sites that have no events.
"""

import numpy as np
from scipy.special import expit

from iqreg._typing import Floats
from iqreg.core.sample import Sample

_SLOPE_SD, _INTERCEPT_SD = 2.5, 10.0
_MOST_STEPS = 50


def _site_variance(sample: Sample, y: Floats, counts: Floats) -> float:
    """Of the intercepts, by the method of moments on their scores at the common risk."""
    mean = (counts @ y + 0.5) / (counts.sum() + 1)
    scores = sample.env_sums(counts * (y - mean))
    noise = sample.env_sums(counts**2) * mean * (1 - mean)
    information = sample.env_sums(counts) * mean * (1 - mean)
    excess = np.sum(scores**2 / noise) - (sample.n_env - 1)
    return float(np.clip(excess / np.sum(information**2 / noise), 1e-4, _SLOPE_SD**2))


def fit_logistic(sample: Sample, z: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The slopes of the standardised (columns, rows) z, and each environment's intercept."""
    x, counts = np.vstack([np.ones(len(y)), z]), sample.mass * sample.effective_size
    k, beta, sites = len(x), np.zeros(len(x)), np.zeros(sample.n_env)
    prior = np.r_[_INTERCEPT_SD, np.full(k - 1, _SLOPE_SD)] ** -2
    spread = _site_variance(sample, y, counts)

    def objective(beta: Floats, sites: Floats) -> float:
        eta = beta @ x + sample.per_row(sites)
        penalty = prior @ beta**2 + sites @ sites / spread
        return float(counts @ (np.logaddexp(0, eta) - y * eta) + penalty / 2)

    value = objective(beta, sites)
    for _ in range(_MOST_STEPS):  # Newton's, with the intercepts' diagonal block eliminated
        p = expit(beta @ x + sample.per_row(sites))
        scores, weighted = counts * (y - p), x * (counts * p * (1 - p))
        cross = np.add.reduceat(weighted, sample.starts[:-1], axis=1)
        diagonal = cross[0] + 1 / spread
        own = (sample.env_sums(scores) - sites / spread) / diagonal
        hessian = weighted @ x.T + np.diag(prior) - cross / diagonal @ cross.T
        step = np.linalg.solve(hessian, x @ scores - prior * beta - cross @ own)
        shifts, before = own - step @ cross / diagonal, value
        for length in 0.5 ** np.arange(30):
            if (value := objective(beta + length * step, sites + length * shifts)) <= before:
                break
        beta, sites = beta + length * step, sites + length * shifts
        if before - value < 1e-10 * (1 + abs(value)):
            break
    return beta[1:], beta[0] + sites
