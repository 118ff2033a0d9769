"""A model of how the size of the noise differs between rows.

If the noise is a scale times a common variable, so is the residual from any quantile. So
log |r| is regressed on the fitted columns and the environments. A size that spans orders of
magnitude enters by its logarithm, since the noise of such data tends to be proportional to it.
"""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.rows import first_moments, second_moments
from iqreg.core.sample import thinned
from iqreg.core.scaling import Scaled
from iqreg.core.sizes import Size, size_of

WIDEST = 5.0  # the linear part of a log scale stays within this of the mean
SIZE_BAR = 14.0  # the chi-squared that a size needs, at p = 0.001
_ENOUGH = 10_000  # rows to choose a size on


def _regress(features: Floats, logs: Floats, w: Floats, env: Ints) -> tuple[Floats, float]:
    """The slopes within environments, and the share of the variance there that they explain."""
    z, masses = np.vstack([features, logs]), np.bincount(env, w) + 1e-300
    z -= np.array([np.bincount(env, w * row) / masses for row in z])[:, env]
    products = np.einsum("ai,bi->ab", z * w, z)
    root = inverse_roots(products[None, :-1, :-1])[0]
    part = root @ products[-1, :-1]
    return root.T @ part, float(part @ part / (products[-1, -1] + 1e-300))


def _by_size(
    scaled: Scaled, heavy: dict[int, Size], residuals: Floats, logs: Floats, w: Floats, n: float
) -> Floats | None:
    """The log scale from the best of the heavy columns and the fitted value; None if none helps."""
    sample, fitted = scaled.sample, scaled.data.y - residuals
    sizes = [(size, sample.x[j]) for j, size in heavy.items()]
    if len(sizes) > 1 and (size := size_of(fitted)):
        sizes.append((size, fitted))
    rows = thinned(np.arange(len(w)), _ENOUGH)
    some = logs[rows], w[rows], np.searchsorted(sample.starts, rows, "right") - 1
    fits = [_regress(size.logs(values[rows]), *some) for size, values in sizes]
    best = int(np.argmax([share for _, share in fits]))
    (slopes, share), (size, values) = fits[best], sizes[best]
    if (min(n, len(rows)) - sample.n_env) * share <= SIZE_BAR * (1 - share):
        return None
    fitted = np.einsum("a,ai", slopes, size.logs(values))
    return np.asarray(fitted - np.einsum("i,i", w, fitted) / w.sum())


def _linear(scaled: Scaled, slopes: Ints, logs: Floats, w: Floats, n: float) -> Floats:
    """Slopes and environment effects are shrunk as far as noise explains them."""
    sample, data, weighted = scaled.sample, scaled.data, w * logs
    masses, sums = sample.env_sums(w) + 1e-300, first_moments(data, slopes, w)
    means, centres = sample.env_sums(weighted) / masses, sums / masses[:, None]
    gram = second_moments(data, slopes, w).sum(axis=0)
    root = inverse_roots((gram - sums.T @ centres + 1e-9 * gram)[None])[0]
    within = root @ (first_moments(data, slopes, weighted).sum(axis=0) - means @ sums)
    left = np.einsum("i,i", weighted, logs) - masses @ means**2 - within @ within
    noise = max(left, 0.0) / (n - len(slopes) - sample.n_env)
    beta = scaled.zeros()
    beta[slopes] = root.T @ within * max(1 - len(slopes) * noise / (within @ within + 1e-300), 0)
    offset = masses @ centres @ beta[slopes] / masses.sum()
    effects = means - centres @ beta[slopes] + offset
    errors = noise * sample.effective_size / sample.effective_sizes
    between = max(np.average(effects**2 - errors, weights=masses), 0.0)
    beta[data.n_columns :] = effects * between / (between + errors + 1e-300) - offset
    return np.clip(scaled.fitted(beta), -WIDEST, WIDEST)


def precisions(scaled: Scaled, columns: Ints, residuals: Floats, sizes: bool = True) -> Floats:
    """The inverse of each row's noise scale. Without ``sizes``, every column enters as it is."""
    sample, spans = scaled.sample, scaled.spans
    size = np.hypot(residuals, spans.width / 4) if spans else np.abs(residuals)
    if not (w := sample.mass * (size != 0)).any():
        return np.ones(len(w))
    logs = np.log(np.add(size, 1e-300, out=size), out=size)
    logs -= np.einsum("i,i", w, logs) / w.sum()
    logs *= w > 0
    n = sample.effective_size * w.sum() / sample.units.design_effect(logs)
    if n < 4 + len(columns) + sample.n_env:
        return np.ones(len(w))
    slopes = columns[1:] if sample.intercept >= 0 else columns
    heavy = {j: found for j in slopes.tolist() if sizes and (found := scaled.size_of_column(j))}
    if heavy and (by_size := _by_size(scaled, heavy, residuals, logs, w, n)) is not None:
        # A line in a heavy column would be set by the few largest rows, and be wrong just there.
        others = slopes[~np.isin(slopes, list(heavy))]
        fitted = by_size + _linear(scaled, others, logs - by_size, w, n)
    else:
        fitted = _linear(scaled, slopes, logs, w, n)
    return np.exp(np.negative(fitted, out=fitted), out=fitted)
