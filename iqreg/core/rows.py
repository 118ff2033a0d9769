"""Plain passes over the rows of the design: sums, moments, fitted values and leverages."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core import uncompiled
from iqreg.core.data import Data
from iqreg.core.jit import compiled_or
from iqreg.core.linalg import inverse_roots
from iqreg.core.passes import BLOCK, add_gram, load

_STRETCH = 64 * BLOCK  # rows of one column that are read in a run, which memory serves faster
_CALL_COST = 2e9  # multiply-adds per compiled call; Ctrl-C gets through between calls
_LEVERAGE = 2.0  # rows beyond this many times the average leverage are weighted down
_HEAVY = 0.1  # ... if that takes away more than this share of the leverage


@compiled_or(uncompiled.add_moments)
def _add_moments(data: Data, features: Ints, w: Floats, lo: int, hi: int, out: Floats) -> None:
    m = len(features)
    z = np.zeros((m + 2, BLOCK))
    for e in range(len(data.omega)):
        end = min(data.starts[e + 1], hi)
        for start in range(max(data.starts[e], lo), end, BLOCK):
            n = min(BLOCK, end - start)
            for a in range(m):
                load(data, e, features[a], start, n, z[a])
            add_gram(z, w[start:], n, m, m, out[e])


def second_moments(data: Data, features: Ints, w: Floats) -> Floats:
    """Each environment's sum of w z z'."""
    m = len(features)
    out, size = np.zeros((len(data.omega), m + 2, m + 2)), int(_CALL_COST / (m + 2) ** 2) + BLOCK
    for lo in range(0, len(w), size):
        _add_moments(data, features, w, lo, lo + size, out)
    lower = out[:, :m, :m]
    return np.where(np.tri(m, dtype=bool), lower, lower.transpose(0, 2, 1))


@compiled_or(uncompiled.first_moments)
def first_moments(data: Data, features: Ints, v: Floats) -> Floats:
    """Each environment's sum of v z."""
    out, z = np.zeros((len(data.omega), len(features))), np.empty(BLOCK)
    for e in range(len(data.omega)):
        for lo in range(data.starts[e], data.starts[e + 1], _STRETCH):
            hi = min(lo + _STRETCH, data.starts[e + 1])
            for a in range(len(features)):
                for start in range(lo, hi, BLOCK):
                    n, part, total = min(BLOCK, hi - start), v[start:], 0.0
                    load(data, e, features[a], start, n, z)
                    for i in range(n):
                        total += part[i] * z[i]
                    out[e, a] += total
    return out


@compiled_or(uncompiled.cell_sums)
def cell_sums(data: Data, features: Ints, v: Floats, cell: Ints, n_cells: int) -> Floats:
    """Each cell's sum of v z, where ``cell`` numbers any groups of rows."""
    out, z = np.zeros((n_cells, len(features))), np.empty(BLOCK)
    for e in range(len(data.omega)):
        for start in range(data.starts[e], data.starts[e + 1], BLOCK):
            n = min(BLOCK, data.starts[e + 1] - start)
            for a in range(len(features)):
                load(data, e, features[a], start, n, z)
                for i in range(n):
                    out[cell[start + i], a] += v[start + i] * z[i]
    return out


@compiled_or(uncompiled.subtract_fit)
def subtract_fit(data: Data, beta: Floats, r: Floats) -> None:
    """Take the fit from r. BLAS would do, but its idle threads spin and starve the next sweep."""
    z = np.empty(BLOCK)
    for e in range(len(data.omega)):
        for lo in range(data.starts[e], data.starts[e + 1], _STRETCH):
            hi, part = min(lo + _STRETCH, data.starts[e + 1]), r[lo:]
            for i in range(hi - lo):
                part[i] -= beta[data.n_columns + e]
            for j in range(data.n_columns):
                b = beta[j]
                if b == 0:
                    continue
                for start in range(lo, hi, BLOCK):
                    n, part = min(BLOCK, hi - start), r[start:]
                    load(data, e, j, start, n, z)
                    for i in range(n):
                        part[i] -= b * z[i]


@compiled_or(uncompiled.leverages)
def leverages(data: Data, features: Ints, roots: Floats) -> Floats:
    """|R z|^2 of each row, for one lower-triangular R, or one per environment."""
    m = len(features)
    out, z, t = np.zeros(len(data.y)), np.empty((m, BLOCK)), np.empty(BLOCK)
    for e in range(len(data.omega)):
        root = roots[min(e, len(roots) - 1)]
        for start in range(data.starts[e], data.starts[e + 1], BLOCK):
            n, part = min(BLOCK, data.starts[e + 1] - start), out[start:]
            for a in range(m):
                load(data, e, features[a], start, n, z[a])
                t[:n] = 0.0
                for b in range(a + 1):
                    entry, column = root[a, b], z[b]
                    for i in range(n):
                        t[i] += entry * column[i]
                for i in range(n):
                    part[i] += t[i] * t[i]
    return out


def huber_weights(
    data: Data, columns: Ints, leverage: Floats, mask: Floats | None = None
) -> Floats | None:
    """Weights under 1 for rows of extreme leverage, or None if no environment needs any.

    A few such rows would dominate the second moments and hide all the others. The weights
    depend on the columns alone, so the moments stay valid, and they are those of Huber's
    scatter estimate, so no recoding of the columns changes them. The scatter is each
    environment's, of the entries in ``mask``; without a mask it is pooled.
    """
    if leverage.max() <= (limit := _LEVERAGE * (len(columns) + 2)):
        return None
    excess = np.add.reduceat(data.w * np.maximum(leverage / limit - 1, 0), data.starts[:-1])
    if not (heavy := excess * _LEVERAGE >= _HEAVY).any():
        return None
    for _ in range(7):
        scatter = second_moments(data, columns, data.w / np.maximum(leverage / limit, 1))
        scatter = np.tensordot(data.omega, scatter, 1)[None] if mask is None else mask * scatter
        leverage = leverages(data, columns, inverse_roots(scatter))
    weights = np.maximum(leverage / limit, 1) ** -0.5
    return np.where(np.repeat(heavy, np.diff(data.starts)), weights, 1.0)


@compiled_or(uncompiled.line_minimum)
def line_minimum(data: Data, features: Ints, r: Floats, tau: float, e: int, step: Floats) -> float:
    """The mean square change in environment e's fit, at the least check loss along ``step``."""
    lo, n = data.starts[e], data.starts[e + 1] - data.starts[e]
    u, z, w, own = np.zeros(n), np.empty(n), data.w[lo:], r[lo:]
    for a in range(len(features)):
        load(data, e, features[a], lo, n, z)
        for i in range(n):
            u[i] += step[a] * z[i]
    square = 0.0
    for i in range(n):
        square += w[i] * u[i] * u[i]
    low, high = -35.0, 35.0  # bisect on the logarithm of the change
    for _ in range(16):
        middle = 0.5 * (low + high)
        t, descent = np.exp(middle) / np.sqrt(square), 0.0
        for i in range(n):
            descent += w[i] * u[i] * (tau - 1 if own[i] < t * u[i] else tau)
        low, high = (middle, high) if descent > 1e-12 * np.sqrt(square) else (low, middle)
    return float(np.exp(low + high))
