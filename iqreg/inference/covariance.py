"""Sandwich covariances of the unknowns of one support, in the solver's units."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import smoothed_loss
from iqreg.core.newton import minimise
from iqreg.core.objective import exact_hessian, prepare
from iqreg.core.passes import Spec, second_moments
from iqreg.core.pooled import NO_INSTRUMENTS, SMALLEST_SCALE, convex_spec
from iqreg.core.scaling import Scaled

_WINDOW = 0.4


def cluster_sums(groups: Ints, scores: Floats, n_groups: int) -> Floats:
    """Add up the rows of ``scores`` by cluster."""
    rows = np.arange(len(groups))
    indicator = csr_array((np.ones(len(rows)), (groups, rows)), (n_groups, len(rows)))
    return np.asarray(indicator @ scores)


def _gather(scaled: Scaled, n: int, parts: Iterable[tuple[int, Floats]]) -> Floats:
    """Add up environments' square matrices over the n unknowns."""
    total = np.zeros((n, n))
    for e, part in parts:
        slots = scaled.slots(len(part), e)
        total[slots[:, None], slots] += part
    return total


def _meat(scaled: Scaled, k: int, n: int, scores: Iterator[tuple[int, slice, Floats]]) -> Floats:
    """The covariance of a sum of scores, from blocks (environment, rows, k x rows)."""
    sample = scaled.sample
    if sample.groups is None:
        return _gather(scaled, n, ((e, block @ block.T) for e, _, block in scores))
    totals = np.zeros((int(sample.groups.max()) + 1, n))
    for e, rows, block in scores:
        codes, local = np.unique(sample.groups[rows], return_inverse=True)
        totals[codes[:, None], scaled.slots(k, e)] += cluster_sums(local, block.T, len(codes))
    return totals.T @ totals * sample.n_groups / max(sample.n_groups - 1, 1)


def invert(bread: Floats) -> Floats:
    unit = np.sqrt(np.abs(bread.diagonal())) + 1e-100
    values, vectors = np.linalg.eigh(bread / np.outer(unit, unit))
    # A flat direction gets a vast variance, where a pseudo-inverse would give it none.
    values = np.where(np.abs(values) > 1e-14, values, 1e-14)
    return np.asarray((vectors / values) @ vectors.T / np.outer(unit, unit))


def _hall_sheather(tau: float, n: float) -> float:
    """The step in tau for a difference quotient, by Hall and Sheather (1988)."""
    z = float(ndtri(tau))
    return float((1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3))


def kernel_bread(
    scaled: Scaled, columns: Ints, tau: float, beta: Floats, residuals: Floats
) -> Floats:
    """Powell's kernel estimate of the Hessian, which holds even if the model is wrong.

    The bandwidth follows the distance between two residual quantiles around tau, so it
    widens in a sparse tail. They allow for the k rows that any quantile fit passes through.
    """
    sample, theta = scaled.sample, beta[scaled.positions(columns)]
    n = sample.effective_size
    d = _hall_sheather(tau, n) + len(theta) / n
    low, high = sample.quantiles(residuals, [max(tau - d, tau / 4), min(tau + d, (3 + tau) / 4)])
    h = max(_WINDOW * (high - low), 0.1 * sample.spread(residuals) * n ** (-1 / 3), SMALLEST_SCALE)
    spec = convex_spec(tau, float(h))
    return exact_hessian(
        scaled.data, spec, prepare(scaled.data, spec, columns, NO_INSTRUMENTS), theta
    )


def quotient_bread(
    scaled: Scaled, columns: Ints, spec: Spec, beta: Floats, residuals: Floats
) -> Floats:
    """The Hessian of Hendricks and Koenker (1992), as in quantreg's ``se="nid"``.

    A row's density is 2 d over the gap between its fitted quantiles at tau - d and tau + d.
    """
    sample, tau = scaled.sample, spec.tau
    d = min(_hall_sheather(tau, sample.effective_size), 0.75 * min(tau, 1 - tau))
    fits, constant = [], scaled.zeros()
    if sample.intercept >= 0:
        constant[scaled.positions(columns[:1])] = 1.0
    low, middle, high = sample.quantiles(residuals, [tau - d, tau, tau + d])
    for level, shift in ((tau - d, low - middle), (tau + d, high - middle)):
        start, moved = beta + shift * constant, spec._replace(tau=level)
        fits.append(
            minimise(scaled.data, moved, columns, NO_INSTRUMENTS, start, tolerance=1e-6).beta
        )
    gap = np.maximum(scaled.residuals(fits[0] - fits[1]) - scaled.data.y, 0)
    typical = float(sample.quantiles(gap, [0.5])[0])
    if typical < SMALLEST_SCALE:
        return kernel_bread(scaled, columns, tau, beta, residuals)
    # Where the two fits nearly cross, 1 / gap would let a single row decide the errors.
    density = 2 * d * gap / (gap**2 + (0.1 * typical) ** 2)
    return _weighted_gram(scaled, columns, sample.mass * density)


def _weighted_gram(scaled: Scaled, columns: Ints, weights: Floats) -> Floats:
    moments = second_moments(scaled.data._replace(w=weights), columns)
    return _gather(scaled, len(scaled.positions(columns)), enumerate(moments))


def pooled_covariance(
    scaled: Scaled, columns: Ints, tau: float, bread: Floats, residuals: Floats
) -> Floats:
    """The sandwich for a pooled quantile regression.

    With independent rows the score's variance is taken as tau (1 - tau), as in R's
    quantreg; with clusters, the scores are summed within each.
    """
    sample, inverse = scaled.sample, invert(bread)
    if sample.groups is not None:
        score = sample.mass * ((residuals < 0) - tau)
        scores = ((e, rows, block * score[rows]) for e, rows, block in scaled.blocks(columns))
        return inverse @ _meat(scaled, len(columns), len(bread), scores) @ inverse
    if sample.uniform:  # the second moments are at hand
        parts = scaled.data.gram[:, columns[:, None], columns] * sample.env_weights[:, None, None]
        meat = _gather(scaled, len(bread), enumerate(parts)) / len(sample.y)
    else:
        meat = _weighted_gram(scaled, columns, sample.mass**2)
    return tau * (1 - tau) * inverse @ meat @ inverse


def penalised_covariance(scaled: Scaled, spec: Spec, columns: Ints, beta: Floats) -> Floats:
    """The sandwich of KS-IQR's own estimating equations, grad Q = 0.

    They are sum_e omega_e (g_e + 2 gamma J_e' m_e), with m_e the penalised moments and J_e
    their Jacobian. A row moves g_e, m_e and J_e, and all three enter its influence.
    """
    sample, k = scaled.sample, len(columns)
    work = prepare(scaled.data, spec, columns, scaled.instruments_of(columns))
    bread = exact_hessian(scaled.data, spec, work, beta[scaled.positions(columns)])
    _, score, density, _ = smoothed_loss(scaled.residuals(beta), spec.tau, spec.h, spec.kernel)

    def influences() -> Iterator[tuple[int, slice, Floats]]:
        for e, rows, block in scaled.blocks(work.features):
            x, z = block[:k], block[work.penalised]
            jacobian, moments = work.whitened[e, :k], work.whitened[e, k]
            penalty = (jacobian @ z) * score[rows] + x * ((moments @ z) * density[rows])
            mean = work.sums[e, 2, 0, :k] + 4 * spec.gamma * jacobian @ moments
            centred = x * score[rows] + 2 * spec.gamma * penalty - mean[:, None]
            yield e, rows, centred * sample.mass[rows]

    inverse = invert(bread)
    return inverse @ _meat(scaled, k, len(bread), influences()) @ inverse
