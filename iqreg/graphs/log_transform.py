"""The choice of columns to log-transform.

Skewness is not enough, since a logarithm makes a linear model with skewed noise nonlinear. The
criterion is the log determinant of the columns' correlation matrix within environments.
"""

from collections.abc import Callable

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.sample import Sample

_MIN_SKEWNESS = 1.0  # within environments, for a logarithm to be tried


def floored_log(values: Floats) -> Floats:
    """Logs of non-negative (columns, rows), with 0 replaced by half the least positive value."""
    smallest = np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    return np.asarray(np.log(np.maximum(values, smallest / 2)))


def _standardise_within(sample: Sample, values: Floats) -> Floats:
    def means(v: Floats) -> Floats:
        return np.repeat(sample.env_means(v), sample.sizes, axis=1)

    centred = values - means(values)
    size = np.abs(values).max(axis=1, keepdims=True)
    return centred / (np.sqrt(means(centred**2)) + 1e-12 * size + 1e-300)


def _coordinate_descent(cost: Callable[[Bools], float], start: Bools, free: Bools) -> Bools:
    best = start
    for j in [*np.flatnonzero(free)] * 2:
        flipped = best ^ (np.arange(len(best)) == j)
        best = flipped if cost(flipped) < cost(best) else best
    return best


def columns_to_log(sample: Sample, values: Floats) -> Bools:
    raw = _standardise_within(sample, values)
    many_valued = np.array([len(np.unique(row[:: len(row) // 2000 + 1])) > 4 for row in values])
    skewed = (values.min(axis=1) >= 0) & many_valued & (raw**3 @ sample.mass > _MIN_SKEWNESS)
    if not skewed.any():
        return skewed
    logs = _standardise_within(sample, floored_log(np.where(skewed[:, None], values, 1.0)))
    skewed &= np.abs(logs**3 @ sample.mass) < raw**3 @ sample.mass
    both, p = np.vstack([raw, logs]), len(values)
    correlation = both * sample.mass @ both.T + 1e-9 * np.eye(2 * p)

    def cost(logged: Bools) -> float:
        """The log determinant, less 10 / n per logarithm so that near ties favour it."""
        chosen = np.arange(p) + p * logged
        log_det = np.linalg.slogdet(correlation[chosen[:, None], chosen])[1]
        return float(log_det - logged.sum() * 10 / sample.effective_size)

    return min((_coordinate_descent(cost, s, skewed) for s in (skewed, skewed & False)), key=cost)
