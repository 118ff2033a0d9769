"""The bread and the meat of each kind of standard error, in the solver's units."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Spec
from iqreg.core.kernels import smoothed_loss
from iqreg.core.objective import exact_hessian, prepare
from iqreg.core.pooled import NO_INSTRUMENTS, QuantileFit, fit_pooled
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.core.rows import cell_sums, first_moments, second_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.core.units import sum_by
from iqreg.inference.density import WINDOW, density_design_effect, hall_sheather
from iqreg.inference.sandwich import (
    Covariance,
    Meat,
    PartitionedCovariance,
    SchurComplement,
    cell_influence,
    in_data_units,
    invert,
    sandwich,
)


def env_score_variances(sample: Sample, scores: Floats, tau: float) -> Floats:
    """The variance of a score in each environment.

    An intercept of its own fixes how many rows lie below the fit, which shows in a small one.
    """
    variance = tau * (1 - tau)
    if not sample.env_intercepts:
        return np.full(sample.n_env, variance)
    df_share = np.maximum(1 - 1 / sample.effective_sizes, 0.1)
    least = variance * np.maximum(2 - sample.effective_sizes, 0.05)  # a lone row shows nothing
    return np.maximum(sample.env_sums(sample.weights * scores**2) / df_share, least)


def row_score_variances(scaled: Scaled, scores: Floats, tau: float) -> Floats | float:
    """The response's estimate of each score's variance, kept positive."""
    return np.maximum(scaled.response.score_variances(scores, tau), 0.05 * tau * (1 - tau))


def squared_weight_moments(scaled: Scaled, columns: Ints, v: Floats | float = 1.0) -> Floats:
    """Each environment's sum of v w^2 z z', with the weights that sum to 1 there."""
    if scaled.sample.uniform and not np.ndim(v):  # the second moments are at hand
        return scaled.gram(columns) * (v / scaled.sample.sizes[:, None, None])
    return second_moments(scaled.data, columns, v * scaled.data.w**2)


def _sums_by_cell(scaled: Scaled, columns: Ints, scores: Floats) -> Floats | None:
    if (cells := scaled.sample.units.cells) is None:
        return None
    weighted = scaled.sample.mass * scores
    return cell_sums(scaled.data, columns, weighted, cells.of_row, len(cells.env))


def empirical_meat(scaled: Scaled, columns: Ints, scores: Floats) -> Meat:
    """White's estimate, for scores whose variance is not known."""
    blocks = second_moments(scaled.data, columns, (scaled.sample.mass * scores) ** 2)
    return Meat(blocks, _sums_by_cell(scaled, columns, scores))


def quantile_meat(scaled: Scaled, columns: Ints, tau: float, scores: Floats) -> Meat:
    """For the scores of an exact fit, whose variance the response gives."""
    sample, effect = scaled.sample, 1.0
    variances, factors = row_score_variances(scaled, scores, tau), sample.env_weights**2
    if sample.env_intercepts:
        assumed = sample.env_sums(sample.weights * variances)
        factors = factors * env_score_variances(sample, scores, tau) / assumed
        effect = sample.units.design_effect(scores)
    blocks = squared_weight_moments(scaled, columns, variances) * factors[:, None, None]
    return Meat(blocks, _sums_by_cell(scaled, columns, scores), effect)


def powell_density(scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit) -> Floats:
    """Powell's kernel estimate of each row's density, with one bandwidth for all rows.

    The bandwidth follows the distance between two residual quantiles around tau, so it
    widens in a sparse tail. That of quantreg's ``se="ker"`` follows a normal reference instead.
    """
    sample, r = scaled.sample, fit.residuals
    n = sample.effective_size / density_design_effect(sample, r, tau)
    d = hall_sheather(tau, n) + len(scaled.positions(columns)) / n
    levels = [max(tau - d, tau / 4), min(tau + d, (3 + tau) / 4)]
    low, high = scaled.response.residual_quantiles(r, 1.0, sample.unequal_mass, levels)
    h = max(WINDOW * (high - low) / 2, 0.1 * sample.robust_sd(r) * n ** (-1 / 3), SMALLEST_SCALE)
    return scaled.response.smoothed_scores(r, tau, 1 / h)[1]


def hendricks_koenker_density(
    scaled: Scaled, columns: Ints, tau: float, fit: QuantileFit
) -> Floats:
    """The densities of Hendricks and Koenker (1992), as in quantreg's ``se="nid"``.

    A row's density is 2 d over the gap between its fitted quantiles at tau - d and tau + d,
    and 0 where they meet or cross.
    """
    sample = scaled.sample
    d = hall_sheather(
        tau, sample.effective_size / density_design_effect(sample, fit.residuals, tau)
    )
    while d > min(tau, 1 - tau):
        d /= 2
    low, high = (fit_pooled(scaled, level, columns).residuals for level in (tau - d, tau + d))
    gap = low - high
    apart = gap > 1e-7 * sample.mean(np.abs(gap)) + SMALLEST_SCALE
    if sample.mean(apart.astype(float)) < 0.5:  # a mass point, or too few rows per intercept
        return powell_density(scaled, columns, tau, fit)
    return 2 * d / np.where(apart, gap, np.inf)


def jackknife_influence(scaled: Scaled, columns: Ints, blocks: Floats, scores: Floats) -> Floats:
    """The linearised jackknife: the change in the slopes without each environment in turn.

    Environments that nest in clusters are left out with theirs. The changes are scaled so
    that their squares add up to the covariance, which with Student's t stays valid for few units.
    """
    sample, unit = scaled.sample, scaled.sample.units.outer
    n, bread = int(unit.max()) + 1, SchurComplement.of_blocks(blocks, sample.env_intercepts)
    centring, m = bread.centring(sample.n_env), len(bread.matrix)
    sums = first_moments(scaled.data, columns, sample.mass * scores)
    sums = sum_by(unit, np.einsum("eij,ej->ei", centring, sums), n)
    own = (centring @ blocks @ centring.transpose(0, 2, 1)).reshape(sample.n_env, m * m)
    # A direction that only one unit informs has no score left, and so no spread to show.
    rest = (1 + 1e-6) * bread.matrix - sum_by(unit, own, n).reshape(n, m, m)
    influence = np.array([invert(a) @ s for a, s in zip(rest, sums, strict=True)]).reshape(n, m)
    return np.asarray(influence * np.sqrt((n - 1) / n))


def between_environments(
    scaled: Scaled, columns: Ints, blocks: Floats, fit: QuantileFit
) -> Covariance:
    """The covariance for random environments, two-way if clusters cut across them."""
    sample, units, omega = scaled.sample, scaled.sample.units, scaled.sample.env_weights
    bread = SchurComplement.of_blocks(blocks, sample.env_intercepts)
    influence = jackknife_influence(scaled, columns, blocks, fit.scores)
    intercepts = fit.beta[-sample.n_env :]
    n, unit = len(influence), units.outer
    of_mean = np.bincount(unit, omega * (intercepts - omega @ intercepts)) / (
        1 - np.bincount(unit, omega)
    )
    influence = np.column_stack([influence, of_mean * np.sqrt((n - 1) / n)])
    joint = influence.T @ influence  # of the slopes, and then the mean of the intercepts
    if units.cells is not None and (sums := _sums_by_cell(scaled, columns, fit.scores)) is not None:
        slopes, noise = cell_influence(sample, bread, sums)
        joint += units.cross_covariance(np.column_stack([slopes, noise * omega[units.cells.env]]))
    parts = PartitionedCovariance.of_slopes(joint[:-1, :-1])
    if sample.env_intercepts:
        alone = sample.env_sums((sample.mass * fit.scores) ** 2) * units.design_effect(fit.scores)
        own = np.maximum(alone, units.variances(sample.mass * fit.scores)) / bread.diagonal**2
        parts = PartitionedCovariance(
            parts.slopes, 0 * bread.centres, own, float(joint[-1, -1]), joint[-1, :-1]
        )
    df = units.with_environments.count - 1.0
    return in_data_units(scaled, columns, bread, parts)._replace(df=df)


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
    return in_data_units(scaled, columns, bread, sandwich(sample, bread, Meat(blocks, sums)))
