"""Damped Newton's method on one support.

A coefficient vector ``beta`` covers every column and then one intercept per environment;
the unknowns ``theta`` are the entries of it that the support frees.
"""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Data, Spec
from iqreg.core.jit import compiled_later, internal
from iqreg.core.linalg import solve_arrow
from iqreg.core.objective import Work, assemble, predict_dual, prepare
from iqreg.core.passes import slot, sweep

MAX_PASSES = 200
_SINGULAR = 1e-14
# Multiply-adds per pass beyond which the loop runs in Python, which brings threads and
# lets Ctrl-C through.
_LARGE = 1.5e7

CONVERGED, BELOW, ABOVE, STALLED = range(4)


class Minimum(NamedTuple):
    """Where Newton's method ended, and why."""

    value: float
    beta: Floats
    status: int


@internal
def _position(data: Data, columns: Ints, e: int, a: int) -> int:
    return data.n_columns + e if data.env_intercepts and a == 0 else columns[a]


@compiled_later
def project(data: Data, columns: Ints, work: Work, beta: Floats) -> Floats:
    """The unknowns whose fitted values are nearest those of ``beta``, in mean square.

    This makes a fit on any other support a good start: the remaining columns take over
    what they can of a dropped one.
    """
    n = len(work.gradient)
    theta, lost = np.zeros(n), np.zeros(n)
    dropped = np.empty(data.n_columns)
    for j in range(data.n_columns):
        dropped[j] = beta[j]
    for j in columns:
        dropped[j] = 0.0
    for e in range(len(data.omega)):
        for a in range(len(columns)):
            total = 0.0
            for j in range(data.n_columns):
                total += data.gram[e, columns[a], j] * dropped[j]
            lost[slot(data, e, a)] += data.omega[e] * total
            theta[slot(data, e, a)] = beta[_position(data, columns, e, a)]
    solve_arrow(work.metric, 1e-12, lost)
    for i in range(n):
        theta[i] += lost[i]
    return theta


@compiled_later
def expand(data: Data, columns: Ints, theta: Floats) -> Floats:
    """The full coefficient vector for the unknowns of a support."""
    beta = np.zeros(data.n_columns + len(data.omega))
    for e in range(len(data.omega)):
        for a in range(len(columns)):
            beta[_position(data, columns, e, a)] = theta[slot(data, e, a)]
    return beta


@compiled_later
def _direction(work: Work, damping: float, step: Floats) -> tuple[float, float, bool]:
    """Solve for the step with the full Hessian, or Gauss-Newton's if that is indefinite.

    Returns the Newton decrement, the mean square change in the fitted values, and
    whether the full Hessian served.
    """
    n, k = work.metric.shape
    matrix = np.empty((n, k))
    share = 1.0
    while True:
        for i in range(n):
            step[i] = -work.gradient[i]
            for a in range(k):
                curvature = work.hessian[0, i, a] + share * work.hessian[1, i, a]
                matrix[i, a] = curvature + damping * work.metric[i, a]
        if solve_arrow(matrix, _SINGULAR, step) or share == 0:
            break
        share = 0.0
    decrement = length = 0.0
    for i in range(n):
        own = max(i - (n - k), 0)
        decrement -= step[i] * work.gradient[i]
        length += work.metric[i, own] * step[i] * step[i]
        for a in range(own + 1, k):
            length += 2 * work.metric[i, a] * step[i] * step[n - k + a]
    return decrement, length, share > 0


def _newton(
    data: Data,
    spec: Spec,
    columns: Ints,
    instruments: Ints,
    start: Floats,
    floor: float,
    ceiling: float,
    tolerance: float,
) -> tuple[float, Floats, int]:
    work = prepare(data, spec, columns, instruments)
    theta = project(data, columns, work, start)
    n = len(theta)
    step, trial = np.zeros(n), np.empty(n)
    # A trace of damping keeps the step finite when few rows lie within h of the fit.
    least = 1e-9 * (spec.loss_weight + spec.gamma / spec.h) / spec.h
    damping, value, decrement, length, t = least, np.inf, 0.0, 0.0, 1.0
    status = STALLED
    for passes in range(MAX_PASSES):
        for i in range(n):
            trial[i] = theta[i] + t * step[i]
        sweep(data, spec, work.features, len(columns), trial, work.dual, work.sums)
        new = assemble(data, spec, work)
        if passes > 0 and not new <= value - 1e-4 * t * decrement:
            # Backtrack to the minimum of the parabola through what is known.
            shrink = 0.5 * t * decrement / (new - value + t * decrement)
            t *= min(shrink, 0.5) if shrink > 0.1 else 0.1
            work.dual[:] = 0.0
            if t * decrement <= 1e-15 * value:
                status = CONVERGED if decrement <= 1e-7 * value else STALLED
                break
            continue
        if t < 1:
            damping = max(damping, 0.1 * (1 / t - 1) * decrement / length)
        else:
            damping = max(least, 0.1 * damping)
        theta, trial, value = trial, theta, new
        decrement, length, definite = _direction(work, damping, step)
        if decrement <= tolerance * value + 1e-24 * spec.gamma:
            for i in range(n):
                theta[i] += step[i]
            value, status = max(value - 0.5 * decrement, 0.0), CONVERGED
            break
        if value < floor:
            status = BELOW
            break
        # The quadratic model expects half the decrement; allow several times that.
        if t == 1 and definite and value - 2 * decrement > ceiling:
            value, status = value - 0.5 * decrement, ABOVE
            break
        t = 1.0
        predict_dual(data, spec, work, step)
    return value, expand(data, columns, theta), status


_newton_compiled = compiled_later(_newton)


def minimise(
    data: Data,
    spec: Spec,
    columns: Ints,
    instruments: Ints,
    start: Floats,
    floor: float = -np.inf,
    ceiling: float = np.inf,
    tolerance: float = 1e-11,
) -> Minimum:
    """Minimise Q over the coefficients of ``columns``, penalising ``instruments``.

    A search often needs only to compare the minimum with a number. The method therefore
    stops early, with a rough answer, once the value is under ``floor`` or is clearly
    going to stay over ``ceiling``.
    """
    cost = len(data.y) * (len(columns) ** 2 + 100)
    method = _newton if cost > _LARGE else _newton_compiled
    return Minimum(*method(data, spec, columns, instruments, start, floor, ceiling, tolerance))
