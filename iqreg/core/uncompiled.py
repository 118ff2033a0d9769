"""The core's loops over rows in NumPy, which serve until those are compiled.

Each function has the arguments and the contract of the compiled one of its name, and counts
its operations roughly, which decides when that one is compiled.
"""

import math
import weakref
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, ndtr

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.data import DEPENDENT, TO_BOUNDARY, Data, Spec, block, feature_values, pieces
from iqreg.core.jit import count_work

_ENTRIES = 2**18  # of the matrices that are factored at once
_COPIED = 2**22  # entries of a design
_SORTS_IN_SIMD = np.lib.NumpyVersion(np.__version__) >= "2.0.0"  # a partition does only at one rank
_SHORT = 400  # rows per environment, under which a loop over environments costs more than a copy


_copies: dict[tuple[int, int], Floats] = {}


def _regressors(data: Data) -> Floats | None:
    """All of them, formed once for the latest designs, unless that would take much memory."""
    if data.n_columns * len(data.y) > _COPIED:
        return None
    if (z := _copies.get(key := (id(data.x), id(data.centre)))) is None:
        for old in list(_copies)[:-1]:
            _copies.pop(old, None)
        z = _copies[key] = feature_values(data, np.arange(data.n_columns), slice(None))
        for owner in (data.x, data.centre):  # an id may be used again once its array is gone
            weakref.finalize(owner, _copies.pop, key, None)
    return z


def _blocks(
    data: Data, features: Ints, lo: int = 0, hi: int | None = None
) -> Iterator[tuple[int, slice, Floats]]:
    """Yield (environment, rows, feature values) for rows lo:hi."""
    ends = np.clip(data.starts, lo, hi).tolist()
    whole = _regressors(data) if features.max(initial=0) < data.n_columns else None
    count_work(20_000 * len(ends) + (ends[-1] - ends[0]) * len(features) * (2 + len(features) / 20))
    for e, (start, end) in enumerate(pairwise(ends)):
        for rows in pieces(start, end):
            yield (
                e,
                rows,
                block(data, features, e, rows) if whole is None else whole[features, rows],
            )


def add_moments(data: Data, features: Ints, w: Floats, lo: int, hi: int, out: Floats) -> None:
    m = len(features)
    for e, rows, z in _blocks(data, features, lo, hi):
        out[e, :m, :m] += z * w[rows] @ z.T


def first_moments(data: Data, features: Ints, v: Floats) -> Floats:
    out = np.zeros((len(data.omega), len(features)))
    if features.max(initial=0) < data.n_columns and (whole := _regressors(data)) is not None:
        count_work(len(features) * (len(v) + 2000))
        if len(v) < _SHORT * len(out):
            return np.add.reduceat(whole[features] * v, data.starts[:-1], axis=1).T
        if 4 * len(features) > len(whole):  # cheaper than picking the features first
            blocks = pairwise(data.starts.tolist())
            return np.array([whole[:, lo:hi] @ v[lo:hi] for lo, hi in blocks])[:, features]
    for e, rows, z in _blocks(data, features):
        out[e] += z @ v[rows]
    return out


def cell_sums(data: Data, features: Ints, v: Floats, cell: Ints, n_cells: int) -> Floats:
    out = np.zeros((n_cells, len(features)))
    for _, rows, z in _blocks(data, features):
        np.add.at(out, cell[rows], (z * v[rows]).T)
    return out


def subtract_fit(data: Data, beta: Floats, r: Floats) -> None:
    """Unlike BLAS, this rounds equal rows equally, so that they still tie."""
    used, whole = np.flatnonzero(beta[: data.n_columns]), _regressors(data)
    count_work((len(used) + 1) * (len(r) + 2000))
    if (intercepts := beta[data.n_columns :]).any():
        r -= np.repeat(intercepts, np.diff(data.starts))
    for j in used.tolist():
        r -= beta[j] * (
            feature_values(data, np.array([j]), slice(None))[0] if whole is None else whole[j]
        )


def leverages(data: Data, features: Ints, roots: Floats) -> Floats:
    out, roots = np.empty(len(data.y)), np.tril(roots)
    for e, rows, z in _blocks(data, features):
        z = roots[min(e, len(roots) - 1)] @ z
        out[rows] = np.einsum("ai,ai->i", z, z)
    return out


def line_minimum(data: Data, features: Ints, r: Floats, tau: float, e: int, step: Floats) -> float:
    lo, hi = data.starts[e : e + 2]
    u = np.concatenate([step @ z for _, _, z in _blocks(data, features, lo, hi)])
    count_work(100_000 + 50 * len(u))
    pull = data.w[lo:hi] * u
    size, low, high, own = np.sqrt(pull @ u), -35.0, 35.0, r[lo:hi]
    least = tau * pull.sum() - 1e-12 * size
    for _ in range(16):
        middle = 0.5 * (low + high)
        descends = pull @ (own < math.exp(middle) / size * u) < least
        low, high = (middle, high) if descends else (low, middle)
    return math.exp(low + high)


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


def _plain_inverse_root(a: Floats, tolerance: float) -> Floats | None:
    """By LAPACK, which is quicker for a few matrices; None if a column is dependent."""
    root, failed = lapack.dpotrf(a, lower=1)
    if failed or not (root.diagonal() ** 2 > tolerance * a.diagonal()).all():
        return None
    return np.asarray(lapack.dtrtri(root, lower=1)[0])


def invert_roots(matrices: Floats, out: Floats) -> None:
    if 0 < len(matrices) <= matrices.shape[1]:
        count_work(len(matrices) * 10_000 + matrices.size * matrices.shape[1] / 10)
        plain = [
            root.T for a in matrices if (root := _plain_inverse_root(a, DEPENDENT)) is not None
        ]
        if len(plain) == len(matrices):
            out[:] = plain
            return
    _invert_any_roots(matrices, out, DEPENDENT)


def _invert_any_roots(matrices: Floats, out: Floats, tolerance: float) -> None:
    factor, k = matrices.transpose(1, 2, 0), matrices.shape[1]
    inverse, roots = _factor(factor, k, tolerance), out.transpose(2, 1, 0)
    roots[np.arange(k), np.arange(k)] = 1.0
    for i in range(k):
        roots[i] *= inverse[i]
        roots[i + 1 :] -= factor[i + 1 :, i, None] * roots[i]


def _sums_over_environments(left: Floats, ranks: Floats, weights: Floats) -> Floats:
    roots = np.sqrt(np.maximum(left, 0.0)) @ weights[0]
    return np.column_stack([left[:, 0], left @ weights[0], ranks @ weights[1], roots])


def _of_all_subsets(moments: Floats, weights: Floats) -> Floats:
    """By bit mask. Each set takes one step of elimination from that without its last column."""
    a, ranks = moments[None], np.zeros((1, moments.shape[2]))
    count_work(20_000 * len(moments) + (15 * a.shape[3] << len(moments)))
    for i in range(len(moments) - 1):
        pivot, column, a = a[:, 0, 0], a[:, 1:, 0], a[:, 1:, 1:]
        free = pivot > DEPENDENT * np.abs(moments[i, i])
        slopes = column * np.where(free, 1 / pivot, 0.0)[:, None]
        a = np.concatenate([a, a - slopes[:, :, None] * column[:, None]])
        ranks = np.concatenate([ranks, ranks + free])
    return _sums_over_environments(a[:, 0, 0], ranks, weights)


def residual_squares(moments: Floats, weights: Floats, masks: Bools) -> Floats:
    p, n = len(moments) - 1, moments.shape[2]
    if n << p <= min(4 * _ENTRIES, 16 * n * len(masks)):
        return _of_all_subsets(moments, weights)[masks @ (1 << np.arange(p))]
    out, sizes = np.zeros((len(masks), 4)), masks.sum(axis=1)
    for k in np.unique(sizes).tolist():
        alike, step = np.flatnonzero(sizes == k), _ENTRIES // ((k + 1) ** 2 * n) + 1
        for sets in (alike[i : i + step] for i in range(0, len(alike), step)):
            own = np.vstack([np.nonzero(masks[sets])[1].reshape(len(sets), k).T, 0 * sets + p])
            a = moments[own[:, None], own].reshape(k + 1, k + 1, -1)
            ranks = np.count_nonzero(_factor(a, k, DEPENDENT), axis=0).reshape(-1, n)
            out[sets] = _sums_over_environments(a[k, k].reshape(-1, n), ranks, weights)
    return out


def partition(table: Floats, ranks: Ints) -> None:
    count_work(10 * table.size)
    if len(ranks) > 1 and _SORTS_IN_SIMD:
        table.sort()
    else:
        table.partition(ranks)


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
    count_work(100_000 + len(w) * (40 + 3 * len(z)))
    (a, s, u, v), edges, sizes = state[:4], starts[:-1], starts[1:] - starts[:-1]
    us, va, shared = u / s, v / a, len(sizes) <= 1
    inverse = 1 / (us + va + state[10] if quadratic else us + va)
    d, gap = w * inverse, w @ (u * s + v * a)
    mass = np.add.reduceat(d, edges)
    centres = (z @ d)[:, None] / mass if shared else np.add.reduceat(z * d, edges, axis=1) / mass
    z = z - (centres if shared else np.repeat(centres, sizes, axis=1)) if len(sizes) else z
    gram, infeasibility = z * d @ z.T, w * (a - (1 - tau))
    if not len(z) or (root := _plain_inverse_root(gram, 1e-15)) is None:
        _invert_any_roots(gram[None], (root := np.zeros(gram.shape)).T[None], 1e-15)
    du, dv = -u, -v
    for corrector in (False, True):
        da = dv - du
        right = d * da + infeasibility
        slopes, intercepts = root @ (z @ right) @ root, np.add.reduceat(right, edges) / mass
        da -= slopes @ z
        da -= intercepts.sum() if shared else np.repeat(intercepts, sizes)
        da *= inverse
        du += us * da
        dv -= va * da
        primal = TO_BOUNDARY / max(-(du / u).min(), -(dv / v).min(), 1.0)
        dual = TO_BOUNDARY / max(-(da / a).min(), (da / s).max(), 1.0)
        if quadratic:
            primal = dual = min(primal, dual)
        step = dual * da
        if not corrector:
            affine_gap = (u + primal * du) * (s - step) + (v + primal * dv) * (a + step)
            mu = 0.5 * gap * (w @ affine_gap / gap) ** 3
            du, dv = (mu + du * da) / s - u, (mu - dv * da) / a - v
    a += step
    s -= step
    u += primal * du
    v += primal * dv
    theta += primal * np.concatenate([slopes, intercepts - slopes @ centres])
    return float(w @ (u * s + v * a)), float(tau * (w @ u) + (1 - tau) * (w @ v))
