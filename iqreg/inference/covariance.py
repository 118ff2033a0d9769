"""The bread and the meat of each kind of standard error, in the solver's units."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.exact import PooledFit, fit_exact
from iqreg.core.kernels import smoothed_loss
from iqreg.core.objective import exact_hessian, prepare
from iqreg.core.passes import Spec
from iqreg.core.pooled import NO_INSTRUMENTS, SMALLEST_SCALE
from iqreg.core.rows import cell_sums, first_moments, second_moments
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.inference.blocks import Eliminated, invert
from iqreg.inference.density import WINDOW, hall_sheather
from iqreg.inference.sandwich import Covariance, Meat, Parts, in_units, parts, sum_by


def score_variances(sample: Sample, scores: Floats, tau: float) -> Floats:
    """The variance of a score in each environment.

    A level fixes how many rows lie below it, which shows in a small environment.
    """
    variance = tau * (1 - tau)
    if not sample.levels:
        return np.full(sample.n_env, variance)
    free = np.maximum(1 - 1 / sample.effective_sizes, 0.1)
    return np.maximum(sample.env_sums(sample.weights * scores**2) / free, 0.05 * variance)


def squared_weight_moments(scaled: Scaled, columns: Ints) -> Floats:
    """Each environment's sum of w^2 z z', with the weights that sum to 1 there."""
    if scaled.sample.uniform:  # the second moments are at hand
        return scaled.data.gram[:, columns[:, None], columns] / scaled.sample.sizes[:, None, None]
    return second_moments(scaled.data, columns, scaled.data.w**2)


def _sums_by_cell(scaled: Scaled, columns: Ints, scores: Floats) -> Floats | None:
    if (cells := scaled.sample.cells) is None:
        return None
    weighted = scaled.sample.mass * scores
    return cell_sums(scaled.data, columns, weighted, cells.of_row, len(cells.env))


def meat_of(scaled: Scaled, columns: Ints, scores: Floats) -> Meat:
    """For scores whose variance is not known."""
    blocks = second_moments(scaled.data, columns, (scaled.sample.mass * scores) ** 2)
    return Meat(blocks, _sums_by_cell(scaled, columns, scores))


def exact_meat(scaled: Scaled, columns: Ints, tau: float, fit: PooledFit) -> Meat:
    variances = score_variances(scaled.sample, fit.scores, tau) * scaled.sample.env_weights**2
    blocks = squared_weight_moments(scaled, columns) * variances[:, None, None]
    return Meat(blocks, _sums_by_cell(scaled, columns, fit.scores))


def kernel_blocks(scaled: Scaled, columns: Ints, tau: float, fit: PooledFit) -> Floats:
    """Powell's kernel estimate of the Hessian, with one bandwidth for all rows.

    The bandwidth follows the distance between two residual quantiles around tau, so it
    widens in a sparse tail. They allow for the rows that any quantile fit passes through.
    """
    sample, r, n = scaled.sample, fit.residuals, scaled.sample.effective_size
    d = hall_sheather(tau, n) + len(scaled.positions(columns)) / n
    low, high = sample.quantiles(r, [max(tau - d, tau / 4), min(tau + d, (3 + tau) / 4)])
    h = max(WINDOW * (high - low) / 2, 0.1 * sample.spread(r) * n ** (-1 / 3), SMALLEST_SCALE)
    return second_moments(scaled.data, columns, sample.mass * smoothed_loss(r, tau, h)[2])


def quotient_blocks(scaled: Scaled, columns: Ints, tau: float, fit: PooledFit) -> Floats:
    """The Hessian of Hendricks and Koenker (1992), as in quantreg's ``se="nid"``.

    A row's density is 2 d over the gap between its fitted quantiles at tau - d and tau + d,
    and 0 where they meet or cross.
    """
    sample, d = scaled.sample, hall_sheather(tau, scaled.sample.effective_size)
    while d > min(tau, 1 - tau):
        d /= 2
    gap = (
        fit_exact(scaled, tau - d, columns).residuals
        - fit_exact(scaled, tau + d, columns).residuals
    )
    apart = gap > 1e-7 * sample.mean(np.abs(gap)) + SMALLEST_SCALE
    if sample.mean(apart.astype(float)) < 0.5:  # a mass point, or too few rows per level
        return kernel_blocks(scaled, columns, tau, fit)
    return second_moments(scaled.data, columns, sample.mass * 2 * d / np.where(apart, gap, np.inf))


def between_environments(
    scaled: Scaled, columns: Ints, blocks: Floats, fit: PooledFit
) -> Covariance:
    """The covariance if the environments are a random draw, by a linearised jackknife.

    Each is left out in turn, or each cluster of them if they nest in clusters. With Student's
    t this stays valid for few of them.
    """
    sample, cells = scaled.sample, scaled.sample.cells
    nested = cells is not None and len(cells.env) == sample.n_env
    unit = cells.cluster if cells is not None and nested else np.arange(sample.n_env)
    n, bread = int(unit.max()) + 1, Eliminated.of_blocks(blocks, sample.levels)
    centring, m = bread.centring(sample.n_env), len(bread.matrix)
    scores = first_moments(scaled.data, columns, sample.mass * fit.scores)
    scores = sum_by(unit, np.einsum("eij,ej->ei", centring, scores), n)
    own = (centring @ blocks @ centring.transpose(0, 2, 1)).reshape(sample.n_env, m * m)
    # A direction that only one unit informs has no score left, and so no spread to show.
    rest = (1 + 1e-6) * bread.matrix - sum_by(unit, own, n).reshape(n, m, m)
    moves = np.array([invert(a) @ s for a, s in zip(rest, scores, strict=True)]).reshape(n, m)
    moves *= np.sqrt((n - 1) / n)
    found = Parts(moves.T @ moves, bread.centres, bread.masses, 0.0)
    if sample.levels:
        omega, levels = sample.env_weights, fit.beta[scaled.data.n_columns :]
        pulls = np.bincount(unit, omega * (levels - omega @ levels)) / (
            1 - np.bincount(unit, omega)
        )
        pulls *= np.sqrt((n - 1) / n)
        noise = sample.env_sums((sample.mass * fit.scores) ** 2) / bread.masses**2
        found = Parts(found.slopes, np.zeros_like(bread.centres), noise, float(pulls @ pulls))
    return in_units(scaled, columns, bread, found)._replace(df=float(n - 1))


def smoothed_covariance(scaled: Scaled, spec: Spec, columns: Ints, beta: Floats) -> Covariance:
    """The sandwich of a smoothed fit's own estimating equations, grad Q = 0.

    They are sum_e omega_e (g_e + 2 gamma J_e' m_e), with m_e the penalised moments and J_e
    their Jacobian. A row moves g_e, m_e and J_e, and all three enter its influence.
    """
    sample, k, cells = scaled.sample, len(columns), scaled.sample.cells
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
    bread = Eliminated.of_arrow(hessian, sample.levels)
    return in_units(scaled, columns, bread, parts(sample, bread, Meat(blocks, sums)))
