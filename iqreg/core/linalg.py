"""Small Cholesky routines that step over dependent columns.

LAPACK costs more to call than these matrices cost to factor, and it refuses the
singular ones that arise when a column is constant within an environment.
"""

import math

import numpy as np

from iqreg._typing import Floats
from iqreg.core.jit import compiled

DEPENDENT = 1e-10  # a pivot under this share of its diagonal marks a dependent column


@compiled
def cholesky(a: Floats, tolerance: float) -> bool:
    """Factor the lower triangle in place; return whether it is positive semi-definite.

    The diagonal ends up holding reciprocals, and 0 for a dependent column, so that the
    solves below apply a generalised inverse. Leading zeros of a row cost nothing, which
    keeps one intercept per environment cheap.
    """
    n = len(a)
    first = np.empty(n, np.int64)
    semidefinite = True
    for i in range(n):
        lead = 0
        while lead < i and a[i, lead] == 0:
            lead += 1
        first[i] = lead
        pivot = a[i, i]
        for j in range(lead, i):
            total = a[i, j]
            for c in range(np.uint64(max(lead, first[j])), np.uint64(j)):
                total -= a[i, c] * a[j, c]
            a[i, j] = total * a[j, j]
            pivot -= a[i, j] * a[i, j]
        floor = tolerance * abs(a[i, i])
        semidefinite &= pivot >= -floor
        a[i, i] = 1 / math.sqrt(pivot) if pivot > floor else 0.0
    return semidefinite


@compiled
def forward(factor: Floats, v: Floats) -> None:
    """Overwrite v with L^-1 v."""
    for i in range(len(factor)):
        total = v[i]
        for j in range(i):
            total -= factor[i, j] * v[j]
        v[i] = total * factor[i, i]


@compiled
def backward(factor: Floats, v: Floats) -> None:
    """Overwrite v with L'^-1 v."""
    for i in range(len(factor) - 1, -1, -1):
        value = v[i] * factor[i, i]
        v[i] = value
        for j in range(i):
            v[j] -= factor[i, j] * value


def inverse_root(matrix: Floats) -> Floats:
    """L^-1 for the Cholesky factor L, with a zero row for each dependent column."""
    root, transposed = np.array(matrix, order="C"), np.eye(len(matrix))
    cholesky(root, DEPENDENT)
    for row in transposed:
        forward(root, row)
    return transposed.T
