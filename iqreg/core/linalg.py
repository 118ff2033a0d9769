"""Small Cholesky routines that step over dependent columns.

LAPACK costs more to call than these matrices cost to factor, and it refuses the
singular ones that arise when a column is constant within an environment.
"""

import math

import numpy as np

from iqreg._typing import Floats
from iqreg.core import uncompiled
from iqreg.core.data import DEPENDENT
from iqreg.core.jit import compiled_later, compiled_or


@compiled_later
def cholesky(a: Floats, tolerance: float) -> bool:
    """Factor the lower triangle in place; return whether it is positive semi-definite.

    The diagonal ends up holding reciprocals, and 0 for a dependent column, so that the
    solves below apply a generalised inverse.
    """
    semidefinite = True
    for i in range(len(a)):
        pivot = a[i, i]
        for j in range(i):
            total = a[i, j]
            for c in range(j):
                total -= a[i, c] * a[j, c]
            a[i, j] = total * a[j, j]
            pivot -= a[i, j] * a[i, j]
        floor = tolerance * abs(a[i, i])
        semidefinite &= pivot >= -floor
        a[i, i] = 1 / math.sqrt(pivot) if pivot > floor else 0.0
    return semidefinite


@compiled_later
def forward(factor: Floats, v: Floats) -> None:
    """Overwrite v with L^-1 v."""
    for i in range(len(factor)):
        total = v[i]
        for j in range(i):
            total -= factor[i, j] * v[j]
        v[i] = total * factor[i, i]


@compiled_later
def backward(factor: Floats, v: Floats) -> None:
    """Overwrite v with L'^-1 v."""
    for i in range(len(factor) - 1, -1, -1):
        value = v[i] * factor[i, i]
        v[i] = value
        for j in range(i):
            v[j] -= factor[i, j] * value


@compiled_later
def solve_arrow(matrix: Floats, tolerance: float, v: Floats) -> bool:
    """Overwrite v with the solution of a symmetric system; return whether it is semi-definite.

    ``matrix`` is (unknowns, k). If it is square, it holds the upper triangle. Otherwise its
    first rows belong to the environments' intercepts, which touch only the slopes: each holds
    its diagonal entry and then its entries for the k - 1 slopes. Eliminating the intercepts
    keeps the cost linear in their number.
    """
    n, k = matrix.shape
    first = 1 if n > k else 0
    lead, m = n - k + first, k - first
    root, slopes, semidefinite = np.empty((m, m)), v[lead:], True
    for a in range(m):
        for b in range(a + 1):
            root[a, b] = matrix[lead + b, first + a]
    for e in range(lead):
        semidefinite &= matrix[e, 0] > 0
        inverse = 1 / matrix[e, 0] if matrix[e, 0] > 0 else 0.0
        v[e] *= inverse
        for a in range(m):
            slopes[a] -= matrix[e, 1 + a] * v[e]
            for b in range(a + 1):
                root[a, b] -= matrix[e, 1 + a] * matrix[e, 1 + b] * inverse
    semidefinite &= cholesky(root, tolerance)
    forward(root, slopes)
    backward(root, slopes)
    for e in range(lead):
        for a in range(m if matrix[e, 0] > 0 else 0):
            v[e] -= matrix[e, 1 + a] * slopes[a] / matrix[e, 0]
    return semidefinite


@compiled_or(uncompiled.invert_roots)
def _invert_roots(matrices: Floats, out: Floats) -> None:
    for e in range(len(matrices)):
        cholesky(matrices[e], DEPENDENT)
        for a in range(matrices.shape[1]):
            out[e, a, a] = 1.0
            forward(matrices[e], out[e, a])


def inverse_roots(matrices: Floats) -> Floats:
    """L^-1 for each matrix's Cholesky factor L, with a zero row for each dependent column."""
    transposed = np.zeros(matrices.shape)
    _invert_roots(np.array(matrices, order="C"), transposed)
    return np.ascontiguousarray(transposed.transpose(0, 2, 1))
