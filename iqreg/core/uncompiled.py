"""The core's loops over rows in NumPy, which serve until those are compiled.

Each function has the arguments and the contract of the compiled one of its name, and counts
its operations roughly, which decides when that one is compiled.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, ndtr

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.data import DEPENDENT, TO_BOUNDARY, Data, Spec, block, pieces
from iqreg.core.jit import count_work

_ENTRIES = 2**18  # of the matrices that are factored at once


def _blocks(
    data: Data, features: Ints, lo: int = 0, hi: int | None = None
) -> Iterator[tuple[int, slice, Floats]]:
    """Yield (environment, rows, feature values) for rows lo:hi."""
    ends = np.clip(data.starts, lo, hi)
    for e in np.flatnonzero(np.diff(ends)).tolist():
        for rows in pieces(ends[e], ends[e + 1]):
            z = block(data, features, e, rows)
            count_work(20_000 + z.size * (3 + len(z) / 20))
            yield e, rows, z


def add_moments(data: Data, features: Ints, w: Floats, lo: int, hi: int, out: Floats) -> None:
    m = len(features)
    for e, rows, z in _blocks(data, features, lo, hi):
        out[e, :m, :m] += z * w[rows] @ z.T


def first_moments(data: Data, features: Ints, v: Floats) -> Floats:
    out = np.zeros((len(data.omega), len(features)))
    for e, rows, z in _blocks(data, features):
        out[e] += z @ v[rows]
    return out


def cell_sums(data: Data, features: Ints, v: Floats, cell: Ints, n_cells: int) -> Floats:
    out = np.zeros((n_cells, len(features)))
    for _, rows, z in _blocks(data, features):
        np.add.at(out, cell[rows], (z * v[rows]).T)
    return out


def subtract_fit(data: Data, beta: Floats, r: Floats) -> None:
    used = np.flatnonzero(beta[: data.n_columns])
    for e, rows, z in _blocks(data, used):
        # Unlike BLAS, this rounds equal rows equally, so that they still tie.
        r[rows] -= beta[data.n_columns + e] + np.sum(beta[used, None] * z, axis=0)


def leverages(data: Data, features: Ints, roots: Floats) -> Floats:
    out = np.empty(len(data.y))
    for e, rows, z in _blocks(data, features):
        out[rows] = np.sum((np.tril(roots[min(e, len(roots) - 1)]) @ z) ** 2, axis=0)
    return out


def line_minimum(data: Data, features: Ints, r: Floats, tau: float, e: int, step: Floats) -> float:
    lo, hi = data.starts[e : e + 2]
    u = np.concatenate([step @ z for _, _, z in _blocks(data, features, lo, hi)])
    count_work(100_000 + 50 * len(u))
    pull = data.w[lo:hi] * u
    size, low, high = np.sqrt(pull @ u), -35.0, 35.0
    for _ in range(16):
        middle = 0.5 * (low + high)
        descent = pull @ (tau - (r[lo:hi] < np.exp(middle) / size * u))
        low, high = (middle, high) if descent > 1e-12 * size else (low, middle)
    return float(np.exp(low + high))


def _kernel(kernel: int, a: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """G, the upper tail, K and K' at a >= 0."""
    if kernel == 0:
        k, t = np.exp(-0.5 * np.minimum(a, 30) ** 2) / np.sqrt(2 * np.pi), ndtr(-a)
        return k - a * t, t, k, -a * k
    if kernel == 1:
        t = expit(-a)
        return -np.log1p(-t), t, t * (1 - t), t * (1 - t) * (2 * t - 1)
    d = np.maximum(1 - a, 0.0)
    if kernel == 2:
        return 0.25 * d * d, 0.5 * d, np.where(d > 0, 0.5, 0.0), 0 * d
    if kernel == 3:
        return d**3 * (4 - d) / 16, d * d * (3 - d) / 4, 0.75 * d * (2 - d), 1.5 * (d - 1) * (d > 0)
    k = 0.5 * np.exp(-a)
    return k, k, k, -k


def smooth(kernel: int, r: Floats, n: int, tau: float, h: float, out: Floats) -> None:
    count_work(30_000 + 40 * n)
    excess, tail, density, slope = _kernel(kernel, np.abs(r[:n]) / h)
    sign = np.where(r[:n] > 0, 1.0, -1.0)
    check_slope = tau - 0.5 + 0.5 * sign
    out[0, :n], out[1, :n] = r[:n] * check_slope + h * excess, sign * tail - check_slope
    out[2, :n], out[3, :n] = density / h, -sign * slope / h**2


def accumulate(
    data: Data,
    spec: Spec,
    features: Ints,
    k: int,
    theta: Floats,
    dual: Floats,
    e: int,
    lo: int,
    hi: int,
    out: Floats,
) -> None:
    m, out[:] = len(features), 0.0
    own = np.r_[theta[e], theta[len(data.omega) :]] if data.env_intercepts else theta
    for rows in pieces(lo, hi):
        z, w = block(data, features, e, rows), data.w[rows]
        count_work(30_000 + z.size * (5 + m / 10))
        loss, score, density, slope = parts = np.empty((4, len(w)))
        smooth(spec.kernel, data.y[rows] - own @ z[:k], len(w), spec.tau, spec.h, parts)
        out[2, 1, 0] += w @ loss
        out[2, 0, :m] += z @ (w * score)
        out[0, :m, :k] += z * (w * density) @ z[:k].T
        if dual[e].any():
            out[1, :k, :k] += z[:k] * (w * slope * (dual[e] @ z)) @ z[:k].T


def _factor(a: Floats, k: int, tolerance: float) -> Floats:
    """Cholesky's first k steps, in place, on (rows, rows, matrices) lower triangles.

    Returns the reciprocals of the diagonal, with 0 for a dependent column.
    """
    count_work(k * (10_000 + a.size))
    floors, inverse = tolerance * np.abs(a.diagonal().T), np.zeros((k, *a.shape[2:]))
    for i in range(k):
        inverse[i] = np.where(a[i, i] > floors[i], a[i, i] ** -0.5, 0.0)
        column = a[i + 1 :, i] = a[i + 1 :, i] * inverse[i]
        a[i + 1 :, i + 1 :] -= column[:, None] * column
    return inverse


def invert_roots(matrices: Floats, out: Floats) -> None:
    factor, k = matrices.transpose(1, 2, 0), matrices.shape[1]
    inverse, roots = _factor(factor, k, DEPENDENT), out.transpose(2, 1, 0)
    roots[np.arange(k), np.arange(k)] = 1.0
    for i in range(k):
        roots[i] *= inverse[i]
        roots[i + 1 :] -= factor[i + 1 :, i, None] * roots[i]


def residual_squares(moments: Floats, weights: Floats, masks: Bools) -> Floats:
    p, n = len(moments) - 1, moments.shape[2]
    out, sizes = np.zeros((len(masks), 4)), masks.sum(axis=1)
    for k in np.unique(sizes).tolist():
        alike, step = np.flatnonzero(sizes == k), _ENTRIES // ((k + 1) ** 2 * n) + 1
        for sets in (alike[i : i + step] for i in range(0, len(alike), step)):
            own = np.vstack([np.nonzero(masks[sets])[1].reshape(len(sets), k).T, 0 * sets + p])
            a = moments[own[:, None], own].reshape(k + 1, k + 1, -1)
            ranks = np.count_nonzero(_factor(a, k, DEPENDENT), axis=0).reshape(-1, n)
            left = a[k, k].reshape(-1, n)
            roots = np.sqrt(np.maximum(left, 0.0)) @ weights[0]
            out[sets] = np.column_stack([left[:, 0], left @ weights[0], ranks @ weights[1], roots])
    return out


def partition(table: Floats, ranks: Ints) -> None:
    count_work(10 * table.size)
    table.partition(ranks)


def _solve(gram: Floats, right: Floats, inverse: Floats) -> Floats:
    """With the factor that `_factor` has left in ``gram``."""
    step, free = np.zeros(len(right)), np.flatnonzero(inverse)
    if len(free):
        root = gram[free[:, None], free]
        np.fill_diagonal(root, 1 / inverse[free])
        half = solve_triangular(root, right[free], lower=True, check_finite=False)
        step[free] = solve_triangular(root, half, trans="T", lower=True, check_finite=False)
    return step


def advance(
    z: Floats,
    w: Floats,
    starts: Ints,
    tau: float,
    state: Floats,
    centred: Floats,
    theta: Floats,
    quadratic: bool,
) -> tuple[float, float]:
    count_work(200_000 + len(w) * (60 + 5 * len(z)))
    (a, s, u, v), width, sizes = state[:4], state[10], np.diff(starts)
    d, gap = w * a * s / (u * a + (v + width * a) * s), w @ (u * s + v * a)
    mass = np.add.reduceat(d, starts[:-1])
    centres = np.add.reduceat(z * d, starts[:-1], axis=1) / mass
    z = z - np.repeat(centres, sizes, axis=1) if len(sizes) else z
    gram = z * d @ z.T
    inverse, du, dv = _factor(gram[..., None], len(z), 1e-15)[:, 0], -u, -v
    for corrector in (False, True):
        right = d * (dv - du) + w * (a - 1 + tau)
        slopes = _solve(gram, z @ right, inverse)
        intercepts = np.add.reduceat(right, starts[:-1]) / mass
        da = d * (dv - du - slopes @ z - (np.repeat(intercepts, sizes) if len(sizes) else 0)) / w
        du, dv = du + u * da / s, dv - v * da / a
        primal = TO_BOUNDARY / np.max(np.maximum(-du / u, -dv / v), initial=1.0)
        dual = TO_BOUNDARY / np.max(np.maximum(-da / a, da / s), initial=1.0)
        if quadratic:
            primal = dual = min(primal, dual)
        if not corrector:
            affine_gap = (u + primal * du) * (s - dual * da) + (v + primal * dv) * (a + dual * da)
            mu = 0.5 * gap * (w @ affine_gap / gap) ** 3
            du, dv = (mu + du * da) / s - u, (mu - dv * da) / a - v
    state[:4] += dual * da, -dual * da, primal * du, primal * dv
    theta += primal * np.concatenate([slopes, intercepts - slopes @ centres])
    return float(w @ (u * s + v * a)), float(w @ (tau * u + (1 - tau) * v))
