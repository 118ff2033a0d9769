"""Exact quantile regression, with the preprocessing of Portnoy and Koenker (1997).

The linear programme is solved on a band of rows near a starting fit, with the others merged
into one row above it and one below. If no merged row ends on the wrong side, that solves the
whole problem; otherwise the band grows. Pooled fits and each site's own fits all come here.
"""

import math
from typing import Literal

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core import interior, ties
from iqreg.core.interior import Solution
from iqreg.core.quantiles import median_absolute, order_statistics
from iqreg.core.regressors import Regressors

# What moves to its analytic centre if it is not unique. That can cost more than a small solve.
Centre = Literal["nothing", "coefficients", "both"]  # the last is with the scores

_BAND = 4.0  # times sqrt(rows * columns): the rows within about four standard errors of the fit
_PER_BLOCK = 8  # further rows in the band, for each intercept


def _band_share(x: Regressors) -> float:
    return _BAND * math.sqrt((x.k + (len(x.starts) > 1) + 1) / len(x.weights))


def is_banded(x: Regressors) -> bool:
    """Whether there are enough rows for a band to pay, and so for a good start."""
    return _band_share(x) + _PER_BLOCK * (len(x.starts) - 1) / len(x.weights) < 0.4


def outside(residuals: Floats, widths: Floats) -> Floats:
    """The residual of an interval's nearer end, or 0 if the fit passes through the interval."""
    return np.sign(residuals) * np.maximum(np.abs(residuals) - widths / 2, 0)


def _nearest(size: Floats, starts: Ints, share: float, widths: Floats | None) -> Bools:
    """In each block, that share of the rows with the least ``size``, and any that tie.

    Rows whose interval reaches the fit, or nearly, come on top.
    """
    near = np.empty(len(size), bool)
    size = size if widths is None else np.maximum(size - 0.75 * widths, 0)
    for lo, hi in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        within = 0 if widths is None else hi - lo - np.count_nonzero(size[lo:hi])
        rank = min(int(share * (hi - lo)) + _PER_BLOCK + within, hi - lo - 1)
        near[lo:hi] = size[lo:hi] <= order_statistics(size[lo:hi], rank) * (1 + 1e-6)
    return near


def _solve_band(
    x: Regressors, r: Floats, tau: float, widths: Floats | None, near: Bools, starts: Ints
) -> Solution:
    """With the rows that are not ``near`` merged, in each block, by their side of the fit."""
    rows = np.flatnonzero(near)
    parts = [np.vstack([x.take(rows), r[rows], x.weights[rows]])]
    blocks = [np.searchsorted(starts, rows, "right") - 1]
    for side in (r > 0, r <= 0):
        w = x.weights * (side & ~near)
        sums = np.vstack([x.sums(w), *(np.add.reduceat(v, starts[:-1]) for v in (w * r, w))])
        blocks.append(np.flatnonzero(sums[-1] > 0))
        parts.append(sums := sums[:, blocks[-1]])
        sums[:-1] /= sums[-1]
    block = np.concatenate(blocks)
    order = np.argsort(block, kind="stable")
    table, unmerged = np.hstack(parts).take(order, axis=1), np.flatnonzero(order < len(rows))
    edges = np.searchsorted(block[order], np.arange(len(x.starts)))
    if widths is not None:
        widths = np.bincount(unmerged, widths[rows], len(order)).astype(float)
    scale = median_absolute(r[rows])
    solution = interior.solve(table[:-2], table[-2], table[-1], edges, tau, scale, widths)
    scores = np.where(r > 0, tau, tau - 1)
    scores[rows] = solution.scores[unmerged]
    return solution._replace(scores=scores)


def solve(
    x: Regressors, r: Floats, tau: float, centre: Centre, widths: Floats | None = None
) -> tuple[Solution, Floats]:
    """Regress the residuals r of a starting fit on x. Returns the change, and the new residuals.

    These are exactly 0 on the rows that the fit passes through. With ``widths``, the check loss
    is averaged over an interval around each r, and the new residuals are those of `outside`.
    """
    starts = x.starts if len(x.starts) > 1 else np.array([0, len(r)])
    share, scale = _band_share(x), median_absolute(r)
    near = _nearest(np.abs(r), starts, share, widths) if is_banded(x) else np.ones(len(r), bool)
    while True:
        if whole := bool(near.all()):
            solution = interior.solve(
                x.take(np.arange(len(r))), r, x.weights, x.starts, tau, scale, widths
            )
        else:
            solution = _solve_band(x, r, tau, widths, near, starts)
        new = x.subtract(r, solution.slopes, solution.intercepts)
        new = new if widths is None else outside(new, widths)
        size = np.abs(new)
        on_fit = size < 1e-8 * min(scale, float(np.einsum("i,i", x.weights, size))) + 1e-13
        if whole:
            break
        wrong, n_near = (((new > 0) != (r > 0)) | on_fit) & ~near, np.count_nonzero(near)
        if solution.converged and not wrong.any():
            break
        if wrong.sum() > 0.1 * n_near or not solution.converged:
            share *= 2
            near |= _nearest(np.abs(r), starts, share, widths) | _nearest(size, starts, share, None)
        if wrong.sum() < 2 * n_near:  # more than that come from an answer far astray
            near |= wrong
    new[on_fit] = 0.0
    if solution.converged and centre != "nothing":
        ties.centre(x, tau, solution, new, scores_too=centre == "both" and widths is None)
    return solution, new
