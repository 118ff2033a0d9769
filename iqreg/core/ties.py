"""One answer among exact fits that tie, the same for any order of rows, units or coding.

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
from iqreg.core.linalg import inverse_roots
from iqreg.core.scaling import Scaled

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
    """Minimise sum w cost(t) over t = theta'z + level, where ``free`` marks blocks with a level.

    The costs are logarithmic barriers, so a step is safe if it is short in the rows' own
    curvatures. Returns theta, the levels and t.
    """
    theta, levels, t = np.zeros(len(z)), np.zeros(len(free)), np.zeros(len(w))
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
        theta, levels, t = theta + share * step, levels + share * shifts, t + share * change
        if longest < 1e-5:
            break
    return theta, levels, t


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


def step_to_centre(z: Floats, w: Floats, residuals: Floats) -> Floats:
    """The same move for a small fit on the independent columns z, with no levels."""
    on = residuals == 0
    _, sizes, directions = np.linalg.svd(z[:, on].T, full_matrices=on.sum() < len(z))
    flat = directions[np.sum(sizes > _FLAT * sizes.max(initial=1.0)) :]
    if not len(flat) or on.all():
        return np.zeros(len(z))
    block, barrier = np.zeros(np.sum(~on), np.int64), _barrier(residuals[~on])
    return _minimise(flat @ z[:, ~on], w[~on], block, np.zeros(1), barrier)[0] @ flat


def centre(
    scaled: Scaled,
    tau: float,
    columns: Ints,
    beta: Floats,
    residuals: Floats,
    scores: Floats | None,
) -> None:
    """Move a best fit, whose residuals are exactly 0 on the rows it passes through, in place.

    Scores that cannot tie are passed as None.
    """
    starts, w, on = scaled.intercept_starts, scaled.sample.mass, np.flatnonzero(residuals == 0)
    n_levels = len(starts) - 1
    slopes, n_blocks = columns[1:] if n_levels else columns, max(n_levels, 1)
    # A block with a row on the fit has its level tied to the slopes, so centre on those rows.
    block = np.minimum(np.searchsorted(starts, on, "right") - 1, n_blocks - 1)
    z, has_level = scaled.values(slopes, on), np.full(n_blocks, float(n_levels > 0))
    pinned = has_level * (np.bincount(block, minlength=n_blocks) > 0)
    means = _block_means(z, w[on], block, n_blocks) * pinned
    unit = np.abs(z).max(axis=1, initial=1.0)[:, None]
    z = (z - means[:, block]) / unit
    _, sizes, directions = np.linalg.svd(z.T, full_matrices=len(on) < len(slopes))
    rank = int(np.sum(sizes > _FLAT * sizes.max(initial=1.0)))
    if scores is not None and len(on) > rank + pinned.sum():
        a = np.clip(scores[on] + 1 - tau, 0, 1)
        scores[on] = _central_scores(directions[:rank] @ z, w[on], block, pinned, a) - 1 + tau
    flat, free = directions[rank:] / unit.T, has_level - pinned
    if not len(flat) and not free.any():
        return
    if not len(off := np.flatnonzero(residuals)):
        return
    moves = np.zeros((len(flat), len(beta)))
    levels = scaled.positions(columns)[:n_levels]
    moves[:, slopes], moves[:, levels] = flat, -(flat @ means)[:, :n_levels]
    block = np.minimum(np.searchsorted(starts, off, "right") - 1, n_blocks - 1)
    z, r = np.array([scaled.fitted(m)[off] for m in moves]).reshape(-1, len(off)), residuals[off]
    if len(flat):  # a dependent column moves no row but for rounding, and stays where it is
        _, sizes, turns = np.linalg.svd(z.T, full_matrices=False)
        turns = turns[sizes > _FLAT * np.sqrt(len(off))]
        z, moves = turns @ z, turns @ moves
    theta, shifts, t = _minimise(z, w[off], block, free, _barrier(r))
    beta += theta @ moves
    beta[levels] += shifts[:n_levels]
    residuals[off] -= t
