"""Order statistics and weighted quantiles.

A default fit and its summary take about two hundred order statistics. The quickselect here has no
branch in its inner loop, and finds a median of 18,000 values in a third of np.partition's time.
"""

from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iqreg._typing import Floats, Ints
from iqreg.core import uncompiled
from iqreg.core.jit import compiled_or, internal

Number = TypeVar("Number", bound=np.generic)
SMALLEST_SCALE = 1e-9  # of the response's; residuals under this count as a perfect fit


@internal
def _pivot(values: Floats, draw: int) -> float:
    """The median of three values, at pseudo-random positions."""
    n = len(values)
    a, b, c = values[draw % n], values[(draw + n // 3) % n], values[(draw + 2 * n // 3) % n]
    low, high = (a, b) if a < b else (b, a)
    middle = low if c < low else high if c > high else c
    return np.inf if np.isnan(middle) else float(middle)


@internal
def _split(values: Floats, pivot: float, ties: bool) -> int:
    """Move those under the pivot to the front, with its ``ties`` or not, and return how many."""
    count = 0
    for i in range(len(values)):
        value, front = values[i], np.uint64(count)
        values[i] = values[front]
        values[front] = value
        count += (value < pivot) | (ties & (value == pivot))
    return count


@compiled_or(uncompiled.partition)
def _partition(table: Floats, ranks: Ints) -> None:
    """Put the values of these ascending ranks in their sorted places, in each row. NaN is last."""
    ends = np.empty(len(ranks), np.int64)  # of the part that holds each rank
    for row in range(len(table)):
        values, lo, draw = table[row], 0, 1
        for j in range(len(ranks)):
            ends[j] = len(values)
        for i in range(len(ranks)):
            while lo <= ranks[i]:
                part, draw = values[lo : ends[i]], draw * 48271 % 2147483647
                pivot = _pivot(part, draw)
                under = _split(part, pivot, False)
                if under == 0:
                    equal = _split(part, pivot, True)
                    lo = lo + equal if equal else ends[i]  # with none, only NaN is left
                elif lo + under <= ranks[i]:
                    lo += under
                else:
                    for j in range(i, len(ranks)):
                        if ranks[j] < lo + under:
                            ends[j] = lo + under


def order_statistics(values: Floats, ranks: ArrayLike) -> Floats:
    """``np.sort(values)[..., ranks]``, for ranks that count from 0."""
    copy, wanted = np.array(values, np.float64, order="C"), np.asarray(ranks, np.int64)
    ordered, n = np.sort(wanted, axis=None), copy.shape[-1]
    if len(ordered) and not 0 <= ordered[0] <= ordered[-1] < n:  # compiled code checks no index
        raise IndexError(f"{n} values have no ranks {ordered}")
    _partition(copy.reshape(-1, n), ordered)
    return copy[..., wanted]


def median(values: Floats) -> Floats:
    """Along the last axis."""
    n = values.shape[-1]
    middle = order_statistics(values, [(n - 1) // 2, n // 2])
    return np.asarray((middle[..., 0] + middle[..., 1]) / 2)


def thinned(values: NDArray[Number], enough: int) -> NDArray[Number]:
    """Every k-th row of a long array, for statistics that only set a tuning constant."""
    n = values.shape[-1]
    return values[..., :: (n // enough - 1) | 1 if n > 2 * enough else 1]


def median_absolute(residuals: Floats, enough: int = 50_000) -> float:
    """The median absolute residual, or a higher quantile if most are 0."""
    size = np.abs(thinned(residuals, enough))
    for share in (0.5, 0.9, 1.0):
        if (value := float(order_statistics(size, int(share * (len(size) - 1))))) > SMALLEST_SCALE:
            return value
    return SMALLEST_SCALE


def weighted_quantile(
    values: Floats,
    weights: Floats,
    levels: ArrayLike,
    method: Literal["inverted_cdf", "averaged_inverted_cdf", "hazen"],
) -> Floats:
    """By NumPy's names of the methods. Before version 2 NumPy takes no weights."""
    distinct, codes = np.unique(values, return_inverse=True)
    mass = np.bincount(codes, weights) / weights.sum()
    cumulative, levels = np.cumsum(mass), np.asarray(levels, float)
    if method == "hazen":
        return np.asarray(np.interp(levels, cumulative - mass / 2, distinct))
    ends = np.searchsorted(cumulative, [levels - 1e-9, levels + 1e-9])
    low, high = distinct[np.minimum(ends, len(distinct) - 1)]
    return np.asarray(low if method == "inverted_cdf" else (low + high) / 2)


def pooled_quantiles(values: Floats, weights: Floats | None, levels: list[float]) -> Floats:
    """Hazen's, so that negating the values mirrors them. Equal weights, None, need no sort."""
    if weights is not None:
        return weighted_quantile(values, weights, levels, "hazen")
    some = thinned(values, 100_000)
    at = np.clip(np.multiply(levels, len(some)) - 0.5, 0, len(some) - 1)
    low, high = order_statistics(some, np.array([np.floor(at), np.ceil(at)], np.int64))
    return low + (at % 1) * (high - low)


def uniform_mixture_quantiles(
    middles: Floats, widths: Floats, weights: Floats | float, levels: list[float]
) -> Floats:
    """Quantiles of a mixture of uniform distributions."""
    ends = np.concatenate([middles - widths / 2, middles + widths / 2])
    order, heights = np.argsort(ends), weights / widths
    density = np.maximum(np.cumsum(np.concatenate([heights, -heights])[order][:-1]), 0)
    cumulative = np.r_[0.0, np.cumsum(density * np.diff(ends[order]))]
    return np.interp(levels, cumulative / cumulative[-1], ends[order])
