"""Pooled smoothed quantile regression on one support: the convex case, gamma = 0."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.newton import Minimum, minimise
from iqreg.core.passes import Spec
from iqreg.core.scaling import Scaled

NO_INSTRUMENTS = np.empty(0, np.int64)
SMALLEST_SCALE = 1e-9  # of the response's; residuals under this count as a perfect fit
_PILOT_ROWS = 20_000


class PooledFit(NamedTuple):
    """A fit at the bandwidth that its own residuals call for, in the solver's units."""

    beta: Floats
    scale: float  # robust standard deviation of the residuals
    h: float
    residuals: Floats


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


def subsample_fit(scaled: Scaled, tau: float, columns: Ints) -> PooledFit | None:
    """The fit on part of the rows, or None if they are too few for that to save time."""
    size = max(_PILOT_ROWS, 50 * scaled.sample.n_env, 50 * len(columns))
    if len(scaled.data.y) <= 4 * size:
        return None
    return fit_pooled(scaled.thin(size, np.random.default_rng(0)), tau, columns)


def _pilot(scaled: Scaled, tau: float, columns: Ints, start: Floats) -> tuple[Floats, float]:
    """A start and a guess at the residual scale."""
    sample = scaled.sample
    if fit := subsample_fit(scaled, tau, columns):
        return fit.beta, fit.scale
    wide = max(sample.spread(scaled.data.y), SMALLEST_SCALE)
    beta = descend(scaled, convex_spec(tau, wide), columns, start, 0.0).beta
    return beta, sample.spread(scaled.residuals(beta))


def fit_pooled(scaled: Scaled, tau: float, columns: Ints, start: Floats | None = None) -> PooledFit:
    """Fit with a Gaussian kernel and a bandwidth proportional to the fit's own residual scale.

    The answer depends on nothing but the support and the data, so it is the same
    whichever search proposed the support, and it follows any change of units.
    """
    sample = scaled.sample
    rate = bandwidth_rate(len(columns), sample.effective_size)
    beta, scale = _pilot(scaled, tau, columns, scaled.zeros() if start is None else start)
    scale = max(scale, SMALLEST_SCALE)
    for attempt in range(12):
        spec = convex_spec(tau, rate * scale)
        beta = descend(scaled, spec, columns, beta, scale if attempt else 0.0).beta
        residuals = scaled.residuals(beta)
        guess, scale = scale, max(sample.spread(residuals), SMALLEST_SCALE)
        if scale > 0.7 * guess:
            break
    return PooledFit(beta, scale, spec.h, residuals)
