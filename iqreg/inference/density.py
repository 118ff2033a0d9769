"""Each row's density of the response at its fitted quantile, which errors and tests need.

One kernel bandwidth cannot serve rows whose noise differs in size, so there are three steps.

1. `scales` gives each row a scale.
2. A kernel estimates the density of the scaled residuals at 0.
3. Each row's density mixes its own kernel weight, which is right even if the scale model is
   wrong, with the model's value, which is steady where few rows lie near the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from iqreg._typing import Floats, Ints
from iqreg.core.exact import QuantileFit
from iqreg.core.kernels import smoothed_loss
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import SMALLEST_SCALE, median_absolute
from iqreg.core.rounding import spread_quantiles
from iqreg.core.rows import first_moments, leverages, second_moments
from iqreg.core.sample import Sample, every_kth
from iqreg.core.scaling import Scaled
from iqreg.inference.blocks import SchurComplement
from iqreg.inference.scales import precisions

# benchmarks/calibration.py --only constants switches off each of the next three in turn.
NARROW = 0.4  # the bandwidth's share for step 2; a wider kernel reaches the bulk of skewed noise
MARGIN = 4.2  # errors grow by this over the rows in one step, for the noise in their estimate
PRIOR_ROWS = 2.0  # the model counts as this many rows near the fit, per coefficient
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


def redundancy(sample: Sample, residuals: Floats, tau: float) -> float:
    """How many clustered rows tell as much of the density at the fit as one independent row."""
    if sample.units.cells is None:
        return 1.0
    d = min(hall_sheather(tau, sample.units.n_clusters), 0.75 * min(tau, 1 - tau))
    low, high = sample.quantiles(residuals, [tau - d, tau + d])
    return sample.units.design_effect(1.0 * ((low <= residuals) & (residuals <= high)))


def residual_quantiles(
    scaled: Scaled, r: Floats, precision: Floats | float, levels: list[float]
) -> Floats:
    """Of the residuals times ``precision``, with a rounded response spread over its spans."""
    if scaled.spans is None:
        return scaled.sample.quantiles(r * precision, levels)
    arrays = r * precision, scaled.spans.width * precision, scaled.sample.mass
    middles, widths, mass = (every_kth(a, 50_000) for a in arrays)
    return spread_quantiles(middles, widths, mass, levels)


def smoothed(
    scaled: Scaled, tau: float, r: Floats, inverse: Floats | float
) -> tuple[Floats, Floats]:
    """Smoothed scores and Gaussian weights, at the bandwidths 1 / ``inverse``."""
    if scaled.spans is None:
        _, score, density, _ = smoothed_loss(r * inverse, tau, 1.0)
        return score, density * inverse
    width = scaled.spans.width
    low, high = (smoothed_loss((r + side * width) * inverse, tau, 1.0) for side in (-0.5, 0.5))
    return (low[0] - high[0]) / (width * inverse), np.maximum(low[1] - high[1], 1e-22) / width


def _kernel(scaled: Scaled, tau: float, residuals: Floats, inverse: Floats) -> Floats:
    """Gaussian weights at the bandwidths 1 / ``inverse``, with levels refitted to match.

    An environment's exact level sits on a row, or in the gap between two. Around it the
    rows are too dense or too sparse; around the smoothed level they are not.
    """
    sample, shift = scaled.sample, np.zeros(scaled.sample.n_env)
    for _ in range(8 if sample.env_intercepts else 0):
        score, density = smoothed(scaled, tau, residuals - sample.per_row(shift), inverse)
        score -= sample.mean(score)  # what smoothing adds would push every level the same way
        slope = sample.env_sums(sample.weights * density)
        reach = 1 / sample.env_sums(sample.weights * inverse)
        step = np.clip(-sample.env_sums(sample.weights * score) / slope, -reach, reach)
        shift += step
        if np.mean(np.abs(step) / reach) < 0.05:
            break
    residuals = residuals - sample.per_row(shift) if sample.env_intercepts else residuals
    if scaled.spans:
        return smoothed(scaled, tau, residuals, inverse)[1]
    u = residuals * inverse
    np.minimum(np.square(u, out=u), 100, out=u)
    return np.exp(np.multiply(u, -0.5, out=u), out=u) * inverse / np.sqrt(2 * np.pi)


def _free_mass(scaled: Scaled, f: Floats, copies: float) -> float:
    """The total of f that is left to inform slopes, once each level has taken its row."""
    weighted = scaled.sample.mass * f
    if not scaled.sample.env_intercepts:
        return float(weighted.sum())
    totals = scaled.sample.env_sums(weighted)
    taken = np.minimum(copies * scaled.sample.env_sums(weighted**2) / totals, totals)
    return float(np.sum(totals - taken)) + 1e-300


class _Rows(NamedTuple):
    """What the density is estimated from."""

    residuals: Floats
    precision: Floats
    copies: float  # their `redundancy`
    n: float  # their effective number
    slopes: int


def _height(scaled: Scaled, tau: float, rows: _Rows, h: float) -> tuple[float, Floats]:
    """The density of the scaled residuals at 0, and kernel weights scaled like the precisions."""
    r, precision, copies, n, slopes = rows
    kernel = _kernel(scaled, tau, r, precision / h)
    if scaled.spans:
        h = float(np.hypot(h, 0.4 * scaled.sample.mean(scaled.spans.width * precision)))
    height = _free_mass(scaled, kernel, copies) / _free_mass(scaled, precision, copies)
    kernel /= (height := max(height, 0.01 / (n * h)))
    # The fit passes through a row per slope, and each adds the kernel's peak to the count.
    return max(height - 0.4 * slopes / (n * h), 0.25 * height), kernel


def estimate_density(scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit) -> Density:
    sample, data, r = scaled.sample, scaled.data, fit.residuals
    model, k = precisions(scaled, columns, r), len(columns) - sample.env_intercepts
    n = sample.mean(model) ** 2 / sample.mean(sample.mass * model**2)  # quiet rows count most
    n /= (copies := redundancy(sample, r, tau))
    rows, d = (
        _Rows(r, model, copies, n, k),
        min(hall_sheather(tau, n) + k / n, 0.75 * min(tau, 1 - tau)),
    )
    wide = d + copies * (len(scaled.intercept_starts) - 1) / (2 * sample.effective_size)
    low, high = residual_quantiles(scaled, r, model, [tau - wide, tau + wide])
    # On a mass point the quantiles coincide, and the density has no finite value.
    least = max(0.01 * d * median_absolute(r), SMALLEST_SCALE)
    h = max(WINDOW * (high - low) * d / (2 * wide), least)
    height, kernel = _height(scaled, tau, rows, h)
    for _ in range(4):
        better = max(h * float(np.clip(WINDOW * d / (h * height), 0.25, 4)), least)
        if 0.7 < better / h < 1.4:
            break
        h = better
        height, kernel = _height(scaled, tau, rows, h)
    height = max(_height(scaled, tau, rows, NARROW * h)[0], 0.25 * height, 0.02 * d / h)
    model *= height
    kernel *= sample.mass
    kernel *= height

    w = sample.mass * model
    model_blocks = second_moments(data, columns, w)
    hessian = SchurComplement.of_blocks(model_blocks, sample.env_intercepts)
    roots = inverse_roots(hessian.matrix[None])
    if sample.env_intercepts:
        roots = np.pad(roots @ hessian.centring(sample.n_env), [(0, 0), (1, 0), (0, 0)])
    # A row's leverage is about one over the rows like it, and the kernel covers 3.5 bandwidths.
    odds = leverages(data, columns, roots)
    odds *= w
    odds *= copies * PRIOR_ROWS / (3.5 * WINDOW * d)
    w *= odds
    odds += 1
    if sample.env_intercepts:
        level = _level_parts(
            scaled, columns, model_blocks, first_moments(data, columns, kernel), copies
        )
        blocks = level + sum(_centred(second_moments(data, columns, v / odds)) for v in (kernel, w))
        model_blocks = level + _centred(model_blocks)
    else:
        blocks = second_moments(data, columns, np.divide(np.add(kernel, w, out=w), odds, out=w))
    # The clusters beyond the quantile make the meat noisy, as the rows near it do the bread.
    events = np.inf if sample.units.cells is None else sample.units.n_clusters * min(tau, 1 - tau)
    margin = min(MARGIN * (1 / (n * d) + 0.1 / events), 0.5)
    return Density(model, model_blocks, blocks / (1 + margin), h)


def _centred(blocks: Floats) -> Floats:
    """What is left of each block once its first column is eliminated."""
    return blocks - blocks[:, :, :1] * blocks[:, :1] / (blocks[:, :1, :1] + 1e-300)


def _level_parts(
    scaled: Scaled, columns: Ints, blocks: Floats, near: Floats, copies: float
) -> Floats:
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
        sample.effective_sizes[:, None] / copies,
    )
    centres = plain + average + (shifts - sample.env_weights @ shifts) * sizes / (sizes + _SMALL)
    return (masses * centres)[:, :, None] * centres[:, None]
