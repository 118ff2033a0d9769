"""A model of how the scale of the noise differs between rows.

If the noise is a scale times a common variable, so is the residual from any quantile. So
log |r| is regressed on the fitted columns and the environments. A heavy-tailed column enters
by its logarithm, since the noise of such data tends to be proportional to it.
"""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.heavy_tails import HeavyTails, LogFeatures
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import first_moments, second_moments
from iqreg.core.scaling import Scaled

WIDEST = 5.0  # the linear part of a log scale stays within this of the mean
_CRITICAL = 14.0  # the chi-squared that a logarithm needs, at p = 0.001


def _log_linear(
    tails: HeavyTails, bases: list[LogFeatures], logs: Floats, n: float
) -> Floats | None:
    """The log scale on the best column's logarithms; None if none helps, on ``n`` residual df."""
    response = tails.within(logs[tails.rows])
    parts = [np.einsum("ai,i", basis.orthonormal, response) for basis in bases]
    best = int(np.argmax([part @ part for part in parts]))
    explained, (transform, values, root, _) = parts[best] @ parts[best], bases[best]
    if n * explained <= _CRITICAL * (np.einsum("i,i", response, response) - explained):
        return None
    return np.asarray(np.einsum("a,ai", parts[best] @ root, transform.logs(values)))


def _linear(scaled: Scaled, slopes: Ints, logs: Floats, w: Floats, n: float) -> Floats:
    """The log scale as a linear function, with James-Stein slopes and random intercepts."""
    sample, data, weighted = scaled.sample, scaled.data, w * logs
    masses, sums = sample.env_sums(w) + 1e-300, first_moments(data, slopes, w)
    means, centres = sample.env_sums(weighted) / masses, sums / masses[:, None]
    gram = second_moments(data, slopes, w).sum(axis=0)
    root = inverse_roots((gram - sums.T @ centres + 1e-9 * gram)[None])[0]
    within = root @ (first_moments(data, slopes, weighted).sum(axis=0) - means @ sums)
    unexplained = np.einsum("i,i", weighted, logs) - masses @ means**2 - within @ within
    noise = max(unexplained, 0.0) / (n - len(slopes) - sample.n_env)
    beta = scaled.zeros()
    beta[slopes] = root.T @ within * max(1 - len(slopes) * noise / (within @ within + 1e-300), 0)
    offset = masses @ centres @ beta[slopes] / masses.sum()
    effects = means - centres @ beta[slopes] + offset
    errors = noise * sample.effective_size / sample.effective_sizes
    between = max(np.average(effects**2 - errors, weights=masses), 0.0)
    beta[data.n_columns :] = effects * between / (between + errors + 1e-300) - offset
    return np.clip(scaled.fitted(beta), -WIDEST, WIDEST)


def precisions(scaled: Scaled, columns: Ints, residuals: Floats, logarithms: bool = True) -> Floats:
    """The inverse of each row's noise scale. Heavy-tailed columns may enter by ``logarithms``."""
    sample, size = scaled.sample, scaled.response.magnitudes(residuals)
    if not (w := sample.mass * (size != 0)).any():
        return np.ones(len(w))
    logs = np.log(np.add(size, 1e-300, out=size), out=size)
    logs -= np.einsum("i,i", w, logs) / w.sum()
    logs *= w > 0
    n = sample.effective_size * w.sum() / sample.units.design_effect(logs)
    if n < 4 + len(columns) + sample.n_env:
        return np.ones(len(w))
    slopes = columns[1:] if sample.intercept >= 0 else columns
    tails, fitted = scaled.heavy_tails(), None
    heavy = {j: basis for j in slopes.tolist() if logarithms and (basis := tails.column(j))}
    if bases := list(heavy.values()):
        if len(bases) > 1 and (basis := tails.log_features(scaled.data.y - residuals)):
            bases.append(basis)
        # A column can be heavy just because another sets the noise, so the others come first.
        light = slopes[~np.isin(slopes, list(heavy))]
        rest = logs - _linear(scaled, light, logs, w, n)
        fitted = _log_linear(tails, bases, rest, min(n, len(tails.rows)) - sample.n_env)
    if fitted is None:
        fitted = _linear(scaled, slopes, logs, w, n)
    else:
        # A line in a heavy column would be set by the few largest rows, and be wrong just there.
        fitted -= np.einsum("i,i", w, fitted) / w.sum()
        fitted += _linear(scaled, light, logs - fitted, w, n)
    return np.exp(np.negative(fitted, out=fitted), out=fitted)
