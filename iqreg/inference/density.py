"""Each row's density of the response at its fitted quantile, which errors and tests need.

One kernel bandwidth cannot serve rows whose noise differs in size, so there are three steps.

1. `heteroscedasticity.precisions` gives each row a scale.
2. A kernel estimates the density of the scaled residuals at 0.
3. Each row's density mixes its own kernel weight, which is right even if the scale model is
   wrong, with the model's value, which is steady where few rows lie near the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from iqreg._typing import Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.noise_scale import precisions
from iqreg.core.pooled import QuantileFit
from iqreg.core.quantiles import SMALLEST_SCALE, median_absolute
from iqreg.core.rows import first_moments, leverages, second_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.inference.sandwich import SchurComplement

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
    information: Floats | float  # the response's factor, which all of the above include


def normal_density(tau: float) -> float:
    """The standard normal's density at its quantile, which is also its mean check loss."""
    return float(np.exp(-0.5 * ndtri(tau) ** 2) / np.sqrt(2 * np.pi))


def hall_sheather(tau: float, n: float) -> float:
    """The step in tau for a difference quotient, by Hall and Sheather (1988)."""
    z = float(ndtri(tau))
    return float((1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3))


def density_design_effect(sample: Sample, residuals: Floats, tau: float) -> float:
    """The clusters' design effect on the count of rows near the fit."""
    if sample.units.cells is None:
        return 1.0
    d = min(hall_sheather(tau, sample.units.n_clusters), 0.75 * min(tau, 1 - tau))
    low, high = sample.quantiles(residuals, [tau - d, tau + d])
    return sample.units.design_effect(1.0 * ((low <= residuals) & (residuals <= high)))


def _kernel(scaled: Scaled, tau: float, residuals: Floats, inverse: Floats) -> Floats:
    """Gaussian weights at the bandwidths 1 / ``inverse``, with intercepts refitted to match.

    An environment's exact intercept sits on a row, or in the gap between two. Around it the
    rows are too dense or too sparse; around the smoothed intercept they are not.
    """
    sample, shift = scaled.sample, np.zeros(scaled.sample.n_env)
    for _ in range(8 if sample.env_intercepts else 0):
        shifted = residuals - sample.per_row(shift)
        score, density = scaled.response.smoothed_scores(shifted, tau, inverse)
        score -= sample.mean(score)  # what smoothing adds would shift all intercepts alike
        slope = sample.env_sums(sample.weights * density)
        limit = 1 / sample.env_sums(sample.weights * inverse)
        step = np.clip(-sample.env_sums(sample.weights * score) / slope, -limit, limit)
        shift += step
        if np.mean(np.abs(step) / limit) < 0.05:
            break
    residuals = residuals - sample.per_row(shift) if sample.env_intercepts else residuals
    return scaled.response.kernel_weights(residuals, inverse)


def _within_total(scaled: Scaled, f: Floats, design_effect: float) -> float:
    """The weighted total of f, less one effective row for each environment's intercept."""
    weighted = scaled.sample.mass * f
    if not scaled.sample.env_intercepts:
        return float(weighted.sum())
    totals = scaled.sample.env_sums(weighted)
    taken = np.minimum(design_effect * scaled.sample.env_sums(weighted**2) / totals, totals)
    return float(np.sum(totals - taken)) + 1e-300


class _Rows(NamedTuple):
    """What the density is estimated from."""

    residuals: Floats
    precision: Floats
    design_effect: float
    n: float  # their effective number
    slopes: int
    width: float  # the mean of the response's widths times the precision


def _height(scaled: Scaled, tau: float, rows: _Rows, h: float) -> tuple[float, Floats]:
    """The density of the scaled residuals at 0, and kernel weights scaled like the precisions."""
    r, precision, design_effect, n, slopes, width = rows
    kernel = _kernel(scaled, tau, r, precision / h)
    h = float(np.hypot(h, 0.4 * width))
    height = _within_total(scaled, kernel, design_effect) / _within_total(
        scaled, precision, design_effect
    )
    kernel /= (height := max(height, 0.01 / (n * h)))
    # The fit passes through a row per slope, and each adds the kernel's peak to the count.
    return max(height - 0.4 * slopes / (n * h), 0.25 * height), kernel


def estimate_density(scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit) -> Density:
    sample, data, r = scaled.sample, scaled.data, fit.residuals
    model, k = precisions(scaled, columns, r), len(columns) - sample.env_intercepts
    n = sample.mean(model) ** 2 / sample.mean(sample.mass * model**2)  # quiet rows count most
    n /= (design_effect := density_design_effect(sample, r, tau))
    rows = _Rows(r, model, design_effect, n, k, sample.mean(scaled.response.widths * model))
    d = min(hall_sheather(tau, n) + k / n, 0.75 * min(tau, 1 - tau))
    wide = d + design_effect * (len(scaled.intercept_starts) - 1) / (2 * sample.effective_size)
    levels = [tau - wide, tau + wide]
    low, high = scaled.response.residual_quantiles(r, model, sample.unequal_mass, levels)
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
    information = scaled.response.information(r, fit.scores, tau, model, sample.mass)
    model *= height * information
    kernel *= sample.mass
    kernel *= height * information

    w = sample.mass * model
    model_blocks = second_moments(data, columns, w)
    hessian = SchurComplement.of_blocks(model_blocks, sample.env_intercepts)
    roots = inverse_roots(hessian.matrix[None])
    if sample.env_intercepts:
        roots = np.pad(roots @ hessian.centring(sample.n_env), [(0, 0), (1, 0), (0, 0)])
    # A row's leverage is about one over the rows like it, and the kernel covers 3.5 bandwidths.
    odds = leverages(data, columns, roots)
    odds *= w
    odds *= design_effect * PRIOR_ROWS / (3.5 * WINDOW * d)
    w *= odds
    odds += 1
    if sample.env_intercepts:
        intercepts = _intercept_parts(
            scaled, columns, model_blocks, first_moments(data, columns, kernel), design_effect
        )
        blocks = intercepts + sum(
            _centred(second_moments(data, columns, v / odds)) for v in (kernel, w)
        )
        model_blocks = intercepts + _centred(model_blocks)
    else:
        blocks = second_moments(data, columns, np.divide(np.add(kernel, w, out=w), odds, out=w))
    # The clusters beyond the quantile make the meat noisy, as the rows near it do the bread.
    events = np.inf if sample.units.cells is None else sample.units.n_clusters * min(tau, 1 - tau)
    margin = min(MARGIN * (1 / (n * d) + 0.1 / events), 0.5)
    return Density(model, model_blocks, blocks / (1 + margin), h, information)


def _centred(blocks: Floats) -> Floats:
    """Each block's Schur complement of its first column."""
    return blocks - blocks[:, :, :1] * blocks[:, :1] / (blocks[:, :1, :1] + 1e-300)


def _intercept_parts(
    scaled: Scaled, columns: Ints, blocks: Floats, near: Floats, design_effect: float
) -> Floats:
    """The part of each block that belongs to its intercept.

    It holds the columns' density-weighted means. How those differ from the plain means is
    mostly noise in a small environment, so it is shrunk towards the average difference of
    the rows near the fit, whose sums are ``near``.
    """
    sample, masses = scaled.sample, blocks[:, :1, 0]
    plain = scaled.data.gram[:, columns[0], columns]
    shifts = blocks[:, 0] / masses - plain
    average = sample.env_weights @ (near / near[:, :1] - plain)
    sizes = sample.effective_sizes[:, None] / design_effect
    centres = plain + average + (shifts - sample.env_weights @ shifts) * sizes / (sizes + _SMALL)
    return (masses * centres)[:, :, None] * centres[:, None]
