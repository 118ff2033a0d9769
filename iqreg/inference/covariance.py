"""The bread and the meat of each kind of standard error, in the solver's units."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Spec
from iqreg.core.exact import QuantileFit, fit_exact
from iqreg.core.kernels import smoothed_loss
from iqreg.core.objective import exact_hessian, prepare
from iqreg.core.pooled import NO_INSTRUMENTS, SMALLEST_SCALE
from iqreg.core.rows import cell_sums, first_moments, second_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.core.units import sum_by
from iqreg.inference.blocks import SchurComplement, invert
from iqreg.inference.density import WINDOW, hall_sheather, redundancy, residual_quantiles, smoothed
from iqreg.inference.sandwich import (
    Covariance,
    Meat,
    PartitionedCovariance,
    cell_moves,
    in_units,
    parts,
)


def score_variances(sample: Sample, scores: Floats, tau: float) -> Floats:
    """The variance of a score in each environment.

    A level fixes how many rows lie below it, which shows in a small environment.
    """
    variance = tau * (1 - tau)
    if not sample.env_intercepts:
        return np.full(sample.n_env, variance)
    free = np.maximum(1 - 1 / sample.effective_sizes, 0.1)
    return np.maximum(sample.env_sums(sample.weights * scores**2) / free, 0.05 * variance)


def row_variances(scaled: Scaled, scores: Floats, tau: float) -> Floats:
    """The variance of each row's score. Averaging over a span takes some away."""
    variance = tau * (1 - tau)
    if scaled.spans is None:
        return np.full(len(scores), variance)
    return np.maximum(variance - (scores + 1 - tau) * (tau - scores), 0.05 * variance)


def squared_weight_moments(scaled: Scaled, columns: Ints) -> Floats:
    """Each environment's sum of w^2 z z', with the weights that sum to 1 there."""
    if scaled.sample.uniform:  # the second moments are at hand
        return scaled.data.gram[:, columns[:, None], columns] / scaled.sample.sizes[:, None, None]
    return second_moments(scaled.data, columns, scaled.data.w**2)


def _sums_by_cell(scaled: Scaled, columns: Ints, scores: Floats) -> Floats | None:
    if (cells := scaled.sample.units.cells) is None:
        return None
    weighted = scaled.sample.mass * scores
    return cell_sums(scaled.data, columns, weighted, cells.of_row, len(cells.env))


def meat_of(scaled: Scaled, columns: Ints, scores: Floats) -> Meat:
    """For scores whose variance is not known."""
    blocks = second_moments(scaled.data, columns, (scaled.sample.mass * scores) ** 2)
    return Meat(blocks, _sums_by_cell(scaled, columns, scores))


def exact_meat(scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit) -> Meat:
    sample = scaled.sample
    variances = score_variances(sample, fit.scores, tau)
    if scaled.spans is None:
        blocks = squared_weight_moments(scaled, columns)
    else:
        each = row_variances(scaled, fit.scores, tau)
        blocks = second_moments(scaled.data, columns, sample.weights**2 * each)
        variances /= sample.env_sums(sample.weights * each) if sample.env_intercepts else variances
    blocks = blocks * (variances * sample.env_weights**2)[:, None, None]
    effect = sample.units.design_effect(fit.scores) if sample.env_intercepts else 1.0
    return Meat(blocks, _sums_by_cell(scaled, columns, fit.scores), effect)


def kernel_blocks(scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit) -> Floats:
    """Powell's kernel estimate of the Hessian, with one bandwidth for all rows.

    The bandwidth follows the distance between two residual quantiles around tau, so it
    widens in a sparse tail. They allow for the rows that any quantile fit passes through.
    """
    sample, r = scaled.sample, fit.residuals
    n = sample.effective_size / redundancy(sample, r, tau)
    d = hall_sheather(tau, n) + len(scaled.positions(columns)) / n
    low, high = residual_quantiles(
        scaled, r, 1.0, [max(tau - d, tau / 4), min(tau + d, (3 + tau) / 4)]
    )
    h = max(WINDOW * (high - low) / 2, 0.1 * sample.spread(r) * n ** (-1 / 3), SMALLEST_SCALE)
    return second_moments(scaled.data, columns, sample.mass * smoothed(scaled, tau, r, 1 / h)[1])


def quotient_blocks(scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit) -> Floats:
    """The Hessian of Hendricks and Koenker (1992), as in quantreg's ``se="nid"``.

    A row's density is 2 d over the gap between its fitted quantiles at tau - d and tau + d,
    and 0 where they meet or cross.
    """
    sample = scaled.sample
    d = hall_sheather(tau, sample.effective_size / redundancy(sample, fit.residuals, tau))
    while d > min(tau, 1 - tau):
        d /= 2
    gap = (
        fit_exact(scaled, tau - d, columns, spans=scaled.spans).residuals
        - fit_exact(scaled, tau + d, columns, spans=scaled.spans).residuals
    )
    apart = gap > 1e-7 * sample.mean(np.abs(gap)) + SMALLEST_SCALE
    if sample.mean(apart.astype(float)) < 0.5:  # a mass point, or too few rows per level
        return kernel_blocks(scaled, columns, tau, fit)
    return second_moments(scaled.data, columns, sample.mass * 2 * d / np.where(apart, gap, np.inf))


def left_out_moves(scaled: Scaled, columns: Ints, blocks: Floats, scores: Floats) -> Floats:
    """A linearised jackknife: how the slopes move without each environment in turn.

    Environments that nest in clusters are left out with theirs. The moves are scaled so that
    their squares add up to the covariance, which with Student's t stays valid for few units.
    """
    sample, unit = scaled.sample, scaled.sample.units.outer
    n, bread = int(unit.max()) + 1, SchurComplement.of_blocks(blocks, sample.env_intercepts)
    centring, m = bread.centring(sample.n_env), len(bread.matrix)
    sums = first_moments(scaled.data, columns, sample.mass * scores)
    sums = sum_by(unit, np.einsum("eij,ej->ei", centring, sums), n)
    own = (centring @ blocks @ centring.transpose(0, 2, 1)).reshape(sample.n_env, m * m)
    # A direction that only one unit informs has no score left, and so no spread to show.
    rest = (1 + 1e-6) * bread.matrix - sum_by(unit, own, n).reshape(n, m, m)
    moves = np.array([invert(a) @ s for a, s in zip(rest, sums, strict=True)]).reshape(n, m)
    return np.asarray(moves * np.sqrt((n - 1) / n))


def between_environments(
    scaled: Scaled, columns: Ints, blocks: Floats, fit: QuantileFit
) -> Covariance:
    """The covariance if the environments are a random draw, and any clusters across them too."""
    sample, units, omega = scaled.sample, scaled.sample.units, scaled.sample.env_weights
    bread = SchurComplement.of_blocks(blocks, sample.env_intercepts)
    moves, levels = left_out_moves(scaled, columns, blocks, fit.scores), fit.beta[-sample.n_env :]
    n, unit = len(moves), units.outer
    pulls = np.bincount(unit, omega * (levels - omega @ levels)) / (1 - np.bincount(unit, omega))
    moves = np.column_stack([moves, pulls * np.sqrt((n - 1) / n)])
    joint = moves.T @ moves  # of the slopes, and then the mean of the levels
    if units.cells is not None and (sums := _sums_by_cell(scaled, columns, fit.scores)) is not None:
        slopes, noise = cell_moves(sample, bread, sums)
        joint += units.shared(np.column_stack([slopes, noise * omega[units.cells.env]]))
    found = PartitionedCovariance.of_slopes(joint[:-1, :-1])
    if sample.env_intercepts:
        alone = sample.env_sums((sample.mass * fit.scores) ** 2) * units.design_effect(fit.scores)
        own = np.maximum(alone, units.variances(sample.mass * fit.scores)) / bread.masses**2
        found = PartitionedCovariance(
            found.slopes, 0 * bread.centres, own, float(joint[-1, -1]), joint[-1, :-1]
        )
    df = units.with_environments.count - 1.0
    return in_units(scaled, columns, bread, found)._replace(df=df)


def smoothed_covariance(scaled: Scaled, spec: Spec, columns: Ints, beta: Floats) -> Covariance:
    """The sandwich of a smoothed fit's own estimating equations, grad Q = 0.

    They are sum_e omega_e (g_e + 2 gamma J_e' m_e), with m_e the penalised moments and J_e
    their Jacobian. A row moves g_e, m_e and J_e, and all three enter its influence.
    """
    sample, k, cells = scaled.sample, len(columns), scaled.sample.units.cells
    instruments = scaled.instruments_of(columns) if spec.gamma else NO_INSTRUMENTS
    spec = spec._replace(loss_weight=1.0)
    work = prepare(scaled.data, spec, columns, instruments)
    hessian = exact_hessian(scaled.data, spec, work, beta[scaled.positions(columns)])
    _, score, density, _ = smoothed_loss(scaled.residuals(beta), spec.tau, spec.h, spec.kernel)
    blocks, sums = np.zeros((sample.n_env, k, k)), np.zeros((len(cells.env) if cells else 0, k))
    for e, rows, block in scaled.blocks(work.features):
        x, z = block[:k], block[work.penalised]
        jacobian, moments = work.whitened[e, :k], work.whitened[e, k]
        penalty = (jacobian @ z) * score[rows] + x * ((moments @ z) * density[rows])
        mean = work.sums[e, 2, 0, :k] + 4 * spec.gamma * jacobian @ moments
        influence = (x * score[rows] + 2 * spec.gamma * penalty - mean[:, None]) * sample.mass[rows]
        blocks[e] += influence @ influence.T
        if cells is not None:
            np.add.at(sums, cells.of_row[rows], influence.T)
    bread = SchurComplement.of_arrow(hessian, sample.env_intercepts)
    return in_units(scaled, columns, bread, parts(sample, bread, Meat(blocks, sums)))
