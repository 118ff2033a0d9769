"""The check loss convolved with a kernel, and its first three derivatives.

With a = |r| / h the smoothed loss is check(r) + h * G(a), where G(a) is the integral of
(v - a) K(v) over v > a. Each kernel supplies G, its upper tail -G', K = G'' and K'.

Calls to the C library's exp, log and erfc stop a loop from vectorising, so these are
polynomials, interpolated on import and accurate to about 1e-13.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from iqreg._typing import Floats
from iqreg.core import uncompiled
from iqreg.core.jit import compiled_or, internal

KERNELS = ("gaussian", "logistic", "uniform", "epanechnikov", "laplacian")
# Their standard deviations, by which a data-driven bandwidth is divided.
WIDTHS = (1.0, math.pi / math.sqrt(3), 1 / math.sqrt(3), 1 / math.sqrt(5), math.sqrt(2))

_EXP_RANGE = 36.0  # exp(-36) is below the rounding error of 1
_NORMAL_RANGE = math.sqrt(2 * _EXP_RANGE)
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


def _interpolate(
    f: Callable[[Floats], Floats], low: float, high: float, degree: int
) -> tuple[float, ...]:
    """Power coefficients, highest first, of the Chebyshev interpolant of f."""
    series = np.polynomial.Chebyshev.interpolate(f, degree, domain=[low, high])
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_EXP = _interpolate(lambda x: np.exp(-x), 0.0, _EXP_RANGE / 64, 9)
# Mills' ratio Phi(-a) / phi(a), in t = (4 - a) / (4 + a).
_MILLS = _interpolate(
    lambda t: math.sqrt(math.pi / 2) * erfcx(4 * (1 - t) / (1 + t) / math.sqrt(2)),
    (4 - _NORMAL_RANGE) / (4 + _NORMAL_RANGE),
    1.0,
    13,
)
# log(1 + e) = 2 atanh(s) with s = e / (2 + e); this is 2 atanh(s) / s, in s squared.
_LOG = _interpolate(lambda v: 2 * np.arctanh(np.sqrt(v)) / np.sqrt(v), 0.0, 1 / 9, 8)


@internal
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for i in range(len(coefficients)):
        total = total * x + coefficients[i]
    return total


@internal
def _exp_minus(x: float) -> float:
    """exp(-x) for 0 <= x <= 36, as exp(-x / 64) squared six times."""
    e = _horner(_EXP, x * (1 / 64))
    for _ in range(6):
        e *= e
    return e


@compiled_or(uncompiled.smooth)
def smooth(kernel: int, r: Floats, n: int, tau: float, h: float, out: Floats) -> None:
    """Fill the four rows of ``out`` for the first ``n`` residuals ``r``.

    The rows are the loss and its first three derivatives in the fitted value:
    Kbar(-r/h) - tau, K(r/h) / h and K'(-r/h) / h**2.
    """
    excess, tail, density, slope = out[0], out[1], out[2], out[3]
    inverse = 1 / h
    if kernel == 0:
        for i in range(n):
            a = min(abs(r[i]) * inverse, _NORMAL_RANGE)
            density[i] = _NORMAL_PEAK * _exp_minus(0.5 * a * a)
        for i in range(n):
            a = min(abs(r[i]) * inverse, _NORMAL_RANGE)
            k = density[i]
            t = k * _horner(_MILLS, (4 - a) / (4 + a))
            excess[i], tail[i], slope[i] = k - a * t, t, -a * k
    elif kernel == 1:
        for i in range(n):
            e = _exp_minus(min(abs(r[i]) * inverse, _EXP_RANGE))
            s, t = e / (2 + e), e / (1 + e)
            k = t * (1 - t)
            excess[i], tail[i] = s * _horner(_LOG, s * s), t
            density[i], slope[i] = k, k * (2 * t - 1)
    elif kernel == 2:
        for i in range(n):
            d = max(1 - abs(r[i]) * inverse, 0.0)
            excess[i], tail[i] = 0.25 * d * d, 0.5 * d
            density[i], slope[i] = 0.5 if d > 0 else 0.0, 0.0
    elif kernel == 3:
        for i in range(n):
            d = max(1 - abs(r[i]) * inverse, 0.0)
            excess[i], tail[i] = d * d * d * (4 - d) / 16, d * d * (3 - d) / 4
            density[i], slope[i] = 0.75 * d * (2 - d), 1.5 * (d - 1) if d > 0 else 0.0
    else:
        for i in range(n):
            k = 0.5 * _exp_minus(min(abs(r[i]) * inverse, _EXP_RANGE))
            excess[i], tail[i], density[i], slope[i] = k, k, k, -k
    for i in range(n):
        sign = 1.0 if r[i] > 0 else -1.0
        check_slope = tau - 0.5 + 0.5 * sign
        excess[i] = r[i] * check_slope + h * excess[i]
        tail[i] = sign * tail[i] - check_slope
        density[i] *= inverse
        slope[i] *= -sign * inverse * inverse


def smoothed_loss(r: Floats, tau: float, h: float, kernel: int = 0) -> Floats:
    """The (4, n) array that `smooth` fills."""
    out = np.empty((4, len(r)))
    smooth(kernel, np.require(r, np.float64, ["C", "W"]), len(r), float(tau), float(h), out)
    return out


def check_loss(r: Floats, tau: float) -> Floats:
    """The unsmoothed check loss of each residual."""
    return r * (tau - (r < 0))
