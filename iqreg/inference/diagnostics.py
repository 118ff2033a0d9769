"""How a fit does in each environment."""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import check_loss
from iqreg.core.sample import Sample


def same_mean_pvalue(sample: Sample, values: Floats) -> float:
    """The p-value of a one-way analysis of variance over the environments."""
    means = sample.env_sums(sample.weights * values)
    variance = np.mean((values - np.repeat(means, sample.sizes)) ** 2) + 1e-12
    sizes = sample.effective_sizes
    between = sizes @ (means - np.average(means, weights=sizes)) ** 2
    return float(chdtrc(max(sample.n_env - 1, 1), between / variance))


def below_fit(y: Floats, residuals: Floats) -> Floats:
    """1 under the fit and 0 over it. A row that it passes through, up to rounding, is half."""
    rounding = 1e-7 * np.median(np.abs(residuals)) + 1e-14 * np.abs(y).mean()
    return 0.5 - 0.5 * np.sign(residuals) * (np.abs(residuals) > rounding)


def env_quantiles(sample: Sample, values: Floats, tau: float, envs: Iterable[int]) -> Floats:
    """The weighted quantile of each environment's values, halfway between any that tie for it."""
    found = []
    for rows in map(sample.rows, envs):
        order = np.argsort(values[rows])
        ends = np.searchsorted(np.cumsum(sample.weights[rows][order]), [tau - 1e-12, tau + 1e-12])
        found.append(values[rows][order[np.minimum(ends, len(order) - 1)]].mean())
    return np.array(found)


def by_environment(sample: Sample, residuals: Floats, tau: float) -> dict[str, Floats]:
    """The check loss, and the share of rows under the fit with its standard error."""
    below = below_fit(sample.y, residuals)
    parts = sample.weights * (below - tau)
    variance = tau * (1 - tau) * sample.env_sums(sample.weights**2)
    if (cells := sample.cells) is not None:
        variance = np.bincount(cells.env, np.bincount(cells.of_row, parts) ** 2).astype(float)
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
    score = sample.weights * (below_fit(sample.y, residuals) - tau)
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
