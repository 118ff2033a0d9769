"""Which columns are better taken in logarithms.

Skew alone does not say: a linear law with skewed noise is bent by a logarithm. So one is taken
only where it makes the links between the columns straighter.
"""

from collections.abc import Callable

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core.sample import Sample

_SKEWED = 1.0  # the skewness within environments from which a logarithm is tried


def logarithms(values: Floats) -> Floats:
    """Of (columns, rows) that are not negative. A 0 counts as half of the least other value."""
    least = np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    return np.asarray(np.log(np.maximum(values, least / 2)))


def _standard(sample: Sample, values: Floats) -> Floats:
    def means(v: Floats) -> Floats:
        return np.repeat(sample.env_means(v), sample.sizes, axis=1)

    centred = values - means(values)
    return centred / (
        np.sqrt(means(centred**2)) + 1e-12 * np.abs(values).max(axis=1, keepdims=True) + 1e-300
    )


def _descend(cost: Callable[[Bools], float], start: Bools, tried: Bools) -> Bools:
    best = start
    for j in [*np.flatnonzero(tried)] * 2:
        other = best ^ (np.arange(len(best)) == j)
        best = other if cost(other) < cost(best) else best
    return best


def in_logs(sample: Sample, values: Floats) -> Bools:
    plain = _standard(sample, values)
    several = np.array([len(np.unique(row[:: len(row) // 2000 + 1])) > 4 for row in values])
    tried = (values.min(axis=1) >= 0) & several & (plain**3 @ sample.mass > _SKEWED)
    if not tried.any():
        return tried
    logs = _standard(sample, logarithms(np.where(tried[:, None], values, 1.0)))
    tried &= np.abs(logs**3 @ sample.mass) < plain**3 @ sample.mass
    both, p = np.vstack([plain, logs]), len(values)
    products, n = both * sample.mass @ both.T + 1e-9 * np.eye(2 * p), sample.effective_size

    def cost(logged: Bools) -> float:
        """What the links leave unexplained. A logarithm wins unless it is clearly worse."""
        own = np.arange(p) + p * logged
        return float(np.linalg.slogdet(products[own[:, None], own])[1] - logged.sum() * 10 / n)

    return min((_descend(cost, start, tried) for start in (tried, tried & False)), key=cost)
