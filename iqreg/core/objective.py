"""The objective on one support, assembled from the sums of a pass.

    Q = loss_weight * sum_e omega_e R_e + gamma * sum_e omega_e |L_e^-1 g_e|^2

g_e holds the moments of the penalised instruments. L_e is the identity, or the Cholesky
factor of the instruments' second moments in environment e if the penalty is whitened.
"""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import DEPENDENT, Data, Spec
from iqreg.core.jit import compiled_later
from iqreg.core.linalg import backward, cholesky, forward
from iqreg.core.passes import slot, sweep


class Work(NamedTuple):
    """The layout and scratch arrays for one support of k columns and q instruments."""

    features: Ints  # the k columns, then the instruments that are not among them
    penalised: Ints  # positions of the instruments in ``features``
    roots: Floats  # (environments, q, q), the factors L_e
    whitened: Floats  # (environments, k + 1, q): L_e^-1 times the Jacobian, then times g_e
    dual: Floats  # (environments, features): the weights of the moments' second derivatives
    sums: Floats
    gradient: Floats
    hessian: Floats  # [0] of Gauss-Newton, [1] of the rest, each laid out for `solve_arrow`
    metric: Floats  # pooled second moments of the columns, in the same layout


@compiled_later
def prepare(data: Data, spec: Spec, columns: Ints, instruments: Ints) -> Work:
    """Lay out a support and factor its whitening matrices."""
    n_env, k, q = len(data.omega), len(columns), len(instruments)
    features, penalised = np.empty(k + q, np.int64), np.empty(q, np.int64)
    for a in range(k):
        features[a] = columns[a]
    m = k
    for c in range(q):
        a = 0
        while a < k and columns[a] != instruments[c]:
            a += 1
        if a == k:
            features[m] = instruments[c]
            a, m = m, m + 1
        penalised[c] = a
    n = k + n_env - 1 if data.env_intercepts else k
    roots, metric = np.zeros((n_env, q, q)), np.zeros((n, k))
    for e in range(n_env):
        if spec.whiten:
            for a in range(q):
                for b in range(a + 1):
                    roots[e, a, b] = data.gram[e, instruments[a], instruments[b]]
            cholesky(roots[e], DEPENDENT)
        for a in range(k):
            for b in range(a + 1):
                moment = data.gram[e, columns[a], columns[b]]
                metric[slot(data, e, b), a] += data.omega[e] * moment
    return Work(
        features[:m],
        penalised,
        roots,
        np.zeros((n_env, k + 1, q)),
        np.zeros((n_env, m)),
        np.empty((n_env, 3, m + 2, m + 2)),
        np.empty(n),
        np.zeros((2, n, k)),
        metric,
    )


@compiled_later
def assemble(data: Data, spec: Spec, work: Work) -> float:
    """Return Q from ``work.sums`` and fill the gradient and Hessian."""
    k, q = work.whitened.shape[1] - 1, len(work.penalised)
    gradient, hessian, sums = work.gradient, work.hessian, work.sums
    gradient[:] = 0.0
    hessian[:] = 0.0
    value = 0.0
    for e in range(len(data.omega)):
        loss, penalty = data.omega[e] * spec.loss_weight, data.omega[e] * spec.gamma
        v = work.whitened[e]
        for c in range(q):
            f = work.penalised[c]
            v[k, c] = sums[e, 2, 0, f]
            for a in range(k):
                v[a, c] = sums[e, 0, max(f, a), min(f, a)]
        if spec.whiten:
            for a in range(k + 1):
                forward(work.roots[e], v[a])
        for a in range(k + 1):
            for b in range(a + 1):
                total = 0.0
                for c in range(q):
                    total += v[a, c] * v[b, c]
                j = slot(data, e, b)
                if a < k:
                    hessian[0, j, a] += loss * sums[e, 0, a, b] + 2 * penalty * total
                    hessian[1, j, a] += 2 * penalty * sums[e, 1, a, b]
                elif b < k:
                    gradient[j] += loss * sums[e, 2, 0, b] + 2 * penalty * total
                else:
                    value += loss * sums[e, 2, 1, 0] + penalty * total
    return value


@compiled_later
def predict_dual(data: Data, spec: Spec, work: Work, step: Floats) -> None:
    """Set the dual weights to the whitened moments expected after ``step``.

    The exact Hessian weights the moments' second derivatives by the moments themselves,
    which are known only after a pass. Predicting them gives a primal-dual Newton method
    that needs one pass per step instead of two.
    """
    k, q = work.whitened.shape[1] - 1, len(work.penalised)
    u = np.empty(q)
    for e in range(len(data.omega)):
        for c in range(q):
            u[c] = work.whitened[e, k, c]
            for a in range(k):
                u[c] += work.whitened[e, a, c] * step[slot(data, e, a)]
        if spec.whiten:
            backward(work.roots[e], u)
        for c in range(q):
            work.dual[e, work.penalised[c]] = u[c]


def evaluate(data: Data, spec: Spec, work: Work, theta: Floats) -> float:
    """Return Q at the unknowns ``theta``; ``work`` then holds its gradient."""
    k = work.whitened.shape[1] - 1
    sweep(data, spec, work.features, k, theta, work.dual, work.sums)
    return assemble(data, spec, work)


def exact_hessian(data: Data, spec: Spec, work: Work, theta: Floats) -> Floats:
    """The Hessian of Q at ``theta``, laid out for `solve_arrow`."""
    evaluate(data, spec, work, theta)
    if len(work.penalised):
        predict_dual(data, spec, work, np.zeros_like(theta))
        evaluate(data, spec, work, theta)
    return work.hessian.sum(axis=0)
