"""Quantile regression as a linear programme, by a primal-dual interior-point method.

    minimise sum w (tau u + (1 - tau) v)  with  u - v = y - z'b - intercept,  u, v >= 0

The dual gives each row an a in [0, 1] with sum w (a - 1 + tau) z = 0. The iterates follow
the path u (1 - a) = v a = mu down to 0 by Mehrotra's predictor and corrector, as in the
Frisch-Newton method of Portnoy and Koenker (1997). If several fits tie, the path ends
inside their set, and `ties` then finds its centre.

Each block of rows has its own intercept, which centring z within blocks eliminates.

A row whose response is uniform on a width c has u - v = y - z'b - intercept - c (a - 1/2).
The programme is then quadratic, and its primal and dual steps must be equally long.
"""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core import uncompiled
from iqreg.core.data import TO_BOUNDARY
from iqreg.core.jit import compiled_or, internal
from iqreg.core.linalg import backward, cholesky, forward
from iqreg.core.passes import add_gram

_MOST_STEPS = 200
_RUN = 128  # rows that are checked at once, in vector instructions
_GAP = 1e-11  # the duality gap to reach, in residual scales


class Solution(NamedTuple):
    """The change from the starting fit, and each row's rank score a - 1 + tau."""

    slopes: Floats
    intercepts: Floats
    scores: Floats
    converged: bool


@internal
def _regress(
    centred: Floats, root: Floats, d: Floats, starts: Ints, v: Floats, step: Floats, fit: Floats
) -> None:
    """Solve the normal equations with weights d and right side sum v z; fill in the fit."""
    k, n = len(root), len(v)
    for a in range(k):
        total, z = 0.0, centred[a]
        for i in range(n):
            total += z[i] * v[i]
        step[a] = total
    forward(root, step)
    backward(root, step)
    for i in range(n):
        fit[i] = 0.0
    for e in range(len(starts) - 1):
        top = bottom = 0.0
        for i in range(np.uint64(starts[e]), np.uint64(starts[e + 1])):
            top, bottom = top + v[i], bottom + d[i]
        step[k + e] = top / bottom
        for i in range(np.uint64(starts[e]), np.uint64(starts[e + 1])):
            fit[i] = top / bottom
    for a in range(k):
        b, z = step[a], centred[a]
        for i in range(n):
            fit[i] += b * z[i]


@internal
def _inverse_step(x: Floats, dx: Floats, sign: float) -> float:
    """The inverse of the longest step along sign * dx that keeps x positive, or 1."""
    worst = 1.0
    for start in range(0, len(x), _RUN):
        room, change, beyond = x[start : start + _RUN], dx[start : start + _RUN], 0
        for i in range(len(room)):
            beyond += -sign * change[i] > worst * room[i]
        for i in range(len(room) if beyond else 0):
            if -sign * change[i] > worst * room[i]:
                worst = -sign * change[i] / room[i]
    return worst


@internal
def _move(x: Floats, length: float, dx: Floats) -> None:
    for i in range(len(x)):
        x[i] += length * dx[i]


@compiled_or(uncompiled.advance)
def _advance(
    z: Floats,
    w: Floats,
    starts: Ints,
    tau: float,
    state: Floats,
    centred: Floats,
    theta: Floats,
    quadratic: bool,
) -> tuple[float, float]:
    """Take one step. Returns the duality gap and the loss.

    Each loop writes to one array. With more, the compiler gives up on vector instructions.
    """
    k, n = z.shape
    a, s, u, v = state[0], state[1], state[2], state[3]  # s = 1 - a, to full precision
    da, du, dv = state[4], state[5], state[6]
    d, right, fit, width = state[7], state[8], state[9], state[10]
    gap = 0.0
    for i in range(n):
        d[i] = w[i] * a[i] * s[i] / (u[i] * a[i] + (v[i] + width[i] * a[i]) * s[i])
        gap += w[i] * (u[i] * s[i] + v[i] * a[i])
    for i in range(n):
        du[i], dv[i] = -u[i], -v[i]
    centres = np.zeros((len(starts) - 1, k))
    for e in range(len(starts) - 1):
        lo, hi = np.uint64(starts[e]), np.uint64(starts[e + 1])
        mass = 0.0
        for i in range(lo, hi):
            mass += d[i]
        for c in range(k):
            total = 0.0
            for i in range(lo, hi):
                total += d[i] * z[c, i]
            centres[e, c] = total = total / mass
            for i in range(lo, hi):
                centred[c, i] = z[c, i] - total
    gram, root, step = np.zeros((k + 2, k + 2)), np.empty((k, k)), np.empty(len(theta))
    add_gram(centred, d, n, k, k, gram)
    for c in range(k):
        for b in range(c + 1):
            root[c, b] = gram[c, b]
    cholesky(root, 1e-15)
    primal = dual = 1.0
    for corrector in range(2):
        # du and dv come in as the changes that would do if a stood still.
        for i in range(n):
            right[i] = d[i] * (dv[i] - du[i]) + w[i] * (a[i] - 1 + tau)
        _regress(centred, root, d, starts, right, step, fit)
        for i in range(n):
            da[i] = d[i] * (dv[i] - du[i] - fit[i]) / w[i]
        for i in range(n):
            du[i] += u[i] * da[i] / s[i]
        for i in range(n):
            dv[i] -= v[i] * da[i] / a[i]
        primal = TO_BOUNDARY / max(_inverse_step(u, du, 1.0), _inverse_step(v, dv, 1.0))
        dual = TO_BOUNDARY / max(_inverse_step(a, da, 1.0), _inverse_step(s, da, -1.0))
        if quadratic:
            primal = dual = min(primal, dual)
        if not corrector:
            affine_gap = 0.0
            for i in range(n):
                above = (u[i] + primal * du[i]) * (s[i] - dual * da[i])
                affine_gap += w[i] * (above + (v[i] + primal * dv[i]) * (a[i] + dual * da[i]))
            mu = 0.5 * gap * (affine_gap / gap) ** 3
            for i in range(n):
                du[i] = (mu + du[i] * da[i]) / s[i] - u[i]
            for i in range(n):
                dv[i] = (mu - dv[i] * da[i]) / a[i] - v[i]
    _move(a, dual, da)
    _move(s, -dual, da)
    _move(u, primal, du)
    _move(v, primal, dv)
    gap = loss = 0.0
    for i in range(n):
        gap += w[i] * (u[i] * s[i] + v[i] * a[i])
        loss += w[i] * (tau * u[i] + (1 - tau) * v[i])
    for e in range(len(centres)):
        for c in range(k):
            step[k + e] -= centres[e, c] * step[c]
    _move(theta, primal, step)
    return gap, loss


def solve(
    z: Floats,
    r: Floats,
    w: Floats,
    starts: Ints,
    tau: float,
    scale: float,
    width: Floats | None = None,
) -> Solution:
    """Regress the residuals r of a starting fit, whose typical size is ``scale``, on z.

    Block e owns rows starts[e]:starts[e + 1]; with ``starts = [0]`` there are no intercepts.
    """
    k, n = z.shape
    state, centred, w = np.empty((11, n)), np.zeros((k + 2, n)), w / w.sum()
    centred[:k], size = z, float(np.einsum("i,i", w, np.abs(r)))
    state[10] = 0.0 if width is None else width
    coarse = float(w @ state[10])
    scale = max(scale, coarse / 4)
    for feasible in (False, True):
        # A start beside the path leaves the steps to restore sum w (a - 1 + tau) z = 0. At a far
        # quantile it is several times faster than a = 1 - tau, but extreme rows can derail it.
        slack = max(scale, size) if feasible else min(tau, 1 - tau) * scale
        state[2], state[3] = np.maximum(r, 0) + slack, np.maximum(-r, 0) + slack
        state[:2] = [[1 - tau], [tau]] if feasible else state[2:4] / (state[2] + state[3])
        if width is not None:
            rest = r - width * (state[0] - 0.5)
            state[2], state[3] = np.maximum(rest, 0) + slack, np.maximum(-rest, 0) + slack
        theta = np.zeros(k + len(starts) - 1)
        for _ in range(_MOST_STEPS):
            before = theta.copy()
            gap, loss = _advance(z, w, starts, tau, state, centred, theta, width is not None)
            if not loss < 1e3 * (size + slack + coarse):
                theta = before
                break
            if gap <= _GAP * min(scale, loss + coarse) + 1e-15 * scale:
                scores = state[0] - (1 - tau)
                rest = r - state[10] * (state[0] - 0.5)
                if abs(loss - np.einsum("i,i,i", w, scores, rest)) <= 1e-8 * loss + 1e-11 * (
                    size + scale
                ):
                    return Solution(theta[:k], theta[k:], scores, True)
                break
    return Solution(theta[:k], theta[k:], np.nan_to_num(state[0] - (1 - tau)), False)
