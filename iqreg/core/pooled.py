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
from iqreg.core.linalg import solve_arrow
from iqreg.core.newton import Minimum, expand, minimise
from iqreg.core.noise_scale import precisions
from iqreg.core.objective import prepare
from iqreg.core.quantiles import median_absolute
from iqreg.core.rows import first_moments
from iqreg.core.scaling import Scaled

NO_INSTRUMENTS = np.empty(0, np.int64)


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
    theta = moments.sum(axis=0)
    if sample.env_intercepts:
        theta = np.concatenate([moments[:, 0], theta[1:]])
    solve_arrow(prepare(data, convex_spec(tau, 1.0), columns, NO_INSTRUMENTS).metric, 1e-12, theta)
    beta = expand(data, columns, theta)
    residuals = scaled.residuals(beta)
    if sample.intercept >= 0:
        shift = sample.quantiles(residuals, [tau])[0]
        beta[scaled.positions(columns[:1])] += shift
        residuals -= shift
    return beta, residuals


def _smoothed_start(
    scaled: Scaled, tau: float, columns: Ints, beta: Floats, residuals: Floats, least: float
) -> tuple[Floats, Floats]:
    """A smoothed fit whose bandwidth follows its own residuals, but is at least ``least``."""
    rate, scale = bandwidth_rate(len(columns), len(residuals)), 1.5 * median_absolute(residuals)
    for _ in range(12):
        spec = convex_spec(tau, max(rate * scale, least))
        beta = minimise(scaled.data, spec, columns, NO_INSTRUMENTS, beta, tolerance=1e-4).beta
        residuals = scaled.residuals(beta)
        guess, scale = scale, 1.5 * median_absolute(residuals)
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
