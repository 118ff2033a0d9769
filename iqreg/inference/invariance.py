"""The test that one coefficient vector sets the moments to zero in every environment.

    T = min over b of g(b)' V^-1 g(b)

stacks the environments' moments in g, with V their covariance. Under invariance T is
chi-squared with rank(V) less the number of coefficients as its degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats, Ints
from iqreg.core.kernels import smoothed_loss
from iqreg.core.linalg import DEPENDENT, cholesky, forward, inverse_root
from iqreg.core.newton import minimise
from iqreg.core.objective import Work, evaluate, prepare
from iqreg.core.passes import Spec, second_moments
from iqreg.core.pooled import PooledFit
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled
from iqreg.inference.covariance import cluster_sums

# A set is ruled out below this p-value. At 5%, one true set in twenty would be, and the
# set that then takes its place has usually lost a cause.
LEVEL = 0.001
_LEVERAGE = 2.0  # rows beyond this many times the average leverage are weighted down
_HEAVY = 0.1  # ... if that takes away more than this share of the leverage


@dataclass(frozen=True)
class Statistic:
    """The test of one set of columns."""

    value: float
    df: int
    shares: Floats  # each environment's part of the value

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.value)) if self.df > 0 else np.nan


def _tamed(scaled: Scaled, columns: Ints) -> Scaled:
    """The sample with rows of extreme leverage weighted down, if there are any.

    A few such rows would dominate V_e and leave the test blind to all the others. The
    weights depend on the tested columns alone, so the moments stay valid, and they are
    those of Huber's scatter estimate, so no recoding of the columns changes them.
    """
    data, k = scaled.data, len(columns)
    scatter = data.gram[:, columns[:, None], columns]
    shrink = np.ones(len(data.y))
    for round_ in range(8):
        roots = np.array([inverse_root(matrix) for matrix in scatter])
        scatter, excess = np.zeros_like(scatter), np.zeros(len(scatter))
        for e, rows, block in scaled.blocks(columns):
            leverage = np.sum((roots[e] @ block) ** 2, axis=0) / (_LEVERAGE * (k + 2))
            shrink[rows] = 1 / np.sqrt(np.maximum(leverage, 1))
            excess[e] += data.w[rows] @ np.maximum(leverage - 1, 0) * _LEVERAGE
            scatter[e] += (block * (data.w[rows] / np.maximum(leverage, 1))) @ block.T
        if round_ == 0 and excess.max() < _HEAVY:
            return scaled
    return replace(scaled, data=data._replace(w=data.w * shrink))


def _score_variance(sample: Sample, score: Floats, tau: float) -> Floats:
    """The score's variance in each environment under the null hypothesis.

    It is tau (1 - tau) - E[Kbar (1 - Kbar)]. Squared scores would estimate it too, but in
    a tail they shrink just when an environment has too few rows beyond the fit.
    """
    below = score + tau
    variance = tau * (1 - tau) - sample.env_sums(sample.weights * below * (1 - below))
    return np.maximum(variance, 0.25 * tau * (1 - tau))


def _cluster_scores(
    scaled: Scaled, columns: Ints, score: Floats, variance: Floats, groups: Ints
) -> list[tuple[Ints, Floats]]:
    """Per environment: its clusters, and their parts of its moments at the null's variance."""
    sample = scaled.sample
    ratio = np.sqrt(variance / (sample.env_sums(sample.weights * score**2) + 1e-12))
    score = score * scaled.data.w * np.repeat(ratio, sample.sizes)
    present = [np.unique(groups[sample.rows(e)]) for e in range(sample.n_env)]
    totals = [np.zeros((len(codes), len(columns))) for codes in present]
    for e, rows, block in scaled.blocks(columns):
        local = np.searchsorted(present[e], groups[rows])
        totals[e] += cluster_sums(local, (block * score[rows]).T, len(present[e]))
    return list(zip(present, totals, strict=True))


def _steadied(clustered: Floats, independent: Floats, events: float) -> Floats:
    """Pull a cluster-robust V_e towards the shape that independent rows would give it.

    In a tail, few clusters have rows beyond the fit, and the noise in V_e makes the test
    reject too often. The overall design effect is kept, and the pull fades with ``events``.
    """
    root = inverse_root(independent)
    rank = max(int(np.count_nonzero(root.diagonal())), 1)
    pull = rank / (rank + events)
    design_effect = np.trace(root @ clustered @ root.T) / rank
    return (1 - pull) * clustered + pull * design_effect * independent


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
    scaled = _tamed(scaled, columns)
    sample, data = scaled.sample, scaled.data
    score = smoothed_loss(fit.residuals, tau, fit.h)[1]
    variance, clusters = _score_variance(sample, score, tau), None
    covariance = second_moments(data._replace(w=data.w**2), columns) * variance[:, None, None]
    if sample.groups is not None:
        clusters = _cluster_scores(scaled, columns, score, variance, sample.groups)
        for e, (codes, totals) in enumerate(clusters):
            events = len(codes) * min(tau, 1 - tau)
            covariance[e] = _steadied(totals.T @ totals, covariance[e], events)
    # T is the whitened penalty with V_e in place of the second moments, and no loss.
    spec = Spec(tau, fit.h, 0, 0.0, 1.0, True)
    whitening = np.zeros_like(data.gram)
    whitening[:, columns[:, None], columns] = covariance
    data = data._replace(whitening=whitening, omega=np.ones(sample.n_env))
    beta = minimise(data, spec, columns, columns, fit.beta, tolerance=1e-9).beta
    work = prepare(data, spec, columns, columns)
    value = evaluate(data, spec, work, beta[scaled.positions(columns)])
    shares = np.sum(work.whitened[:, -1] ** 2, axis=1)
    df = int(np.count_nonzero(work.roots.diagonal(axis1=1, axis2=2))) - len(work.gradient)
    if clusters and sum(len(codes) for codes, _ in clusters) > sample.n_groups:
        value, df = _joint(scaled, work, clusters, int(max(c[-1] for c, _ in clusters)) + 1)
        shares *= value / (shares.sum() or 1.0)
    return Statistic(value, max(df, 0), shares)
