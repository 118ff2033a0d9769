"""Goodness of fit by environment."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats, Ints
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.sample import Sample


def same_mean_pvalue(sample: Sample, values: Floats) -> float:
    """The p-value of a one-way analysis of variance over the environments."""
    means = sample.env_sums(sample.weights * values)
    variance = np.mean((values - np.repeat(means, sample.sizes)) ** 2) + 1e-12
    sizes = sample.effective_sizes / sample.units.design_effect(values)
    between = sizes @ (means - np.average(means, weights=sizes)) ** 2
    return float(chdtrc(max(sample.n_env - 1, 1), between / variance))


def _centred_below(sample: Sample, residuals: Floats, tau: float, aside: Sequence[int]) -> Floats:
    """The indicator of lying below the fit, less tau."""
    return sample.response.below(residuals, tau, sample.mass * ~np.isin(sample.env, aside)) - tau


def _errors(sample: Sample, scores: Floats, x: Floats | float, tau: float) -> Floats:
    """The standard error of each environment's mean of the scores times x."""
    if sample.units.cells is None:
        return np.asarray(np.sqrt(tau * (1 - tau) * sample.units.variances(sample.weights * x)))
    return np.sqrt(sample.units.variances(sample.weights * x * scores))


def by_environment(
    sample: Sample, residuals: Floats, tau: float, aside: Sequence[int]
) -> dict[str, Floats]:
    """The check loss, and the share of rows under the fit with its standard error."""
    scores = _centred_below(sample, residuals, tau, aside)
    columns = {
        "loss": sample.env_sums(sample.weights * sample.response.loss(residuals, tau)),
        "share_below": tau + sample.env_sums(sample.weights * scores),
        "share_below_se": (errors := _errors(sample, scores, 1.0, tau)),
    }
    own = sample.response.diagnostics(residuals, sample.weights, sample.starts)
    if "share_below_se" in own:  # it takes the rows as independent
        clustered = own["share_below_se"] * np.sqrt(sample.units.design_effect(scores))
        own["share_below_se"] = np.maximum(errors, clustered)
    return columns | own


def standardised_moments(
    sample: Sample, columns: Ints, residuals: Floats, tau: float, aside: Sequence[int]
) -> Floats:
    """(environments, columns): each moment over its standard error, as if b were known.

    Columns are centred within the environment, so that a wrong intercept shows only in
    its own column. NaN marks a column that is constant there.
    """
    scores = _centred_below(sample, residuals, tau, aside)
    out = np.empty((sample.n_env, len(columns)))
    for c, x in enumerate(map(sample.x.__getitem__, columns)):
        if columns[c] != sample.intercept:
            x = x - sample.per_row(x[sample.starts[:-1]])  # exactly 0 if it is constant
            x -= sample.per_row(sample.env_sums(sample.weights * x))
        errors = _errors(sample, scores, x, tau)
        out[:, c] = sample.env_sums(sample.weights * scores * x) / np.where(errors, errors, np.nan)
    return out


def null_loss(sample: Sample, tau: float) -> float:
    """The check loss of the best constant, or of one per environment if they have intercepts."""
    if sample.env_intercepts:
        fitted = sample.per_row(sample.env_quantiles(sample.y, tau, range(sample.n_env)))
    else:
        fitted = weighted_quantile(sample.y, sample.mass, tau, "inverted_cdf")
    return sample.mean(sample.response.loss(sample.y - fitted, tau))
