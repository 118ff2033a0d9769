"""Pooled smoothed quantile regression on one support: the convex case, gamma = 0."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.data import Spec
from iqreg.core.linalg import solve_arrow
from iqreg.core.newton import Minimum, expand, minimise
from iqreg.core.objective import prepare
from iqreg.core.quantiles import order_statistics
from iqreg.core.rows import first_moments
from iqreg.core.sample import every_kth
from iqreg.core.scaling import Scaled

NO_INSTRUMENTS = np.empty(0, np.int64)
SMALLEST_SCALE = 1e-9  # of the response's; residuals under this count as a perfect fit


def bandwidth_rate(k: int, n: float) -> float:
    """The bandwidth of He, Pan, Tan and Zhou (2023), in residual standard deviations."""
    return float(((k + np.log(max(n, 2.0))) / n) ** 0.4)


def convex_spec(tau: float, h: float, kernel: int = 0) -> Spec:
    return Spec(tau, h, kernel, 1.0, 0.0, False)


def median_absolute(residuals: Floats) -> float:
    """The median absolute residual, or a higher quantile if most are 0."""
    size = np.abs(every_kth(residuals, 50_000))
    for share in (0.5, 0.9, 1.0):
        rank = int(share * (len(size) - 1))
        if (value := float(order_statistics(size, rank))) > SMALLEST_SCALE:
            return value
    return SMALLEST_SCALE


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


def rough_fit(scaled: Scaled, tau: float, columns: Ints) -> tuple[Floats, Floats]:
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


def smooth_fit(
    scaled: Scaled, tau: float, columns: Ints, beta: Floats, residuals: Floats, least: float
) -> tuple[Floats, Floats]:
    """From a rough fit, one at the bandwidth that its own residuals call for, or the ``least``."""
    rate, scale = bandwidth_rate(len(columns), len(residuals)), 1.5 * median_absolute(residuals)
    for _ in range(12):
        spec = convex_spec(tau, max(rate * scale, least))
        beta = minimise(scaled.data, spec, columns, NO_INSTRUMENTS, beta, tolerance=1e-4).beta
        residuals = scaled.residuals(beta)
        guess, scale = scale, 1.5 * median_absolute(residuals)
        if scale > 0.5 * guess or spec.h == least:
            break
    return beta, residuals
