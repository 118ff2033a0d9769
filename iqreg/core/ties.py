"""The analytic centre of non-unique solutions, which no order of rows, units or coding moves.

The interior-point method ends inside the set of best fits, at a point that depends on its
start and on rounding. It does tell which rows every best fit passes through. So the answer is
moved to the analytic centre of that set, the one best fit that maximises

    sum w log |r|    over the other rows.

If more rows lie on the fit than it has coefficients, their scores a - 1 + tau tie as well.
They are moved to the valid scores that maximise sum w log a (1 - a). Both criteria are
strictly concave, and a change of units or coding only adds a constant to them.
"""

from collections.abc import Callable

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.interior import Solution
from iqreg.core.linalg import inverse_roots
from iqreg.core.regressors import Regressors

_FLAT = 1e-9  # a direction moves no row if its singular value is under this share of the largest
_MOST_STEPS = 100

# Given each row's t: the first and second derivatives of its convex cost.
Derivatives = Callable[[Floats], tuple[Floats, Floats]]


def _block_means(z: Floats, w: Floats, block: Ints, n_blocks: int) -> Floats:
    """The weighted (columns, blocks) means, with 0 for a block that has no rows."""
    sums = np.array([np.bincount(block, w * column, n_blocks) for column in z])
    return sums.reshape(len(z), n_blocks) / (np.bincount(block, w, n_blocks) + 1e-300)


def _minimise(
    z: Floats, w: Floats, block: Ints, free: Floats, derivatives: Derivatives
) -> tuple[Floats, Floats, Floats]:
    """Minimise sum w cost(t) over t = theta'z + intercept; ``free`` marks the blocks with one.

    The costs are logarithmic barriers, so a step is safe if it is short in the rows' own
    curvatures. Returns theta, the intercepts and t.
    """
    theta, intercepts, t = np.zeros(len(z)), np.zeros(len(free)), np.zeros(len(w))
    for _ in range(_MOST_STEPS):
        slope, curvature = derivatives(t)
        d = w * curvature
        means = _block_means(np.vstack([z, slope / curvature]), d, block, len(free)) * free
        centred = z - means[:-1, block]
        root = inverse_roots(np.einsum("ai,bi->ab", centred * d, centred)[None])[0]
        step = -root.T @ (root @ np.einsum("ai,i", centred, w * slope))
        shifts = -means[-1] - step @ means[:-1]
        change = np.einsum("a,ai", step, z) + shifts[block]
        longest = float(np.sqrt(np.max(change**2 * curvature)))
        share = min(1.0, 0.6 / (longest + 1e-300))
        theta, intercepts, t = theta + share * step, intercepts + share * shifts, t + share * change
        if longest < 1e-5:
            break
    return theta, intercepts, t


def _central_scores(z: Floats, w: Floats, block: Ints, free: Floats, a: Floats) -> Floats:
    """The most central a with the same sums of w a z, by way of their multipliers t."""

    def solution(t: Floats) -> Floats:  # of 1 / a - 1 / (1 - a) = t
        small = 2 / (2 + np.abs(t) + np.hypot(2, t))
        return np.where(t > 0, small, 1 - small)

    def derivatives(t: Floats) -> tuple[Floats, Floats]:
        small = solution(np.abs(t))
        return a - solution(t), 1 / (small**-2 + (1 - small) ** -2)

    return solution(_minimise(z, w, block, free, derivatives)[2])


def _barrier(residuals: Floats) -> Derivatives:
    def derivatives(t: Floats) -> tuple[Floats, Floats]:
        inverse = 1 / (residuals - t)
        return inverse, inverse**2

    return derivatives


def _row_space(z: Floats) -> tuple[Floats, Floats]:
    """Orthonormal bases of the directions that move some of the (k, rows) z, and that move none."""
    _, sizes, directions = np.linalg.svd(z.T, full_matrices=z.shape[1] < len(z))
    rank = int(np.sum(sizes > _FLAT * sizes.max(initial=1.0)))
    return directions[:rank], directions[rank:]


def centre(
    x: Regressors, tau: float, solution: Solution, residuals: Floats, scores_too: bool
) -> None:
    """Move a solution, whose residuals are exactly 0 on the rows it passes through, in place."""
    w, on, n_intercepts = x.weights, np.flatnonzero(residuals == 0), len(x.starts) - 1
    n_blocks = max(n_intercepts, 1)

    def block_of(rows: Ints) -> Ints:
        return np.minimum(np.searchsorted(x.starts, rows, "right") - 1, n_blocks - 1)

    z, block = x.take(on), block_of(on)
    unit = np.abs(z).max(axis=1, initial=1.0)[:, None]
    pinned, means = np.zeros(n_blocks), np.zeros((x.k, n_blocks))
    if n_intercepts:  # a row on the fit ties its block's intercept to the slopes
        pinned[block] = 1.0
        means = _block_means(z, w[on], block, n_blocks)
    z = (z - means[:, block]) / unit
    fixed, flat = _row_space(z)
    if scores_too and len(on) > len(fixed) + pinned.sum():
        a = np.clip(solution.scores[on] + 1 - tau, 0, 1)
        solution.scores[on] = _central_scores(fixed @ z, w[on], block, pinned, a) - 1 + tau
    if (not len(flat) and pinned.sum() == n_intercepts) or len(on) == len(w):
        return
    off, flat = np.flatnonzero(residuals), flat / unit.T
    moves = np.hstack([flat, -(flat @ means)[:, :n_intercepts]])
    fitted = [-x.subtract(0 * w, move[: x.k], move[x.k :])[off] for move in moves]
    z = np.reshape(fitted, (-1, len(off)))
    if len(flat):  # a dependent column moves no row but for rounding, and stays where it is
        _, sizes, turns = np.linalg.svd(z.T, full_matrices=False)
        turns = turns[sizes > _FLAT * np.sqrt(len(off))]
        z, moves = turns @ z, turns @ moves
    free = (n_intercepts > 0) - pinned
    theta, shifts, t = _minimise(z, w[off], block_of(off), free, _barrier(residuals[off]))
    solution.slopes[:] += theta @ moves[:, : x.k]
    solution.intercepts[:] += theta @ moves[:, x.k :] + shifts[:n_intercepts]
    residuals[off] -= t
