"""Pooled quantile regression on one support, exact or smoothed: the convex case, gamma = 0.

No single bandwidth suits rows whose noise differs in size or is very skewed, so reported fits
are exact. On a large table a smoothed fit tells which rows lie near the answer.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Spec
from iqreg.core.exact import is_banded
from iqreg.core.linalg import inverse_roots, solve_arrow
from iqreg.core.newton import Minimum, minimise
from iqreg.core.noise_scale import precisions
from iqreg.core.objective import prepare
from iqreg.core.quantiles import median_absolute
from iqreg.core.rows import first_moments
from iqreg.core.scaling import Scaled

NO_INSTRUMENTS = np.empty(0, np.int64)
_DENSE_ENTRIES, _DENSE_STEPS = 2**22, 12
_ENOUGH = 2000  # rows for the scale of a start


class QuantileFit(NamedTuple):
    """In the solver's units, with residuals and scores as the response defines them."""

    beta: Floats
    residuals: Floats
    scores: Floats
    converged: bool


def bandwidth_rate(k: int, n: float) -> float:
    """The bandwidth of He, Pan, Tan and Zhou (2023), in residual standard deviations."""
    return float(((k + np.log(max(n, 2.0))) / n) ** 0.4)


def convex_spec(tau: float, h: float, kernel: int = 0) -> Spec:
    return Spec(tau, h, kernel, 1.0, 0.0, False)


def descend(scaled: Scaled, spec: Spec, columns: Ints, start: Floats, wide: float) -> Minimum:
    """Minimise the loss at ``spec.h``, by way of wider bandwidths from ``wide`` down.

    Newton's method crawls when few rows lie within a bandwidth of the fit; each wider
    problem puts it close enough for the next.
    """
    while wide > 2 * spec.h:
        stage = convex_spec(spec.tau, wide)
        start = minimise(scaled.data, stage, columns, NO_INSTRUMENTS, start, tolerance=1e-5).beta
        wide /= 4
    return minimise(scaled.data, spec, columns, NO_INSTRUMENTS, start)


def _least_squares_start(scaled: Scaled, tau: float, columns: Ints) -> tuple[Floats, Floats]:
    """Least squares on the clipped response, moved to the quantile; and its residuals."""
    data, sample = scaled.data, scaled.sample
    moments = first_moments(data, columns, sample.mass * np.clip(data.y, -6, 6))
    if sample.env_intercepts:
        theta = np.concatenate([moments[:, 0], moments[:, 1:].sum(axis=0)])
        metric = prepare(data, convex_spec(tau, 1.0), columns, NO_INSTRUMENTS).metric
        solve_arrow(metric, 1e-12, theta)
    else:
        root = inverse_roots(np.tensordot(data.omega, scaled.gram(columns), 1)[None])[0]
        theta = root @ moments.sum(axis=0) @ root
    beta = scaled.zeros()
    beta[scaled.positions(columns)] = theta
    residuals = scaled.residuals(beta)
    if sample.intercept >= 0:
        shift = sample.quantiles(residuals, [tau])[0]
        beta[scaled.positions(columns[:1])] += shift
        residuals -= shift
    return beta, residuals


def _dense_newton(scaled: Scaled, columns: Ints, spec: Spec, beta: Floats, r: Floats) -> Floats:
    """`minimise` roughly, with a uniform kernel. On a copy of a small design that is faster."""
    z, w, h = scaled.values(columns, slice(None)), scaled.sample.mass, 1.7 * spec.h
    beta, ridge = beta.copy(), 1e-3 * np.tensordot(scaled.data.omega, scaled.gram(columns), 1)

    def scores(residuals: Floats) -> Floats:
        return w * (np.clip(residuals / (2 * h), -0.5, 0.5) + (spec.tau - 0.5))

    for _ in range(_DENSE_STEPS):
        near, gradient = np.flatnonzero(np.abs(r) < h), z @ scores(r)
        band = z.take(near, axis=1)
        root = inverse_roots(((band * w[near] @ band.T + ridge) / (2 * h))[None])[0]
        step = root @ gradient @ root
        change, decrement = step @ z, step @ gradient
        if not (small := decrement < 2e-4 * w @ np.abs(r)):
            step /= (length := max(1 - change @ scores(r - change) / decrement, 0.7))
            r = r - change / length
        beta[columns] += step
        if small:
            break
    return beta


def _smoothed_start(
    scaled: Scaled, tau: float, columns: Ints, beta: Floats, residuals: Floats, least: float
) -> tuple[Floats, Floats]:
    """A smoothed fit whose bandwidth follows its own residuals, but is at least ``least``."""
    rate, scale = (
        bandwidth_rate(len(columns), len(residuals)),
        1.5 * median_absolute(residuals, _ENOUGH),
    )
    dense = not scaled.sample.env_intercepts and len(columns) * len(residuals) <= _DENSE_ENTRIES
    for _ in range(12):
        spec = convex_spec(tau, max(rate * scale, least))
        if dense:
            beta = _dense_newton(scaled, columns, spec, beta, residuals)
        else:
            beta = minimise(scaled.data, spec, columns, NO_INSTRUMENTS, beta, tolerance=1e-4).beta
        residuals = scaled.residuals(beta)
        guess, scale = scale, 1.5 * median_absolute(residuals, _ENOUGH)
        if scale > 0.5 * guess or spec.h == least:
            break
    return beta, residuals


def fit_pooled(
    scaled: Scaled,
    tau: float,
    columns: Ints,
    start: Floats | None = None,
    *,
    close: bool = False,
    reported: bool = False,
) -> QuantileFit:
    """The fit that errors and tests rest on, or the ``reported`` one.

    A ``start`` that is ``close`` needs no smoothed fit first.
    """
    response = scaled.response.reported if reported else scaled.response
    x = scaled.regressors(columns)
    if start is None:
        start, r = _least_squares_start(scaled, tau, columns)
    else:
        r = scaled.residuals(start)
    if is_banded(x) and not close:
        least = scaled.sample.mean(response.widths) / 2
        start, r = _smoothed_start(scaled, tau, columns, start, r, least)
    noise = partial(precisions, scaled, columns)
    change, r = response.solve(x, response.residuals(r), tau, "both", noise)
    beta = start + x.expand(change.slopes, change.intercepts)
    return QuantileFit(beta, r, change.scores, change.converged)
