"""How a fit does in each environment."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import check_loss
from iqreg.core.sample import Sample


def same_mean_pvalue(sample: Sample, values: Floats) -> float:
    """The p-value of a one-way analysis of variance over the environments."""
    means = sample.env_sums(sample.weights * values)
    variance = np.mean((values - np.repeat(means, sample.sizes)) ** 2) + 1e-12
    sizes = sample.effective_sizes / sample.units.design_effect(values)
    between = sizes @ (means - np.average(means, weights=sizes)) ** 2
    return float(chdtrc(max(sample.n_env - 1, 1), between / variance))


def below_fit(y: Floats, residuals: Floats) -> Floats:
    """1 under the fit and 0 over it. A row that it passes through, up to rounding, is half."""
    rounding = 1e-7 * np.median(np.abs(residuals)) + 1e-14 * np.abs(y).mean()
    return 0.5 - 0.5 * np.sign(residuals) * (np.abs(residuals) > rounding)


def _centred_below(sample: Sample, residuals: Floats, tau: float, aside: Sequence[int]) -> Floats:
    """`below_fit` less tau. Many tied rows on the fit are split so that the fitted mean is 0."""
    below = below_fit(sample.y, residuals)
    mass = sample.mass * ~np.isin(sample.env, aside)
    if sample.spans and (tied := mass @ (below == 0.5)):
        below[below == 0.5] = np.clip(0.5 + mass @ (tau - below) / tied, 0, 1)
    return below - tau


def _errors(sample: Sample, scores: Floats, x: Floats | float, tau: float) -> Floats:
    """The standard error of each environment's mean of the scores times x."""
    if sample.units.cells is None:
        return np.asarray(np.sqrt(tau * (1 - tau) * sample.units.variances(sample.weights * x)))
    return np.sqrt(sample.units.variances(sample.weights * x * scores))


def env_quantiles(sample: Sample, values: Floats, tau: float, envs: Iterable[int]) -> Floats:
    """The weighted quantile of each environment's values, halfway between any that tie for it."""
    found = []
    for rows in map(sample.rows, envs):
        order = np.argsort(values[rows])
        ends = np.searchsorted(np.cumsum(sample.weights[rows][order]), [tau - 1e-12, tau + 1e-12])
        found.append(values[rows][order[np.minimum(ends, len(order) - 1)]].mean())
    return np.array(found)


def by_environment(
    sample: Sample, residuals: Floats, tau: float, aside: Sequence[int]
) -> dict[str, Floats]:
    """The check loss, and the share of rows under the fit with its standard error."""
    scores = _centred_below(sample, residuals, tau, aside)
    return {
        "loss": sample.env_sums(sample.weights * check_loss(residuals, tau)),
        "share_below": tau + sample.env_sums(sample.weights * scores),
        "share_below_se": _errors(sample, scores, 1.0, tau),
    }


def standardised_moments(
    sample: Sample, columns: Ints, residuals: Floats, tau: float, aside: Sequence[int]
) -> Floats:
    """(environments, columns): each moment over its standard error, as if b were known.

    Columns are centred within the environment, so that a wrong level shows only under
    the intercept. NaN marks a column that is constant there.
    """
    scores, out = (
        _centred_below(sample, residuals, tau, aside),
        np.empty((sample.n_env, len(columns))),
    )
    for c, x in enumerate(map(sample.x.__getitem__, columns)):
        if columns[c] != sample.intercept:
            x = x - sample.per_row(x[sample.starts[:-1]])  # exactly 0 if it is constant
            x -= sample.per_row(sample.env_sums(sample.weights * x))
        errors = _errors(sample, scores, x, tau)
        out[:, c] = sample.env_sums(sample.weights * scores * x) / np.where(errors, errors, np.nan)
    return out


def null_loss(sample: Sample, tau: float) -> float:
    """The check loss of the best constant, or of one per environment if they have levels."""
    total = 0.0
    for rows in map(sample.rows, range(sample.n_env)) if sample.env_intercepts else [slice(None)]:
        y, mass = sample.y[rows], sample.mass[rows]
        order = np.argsort(y)
        cumulative = np.cumsum(mass[order])
        centre = y[order[np.searchsorted(cumulative, tau * cumulative[-1])]]
        total += float(np.sum(mass * check_loss(y - centre, tau)))
    return total
