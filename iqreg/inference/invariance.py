"""The test that one coefficient vector sets the moments to zero in every environment.

    T = min over b of g(b)' V^-1 g(b)

stacks the environments' moments in g, with V their covariance. Under invariance T is
chi-squared with rank(V) less the number of coefficients as its degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import smoothed_loss
from iqreg.core.linalg import DEPENDENT, cholesky, forward
from iqreg.core.newton import minimise
from iqreg.core.objective import Work, evaluate, prepare
from iqreg.core.passes import Spec
from iqreg.core.pooled import PooledFit
from iqreg.core.scaling import Scaled
from iqreg.inference.covariance import cluster_sums

# For a Gaussian kernel, smoothing takes h f(0) / sqrt(pi) off the variance of the score.
_SMOOTHING = 1 / np.sqrt(np.pi)


@dataclass(frozen=True)
class Statistic:
    """The test of one set of columns."""

    value: float
    df: int
    shares: Floats  # each environment's part of the value

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.value)) if self.df > 0 else np.nan


def _independent_covariance(scaled: Scaled, instruments: Ints, tau: float, fit: PooledFit) -> Floats:
    """V_e for independent rows, where the null hypothesis fixes the score's variance.

    Squared scores would estimate it too, but badly in a tail or for a rare category.
    """
    sample, data = scaled.sample, scaled.data
    q = len(instruments)
    if sample.uniform:
        moments = data.gram[:, instruments[:, None], instruments] / sample.sizes[:, None, None]
    else:
        moments = np.zeros((sample.n_env, q, q))
        for e, rows, block in scaled.blocks(instruments):
            block *= data.w[rows]
            moments[e] += block @ block.T
    near = np.exp(-0.5 * np.minimum(np.abs(fit.residuals) / fit.h, 30) ** 2)
    mass = sample.env_sums(data.w * near) / np.sqrt(2 * np.pi)
    variance = np.maximum(tau * (1 - tau) - _SMOOTHING * mass, 0.5 * tau * (1 - tau))
    return moments * variance[:, None, None]


def _cluster_scores(
    scaled: Scaled, instruments: Ints, tau: float, fit: PooledFit, groups: Ints
) -> list[tuple[Ints, Floats]]:
    """Per environment: its clusters, and their parts of its moments."""
    score = smoothed_loss(fit.residuals, tau, fit.h)[1] * scaled.data.w
    present = [np.unique(groups[scaled.sample.rows(e)]) for e in range(scaled.sample.n_env)]
    totals = [np.zeros((len(codes), len(instruments))) for codes in present]
    for e, rows, block in scaled.blocks(instruments):
        local = np.searchsorted(present[e], groups[rows])
        totals[e] += cluster_sums(local, (block * score[rows]).T, len(present[e]))
    return list(zip(present, totals, strict=True))


def _joint(
    scaled: Scaled, work: Work, clusters: list[tuple[Ints, Floats]], n_groups: int
) -> tuple[float, int]:
    """T and its degrees of freedom when clusters tie the environments' moments together.

    One linearised step from the minimum that ignores the ties is asymptotically exact.
    """
    k, q = work.whitened.shape[1] - 1, len(work.penalised)
    scores = np.zeros((n_groups, len(clusters) * q))
    system = np.zeros((len(work.gradient) + 1, len(clusters) * q))  # the Jacobian, then g
    for e, (codes, totals) in enumerate(clusters):
        for row in totals:
            forward(work.roots[e], row)
        scores[codes, e * q : (e + 1) * q] = totals
        system[[*scaled.slots(k, e), -1], e * q : (e + 1) * q] = work.whitened[e]
    root = scores.T @ scores
    cholesky(root, DEPENDENT)
    for row in system:
        forward(root, row)
    rest = system[-1] - np.linalg.lstsq(system[:-1].T, system[-1], rcond=None)[0] @ system[:-1]
    return float(rest @ rest), int(np.count_nonzero(root.diagonal())) - len(work.gradient)


def statistic(scaled: Scaled, columns: Ints, tau: float, fit: PooledFit) -> Statistic:
    """Test a set of columns, starting from its pooled ``fit`` with a Gaussian kernel."""
    sample, data = scaled.sample, scaled.data
    instruments = scaled.instruments_of(columns)
    clusters = None
    if sample.groups is None:
        covariance = _independent_covariance(scaled, instruments, tau, fit)
    else:
        clusters = _cluster_scores(scaled, instruments, tau, fit, sample.groups)
        covariance = np.array([totals.T @ totals for _, totals in clusters])
    # T is the whitened penalty with V_e in place of the second moments, and no loss.
    spec = Spec(tau, fit.h, 0, 0.0, 1.0, True)
    whitening = np.zeros_like(data.gram)
    whitening[:, instruments[:, None], instruments] = covariance
    data = data._replace(whitening=whitening, omega=np.ones(sample.n_env))
    beta = minimise(data, spec, columns, instruments, fit.beta).beta
    work = prepare(data, spec, columns, instruments)
    value = evaluate(data, spec, work, beta[scaled.positions(columns)])
    shares = np.sum(work.whitened[:, -1] ** 2, axis=1)
    df = int(np.count_nonzero(work.roots.diagonal(axis1=1, axis2=2))) - len(work.gradient)
    if clusters and sum(len(codes) for codes, _ in clusters) > sample.n_groups:
        value, df = _joint(scaled, work, clusters, int(max(c[-1] for c, _ in clusters)) + 1)
        shares *= value / (shares.sum() or 1.0)
    return Statistic(value, max(df, 0), shares)
