"""Each row's density of the response at its fitted quantile, which errors and tests need.

One kernel bandwidth cannot serve rows whose noise differs in size, so there are three steps.

1. A log-linear model, in the fitted columns and the environments, gives each row a scale.
2. A kernel estimates the density of the scaled residuals at 0.
3. Each row's density mixes its own kernel weight, which is right even if the scale model is
   wrong, with the model's value, which is steady where few rows lie near the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from iqreg._typing import Floats, Ints
from iqreg.core.exact import PooledFit
from iqreg.core.kernels import smoothed_loss
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import SMALLEST_SCALE, typical_size
from iqreg.core.rows import first_moments, leverages, second_moments
from iqreg.core.scaling import Scaled
from iqreg.inference.blocks import Eliminated

# benchmarks/calibration.py --only constants switches off each of the next four in turn.
NARROW = 0.4  # the bandwidth's share for step 2; a wider kernel reaches the bulk of skewed noise
MARGIN = 4.2  # errors grow by this over the rows in one step, for the noise in their estimate
PRIOR_ROWS = 2.0  # the model counts as this many rows near the fit, per coefficient
WIDEST = 5.0  # a log scale stays within this of the mean
WINDOW = 0.8  # the bandwidth times the density, in steps of Hall and Sheather
_SMALL = 30  # rows at which an environment is trusted as much as the average


class Density(NamedTuple):
    """In the solver's units. Blocks are the environments' parts of the expected Hessian."""

    rows: Floats  # by the scale model
    model_blocks: Floats
    blocks: Floats  # with the rows' own kernel weights mixed in, less the margin
    bandwidth: float  # of a row of typical scale


def normal_density(tau: float) -> float:
    """The standard normal's density at its quantile, which is also its mean check loss."""
    return float(np.exp(-0.5 * ndtri(tau) ** 2) / np.sqrt(2 * np.pi))


def hall_sheather(tau: float, n: float) -> float:
    """The step in tau for a difference quotient, by Hall and Sheather (1988)."""
    z = float(ndtri(tau))
    return float((1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3))


def precisions(scaled: Scaled, columns: Ints, residuals: Floats) -> Floats:
    """The inverse of each row's noise scale, from a regression of log |r|.

    If the noise is a scale times a common variable, so is the residual from any quantile.
    Slopes and environment effects are shrunk as far as noise explains them.
    """
    sample, data = scaled.sample, scaled.data
    w = sample.mass * (residuals != 0)
    if (n := sample.effective_size * w.sum()) < 4 + len(columns) + sample.n_env:
        return np.ones(len(w))
    logs = np.log(np.abs(residuals) + 1e-300)
    logs -= np.einsum("i,i", w, logs) / w.sum()
    weighted, slopes = w * logs, columns[1:] if sample.intercept >= 0 else columns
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
    errors = noise * n / w.sum() / sample.effective_sizes
    between = max(np.average(effects**2 - errors, weights=masses), 0.0)
    beta[data.n_columns :] = effects * between / (between + errors + 1e-300) - offset
    fitted = np.clip(scaled.fitted(beta), -WIDEST, WIDEST)
    return np.exp(np.negative(fitted, out=fitted), out=fitted)


def _kernel(scaled: Scaled, tau: float, residuals: Floats, inverse: Floats) -> Floats:
    """Gaussian weights at the bandwidths 1 / ``inverse``, with levels refitted to match.

    An environment's exact level sits on a row, or in the gap between two. Around it the
    rows are too dense or too sparse; around the smoothed level they are not.
    """
    sample, shift = scaled.sample, np.zeros(scaled.sample.n_env)
    u = residuals * inverse
    for _ in range(8 if sample.levels else 0):
        _, score, density, _ = smoothed_loss(u, tau, 1.0)
        slope = sample.env_sums(sample.weights * density * inverse)
        reach = 1 / sample.env_sums(sample.weights * inverse)
        step = np.clip(-sample.env_sums(sample.weights * score) / slope, -reach, reach)
        shift += step
        u = (residuals - sample.per_row(shift)) * inverse
        if np.mean(np.abs(step) / reach) < 0.05:
            break
    np.minimum(np.square(u, out=u), 100, out=u)
    return np.exp(np.multiply(u, -0.5, out=u), out=u) * inverse / np.sqrt(2 * np.pi)


def _free_mass(scaled: Scaled, f: Floats) -> float:
    """The total of f that is left to inform slopes, once each level has taken its row."""
    weighted = scaled.sample.mass * f
    if not scaled.sample.levels:
        return float(weighted.sum())
    totals = scaled.sample.env_sums(weighted)
    return float(np.sum(totals - scaled.sample.env_sums(weighted**2) / totals)) + 1e-300


def _height(
    scaled: Scaled, tau: float, r: Floats, precision: Floats, h: float, n: float, slopes: int
) -> tuple[float, Floats]:
    """The density of the scaled residuals at 0, and kernel weights scaled like ``precision``."""
    kernel = _kernel(scaled, tau, r, precision / h)
    height = max(_free_mass(scaled, kernel) / _free_mass(scaled, precision), 0.01 / (n * h))
    # The fit passes through a row per slope, and each adds the kernel's peak to the count.
    return max(height - 0.4 * slopes / (n * h), 0.25 * height), np.divide(
        kernel, height, out=kernel
    )


def estimate_density(scaled: Scaled, columns: Ints, tau: float, fit: PooledFit) -> Density:
    sample, data, r = scaled.sample, scaled.data, fit.residuals
    model, k = precisions(scaled, columns, r), len(columns) - sample.levels
    n = sample.mean(model) ** 2 / sample.mean(sample.mass * model**2)  # quiet rows count most
    d = min(hall_sheather(tau, n) + k / n, 0.75 * min(tau, 1 - tau))
    wide = d + (len(scaled.level_starts) - 1) / (2 * sample.effective_size)
    low, high = sample.quantiles(r * model, [tau - wide, tau + wide])
    # On a mass point the quantiles coincide, and the density has no finite value.
    least = max(0.01 * d * typical_size(r), SMALLEST_SCALE)
    h = max(WINDOW * (high - low) * d / (2 * wide), least)
    height, kernel = _height(scaled, tau, r, model, h, n, k)
    for _ in range(4):
        better = max(h * float(np.clip(WINDOW * d / (h * height), 0.25, 4)), least)
        if 0.7 < better / h < 1.4:
            break
        h = better
        height, kernel = _height(scaled, tau, r, model, h, n, k)
    height = max(_height(scaled, tau, r, model, NARROW * h, n, k)[0], 0.25 * height, 0.02 * d / h)
    model *= height
    kernel *= sample.mass
    kernel *= height

    w = sample.mass * model
    model_blocks = second_moments(data, columns, w)
    hessian = Eliminated.of_blocks(model_blocks, sample.levels)
    roots = inverse_roots(hessian.matrix[None])
    if sample.levels:
        roots = np.pad(roots @ hessian.centring(sample.n_env), [(0, 0), (1, 0), (0, 0)])
    # A row's leverage is about one over the rows like it, and the kernel covers 3.5 bandwidths.
    odds = leverages(data, columns, roots)
    odds *= w
    odds *= PRIOR_ROWS / (3.5 * WINDOW * d)
    w *= odds
    odds += 1
    if sample.levels:
        level = _level_parts(scaled, columns, model_blocks, first_moments(data, columns, kernel))
        blocks = level + sum(_centred(second_moments(data, columns, v / odds)) for v in (kernel, w))
        model_blocks = level + _centred(model_blocks)
    else:
        blocks = second_moments(data, columns, np.divide(np.add(kernel, w, out=w), odds, out=w))
    # The clusters beyond the quantile make the meat noisy, as the rows near it do the bread.
    events = np.inf if sample.groups is None else sample.n_groups * min(tau, 1 - tau)
    margin = min(MARGIN * (1 / (n * d) + 0.1 / events), 0.5)
    return Density(model, model_blocks, blocks / (1 + margin), h)


def _centred(blocks: Floats) -> Floats:
    """What is left of each block once its first column is eliminated."""
    return blocks - blocks[:, :, :1] * blocks[:, :1] / (blocks[:, :1, :1] + 1e-300)


def _level_parts(scaled: Scaled, columns: Ints, blocks: Floats, near: Floats) -> Floats:
    """The part of each block that belongs to its level.

    It holds the columns' density-weighted means. How those differ from the plain means is
    mostly noise in a small environment, so it is pulled towards the average difference of
    the rows that the levels rest on, whose sums are ``near``.
    """
    sample, masses = scaled.sample, blocks[:, :1, 0]
    plain = scaled.data.gram[:, columns[0], columns]
    shifts = blocks[:, 0] / masses - plain
    average, sizes = (
        sample.env_weights @ (near / near[:, :1] - plain),
        sample.effective_sizes[:, None],
    )
    centres = plain + average + (shifts - sample.env_weights @ shifts) * sizes / (sizes + _SMALL)
    return (masses * centres)[:, :, None] * centres[:, None]
