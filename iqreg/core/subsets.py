"""Least squares on many subsets of columns, from second moments alone."""

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core import uncompiled
from iqreg.core.data import DEPENDENT
from iqreg.core.jit import compiled_or


@compiled_or(uncompiled.residual_squares)
def residual_squares(moments: Floats, weights: Floats, masks: Bools) -> Floats:
    """Regress the last column on those in each mask, in each matrix of ``moments``.

    ``moments`` is (columns + 1, columns + 1, matrices), so that the innermost loops run over
    the matrices. Row 0 of ``weights`` adds up their residual mean squares, and row 1 their
    ranks. The result has the first matrix's residual mean square, then those two sums,
    and then the first sum again over the square roots.

    A mask reuses the rows of the Cholesky factors that it shares with the one before.
    """
    p, n = len(moments) - 1, moments.shape[2]
    most = 0
    for s in range(len(masks)):
        size = 0
        for j in range(p):
            size += masks[s, j]
        most = max(most, size)
    root, response = np.empty((most, most, n)), np.empty((most, n))
    left, rank = np.empty((most + 1, n)), np.zeros((most + 1, n))
    used, out, known = np.empty(most, np.int64), np.zeros((len(masks), 4)), 0
    for e in range(n):
        left[0, e] = moments[p, p, e]
    for s in range(len(masks)):
        i = 0
        for j in range(p):
            if not masks[s, j]:
                continue
            if i >= known or used[i] != j:
                used[i], known = j, i + 1
                for b in range(i + 1):
                    for e in range(n):
                        root[i, b, e] = moments[j, used[b], e]
                    for c in range(b):
                        for e in range(n):
                            root[i, b, e] -= root[i, c, e] * root[b, c, e]
                    for e in range(n if b < i else 0):
                        root[i, b, e] *= root[b, b, e]
                for e in range(n):
                    free = root[i, i, e] > DEPENDENT * moments[j, j, e]
                    root[i, i, e] = 1 / np.sqrt(root[i, i, e]) if free else 0.0
                    response[i, e], rank[i + 1, e] = moments[p, j, e], rank[i, e] + free
                for c in range(i):
                    for e in range(n):
                        response[i, e] -= root[i, c, e] * response[c, e]
                for e in range(n):
                    response[i, e] *= root[i, i, e]
                    left[i + 1, e] = left[i, e] - response[i, e] ** 2
            i += 1
        squares = ranks = roots = 0.0
        for e in range(n):
            squares += weights[0, e] * left[i, e]
            roots += weights[0, e] * np.sqrt(max(left[i, e], 0.0))
            ranks += weights[1, e] * rank[i, e]
        out[s, 0], out[s, 1], out[s, 2], out[s, 3] = left[i, 0], squares, ranks, roots
    return out
