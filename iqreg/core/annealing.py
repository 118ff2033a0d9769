"""Adam steps on the gated objective of Algorithm 2, with closed-form gradients.

Each term has a gate a in [0, 1] that multiplies its coefficients, its L0 penalty and its
share of the penalty. The whitened penalty has no term-by-term form, so it is relaxed to

    g' (Sigma + diag(d (1 - a) / a))^-1 g,    d = diag(Sigma),

which is exact when every gate is 0 or 1, and is the paper's sum of a_j g_j^2 when Sigma
is the identity. With u the solution of that system, its derivative in a_j is t_j^2 / d_j
for t = g - Sigma u + d u.
"""

import math
from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import DEPENDENT, Data, Spec
from iqreg.core.jit import compiled, internal
from iqreg.core.kernels import smooth
from iqreg.core.linalg import backward, cholesky, forward

_CLOSED = 1e-3  # a gate under this is skipped, which makes the cold steps cheap
_LOGIT_LIMIT = 3.0  # beyond it a gate is so seldom flipped that it could not recover


class Gated(NamedTuple):
    """A problem laid out for annealing, on shuffled rows."""

    z: Floats  # (features, rows)
    gate: Ints  # the gate of each feature, or -1 if it is always open
    penalised: Floats  # 1 for an instrument, else 0
    intercept: int  # the column that has a coefficient per environment, or -1
    l0_penalty: Floats  # per gate


@internal
def _score(
    data: Data,
    spec: Spec,
    z: Floats,
    active: Ints,
    b: Floats,
    lo: int,
    n: int,
    g: Floats,
    rows: Floats,
) -> None:
    """Moments of rows lo:lo + n in ``g``; their weighted densities stay in rows[2]."""
    r, y, w = np.empty(n), data.y[lo:], data.w[lo:]
    mass = 0.0
    for i in range(n):
        r[i] = y[i]
        mass += w[i]
    for f in active:
        x, coefficient = z[f, lo:], b[f]
        for i in range(n):
            r[i] -= coefficient * x[i]
    smooth(spec.kernel, r, n, spec.tau, spec.h, rows)
    score, density = rows[1], rows[2]
    for i in range(n):
        score[i] *= w[i] / mass
        density[i] *= w[i] / mass
    for f in active:
        x, total = z[f, lo:], 0.0
        for i in range(n):
            total += score[i] * x[i]
        g[f] = total


@compiled
def gated_gradient(
    data: Data,
    spec: Spec,
    gated: Gated,
    beta: Floats,
    gates: Floats,
    windows: Floats,
    batch: int,
    out: Floats,
) -> None:
    """Write the gradient in ``beta`` and then in ``gates`` to ``out``.

    The square of a minibatch mean is biased upwards, which would close gates. So each
    square is the product of two batches, placed by the uniform draws ``windows``.
    """
    z, p, n_features = gated.z, data.n_columns, len(gated.z)
    a, b = np.empty(n_features), np.zeros(n_features)
    active, penalised = np.empty(n_features, np.int64), np.empty(n_features, np.int64)
    m = q = 0
    for f in range(n_features):
        a[f] = 1.0 if gated.gate[f] < 0 else gates[gated.gate[f]]
        if a[f] > _CLOSED:
            active[m], m = f, m + 1
            if gated.penalised[f]:
                penalised[q], q = f, q + 1
        if f < p:
            b[f] = a[f] * beta[f]
    active, penalised = active[:m], penalised[:q]
    out[:] = 0.0
    for t in range(len(gates)):
        out[len(beta) + t] = gated.l0_penalty[t]
    g, u, pull = np.empty((2, n_features)), np.empty((2, q)), np.empty((2, q))
    root, opening = np.empty((q, q)), np.empty(q)
    for c in range(q):
        opening[c] = math.sqrt(a[penalised[c]])
    for e in range(len(data.omega)):
        size, sigma = data.starts[e + 1] - data.starts[e], data.gram[e]
        halves, n = (2, batch // 2) if batch < size else (1, size)
        rows, along, lo = np.empty((2, 4, n)), np.empty(n), np.empty(2, np.int64)
        if gated.intercept >= 0:
            b[gated.intercept] = beta[p + e]
        if spec.whiten:
            for c in range(q):
                for d in range(c):
                    root[c, d] = opening[c] * opening[d] * sigma[penalised[c], penalised[d]]
                root[c, c] = sigma[penalised[c], penalised[c]]
            cholesky(root, DEPENDENT)
        for s in range(halves):
            part = size // halves  # the two batches come from different halves of the rows
            lo[s] = data.starts[e] + s * part + int(windows[e, s] * (part - n + 1))
            _score(data, spec, z, active, b, lo[s], n, g[s], rows[s])
            for c in range(q):
                u[s, c] = opening[c] * g[s, penalised[c]]
            if spec.whiten:
                forward(root, u[s])
                backward(root, u[s])
            for c in range(q):
                f = penalised[c]
                unit = math.sqrt(sigma[f, f]) if spec.whiten else 1.0
                pull[s, c] = unit * u[s, c] / opening[c]
                u[s, c] *= opening[c]
        for c in range(q):
            if gated.gate[penalised[c]] >= 0:
                product = pull[0, c] * pull[halves - 1, c]
                out[len(beta) + gated.gate[penalised[c]]] += data.omega[e] * spec.gamma * product
        for s in range(halves):
            along[:] = 0.0
            for c in range(q):
                x, weight = z[penalised[c], lo[s] :], u[halves - 1 - s, c]
                for i in range(n):
                    along[i] += weight * x[i]
            density = rows[s, 2]
            for c in range(m):
                f = active[c]
                if f < p:
                    x, total = z[f, lo[s] :], 0.0
                    for i in range(n):
                        total += along[i] * density[i] * x[i]
                    total = spec.loss_weight * g[s, f] + 2 * spec.gamma * total
                    total *= data.omega[e] / halves
                    out[p + e if f == gated.intercept else f] += a[f] * total
                    if gated.gate[f] >= 0:
                        out[len(beta) + gated.gate[f]] += beta[f] * total


@compiled
def anneal(
    data: Data,
    spec: Spec,
    gated: Gated,
    state: Floats,
    rates: Floats,
    first: int,
    temperatures: Floats,
    noise: Floats,
    windows: Floats,
    batch: int,
) -> None:
    """Take one Adam step per temperature, counting from step ``first``.

    state[0] holds the coefficients and then the gates' logits; state[1] and state[2] are
    Adam's moments. ``noise`` holds the logistic draws, (steps, gates).
    """
    n_gates = len(gated.l0_penalty)
    k = state.shape[1] - n_gates
    gates, gradient = np.empty(n_gates), np.empty(state.shape[1])
    for step in range(len(temperatures)):
        for t in range(n_gates):
            gates[t] = 1 / (1 + math.exp((noise[step, t] - state[0, k + t]) / temperatures[step]))
        gated_gradient(data, spec, gated, state[0, :k], gates, windows[step], batch, gradient)
        for t in range(n_gates):
            gradient[k + t] *= gates[t] * (1 - gates[t]) / temperatures[step]
        done = float(first + step + 1)
        mean_bias, square_bias = 1 - 0.9**done, 1 - 0.99**done
        for j in range(len(gradient)):
            state[1, j] += 0.1 * (gradient[j] - state[1, j])
            state[2, j] += 0.01 * (gradient[j] ** 2 - state[2, j])
            size = math.sqrt(state[2, j] / square_bias) + 1e-12
            state[0, j] -= rates[j] * state[1, j] / mean_bias / size
        for j in range(k, len(gradient)):
            state[0, j] = min(max(state[0, j], -_LOGIT_LIMIT), _LOGIT_LIMIT)
