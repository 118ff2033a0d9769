"""How a fit does in each environment."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import check_loss
from iqreg.core.sample import Sample


def by_environment(sample: Sample, residuals: Floats, tau: float) -> dict[str, Floats]:
    """The check loss, and the share of rows under the fit with its standard error."""
    below = 0.5 - 0.5 * np.sign(residuals)
    parts = sample.weights * (below - tau)
    variance = tau * (1 - tau) * sample.env_sums(sample.weights**2)
    if sample.groups is not None:
        for e, rows in enumerate(map(sample.rows, range(sample.n_env))):
            variance[e] = np.sum(np.bincount(sample.groups[rows], parts[rows]) ** 2)
    return {
        "loss": sample.env_sums(sample.weights * check_loss(residuals, tau)),
        "share_below": tau + sample.env_sums(parts),
        "share_below_se": np.sqrt(variance),
    }


def standardised_moments(sample: Sample, columns: Ints, residuals: Floats, tau: float) -> Floats:
    """(environments, columns): each moment over its standard error, as if b were known.

    Columns are centred within the environment, so that a wrong level shows only under
    the intercept. NaN marks a column that is constant there.
    """
    score = sample.weights * (0.5 - 0.5 * np.sign(residuals) - tau)
    out = np.full((sample.n_env, len(columns)), np.nan)
    for e in range(sample.n_env):
        rows = sample.rows(e)
        weights = sample.weights[rows]
        for c, j in enumerate(columns):
            x = sample.x[j, rows]
            if j != sample.intercept:
                if np.ptp(x) == 0:
                    continue
                x = x - weights @ x
            variance = tau * (1 - tau) * float(np.sum((weights * x) ** 2))
            if sample.groups is not None:
                variance = float(np.sum(np.bincount(sample.groups[rows], score[rows] * x) ** 2))
            out[e, c] = score[rows] @ x / (np.sqrt(variance) or np.nan)
    return out


def null_loss(sample: Sample, tau: float) -> float:
    """The check loss of the best constant, or of one per environment if they have levels."""
    total = 0.0
    for rows in map(sample.rows, range(sample.n_env)) if sample.levels else [slice(None)]:
        y, mass = sample.y[rows], sample.mass[rows]
        order = np.argsort(y)
        cumulative = np.cumsum(mass[order])
        centre = y[order[np.searchsorted(cumulative, tau * cumulative[-1])]]
        total += float(np.sum(mass * check_loss(y - centre, tau)))
    return total
