"""Sandwich covariances of the unknowns of one support, in the solver's units."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import smoothed_loss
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


def _invert(bread: Floats) -> Floats:
    unit = np.sqrt(np.abs(bread.diagonal())) + 1e-100
    values, vectors = np.linalg.eigh(bread / np.outer(unit, unit))
    # A flat direction gets a vast variance, where a pseudo-inverse would give it none.
    values = np.where(np.abs(values) > 1e-14, values, 1e-14)
    return np.asarray((vectors / values) @ vectors.T / np.outer(unit, unit))


def density_bandwidth(scaled: Scaled, residuals: Floats, tau: float, k: int) -> float:
    """The bandwidth for the residuals' density at 0.

    It is 0.4 of the distance between the residual quantiles tau - d and tau + d, so that it
    widens in a sparse tail and follows heavy tails. d is the rule of Hall and Sheather
    (1988), plus the k rows that any quantile fit passes through.
    """
    sample = scaled.sample
    n, z = sample.effective_size, float(ndtri(tau))
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    d = (1.96**2 * shape / n) ** (1 / 3) + k / n
    low, high = sample.quantiles(residuals, [max(tau - d, tau / 4), min(tau + d, (3 + tau) / 4)])
    return max(
        _WINDOW * (high - low), 0.1 * sample.spread(residuals) * n ** (-1 / 3), SMALLEST_SCALE
    )


def pooled_inverse_bread(
    scaled: Scaled, columns: Ints, tau: float, beta: Floats, residuals: Floats
) -> Floats:
    """The inverse of Powell's kernel estimate of the Hessian."""
    theta = beta[scaled.positions(columns)]
    spec = convex_spec(tau, density_bandwidth(scaled, residuals, tau, len(theta)))
    work = prepare(scaled.data, spec, columns, NO_INSTRUMENTS)
    return _invert(exact_hessian(scaled.data, spec, work, theta))


def pooled_covariance(
    scaled: Scaled, columns: Ints, tau: float, beta: Floats, residuals: Floats
) -> Floats:
    """Powell's kernel sandwich for a pooled quantile regression.

    With independent rows the score's variance is taken as tau (1 - tau), as in R's
    quantreg; with clusters, the scores are summed within each.
    """
    sample, k = scaled.sample, len(columns)
    inverse = pooled_inverse_bread(scaled, columns, tau, beta, residuals)
    if sample.groups is None:
        moments = second_moments(scaled.data._replace(w=sample.mass**2), columns)
        meat = tau * (1 - tau) * _gather(scaled, len(inverse), enumerate(moments))
    else:
        score = sample.mass * ((residuals < 0) - tau)
        scores = ((e, rows, block * score[rows]) for e, rows, block in scaled.blocks(columns))
        meat = _meat(scaled, k, len(inverse), scores)
    return inverse @ meat @ inverse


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

    inverse = _invert(bread)
    return inverse @ _meat(scaled, k, len(bread), influences()) @ inverse
