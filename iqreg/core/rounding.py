"""Detecting a rounded response, and the interval that each of its values stands for."""

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.quantiles import weighted_quantile

# The chance that two rows tie, times the root of the rows. At this value a step is about two
# standard errors of the median, and adds a tenth to the variance of a difference of two.
_COARSE = 0.5
_SAME = 1e-6  # values this close, over their typical distance from the middle, are one
_ON_STEPS = 0.8  # the share of values that must be multiples of one step
_JUMP = 3.0  # a gap counts as at most this many times its neighbours


def _even_step(values: Floats, counts: Floats, sites: Floats) -> float:
    """The usual gap between common values, if nearly all values are multiples of it; else 0."""
    gaps, weights = np.diff(values), np.minimum(counts[1:], counts[:-1])
    step = float(weighted_quantile(gaps, weights, 0.5, "inverted_cdf"))
    multiples = (values - values[counts.argmax()]) / step
    on_steps = np.abs(multiples - np.round(multiples)) < 0.02
    return step if sites @ on_steps >= _ON_STEPS * sites.sum() else 0.0


def find_rounding(y: Floats, starts: Ints) -> tuple[Floats, Floats, float] | None:
    """Each row's offset to the middle of its interval, its width, and any common width or 0.

    None unless the rounding is so coarse that it matters. One mass point, such as many zeros, is
    no rounding. Nor are copies of rows, whose values are neither evenly spaced nor shared between
    environments.
    """
    some = y[:: len(y) // 4000 + 1]
    if len(np.unique(some)) == len(some):
        return None
    values, code = np.unique(y, return_inverse=True)
    apart = np.diff(values) > _SAME * np.median(np.abs(values - np.median(values)))
    values, code = values[np.r_[True, apart]], np.r_[0, np.cumsum(apart)][code]
    sizes, counts = np.diff(starts), np.bincount(code).astype(float)
    env = np.repeat(np.arange(len(sizes)), sizes)
    pairs, within = np.unique(env * len(values) + code, return_counts=True)
    value = pairs % len(values)
    ties = (within * (within - 1.0)) @ (value != counts.argmax())
    if ties * np.sqrt(len(y)) <= _COARSE * (sizes @ (sizes - 1.0)):
        return None
    sites = np.bincount(value).astype(float)
    if step := _even_step(values, counts, sites):
        return np.zeros(len(y)), np.full(len(y), step), step
    if sites @ (sites > 1) < sites.sum() / 2:
        return None
    gaps = np.pad(np.diff(values), 1, mode="reflect")
    gaps = np.minimum(gaps[1:-1], _JUMP * np.maximum(gaps[:-2], gaps[2:]))
    below, above = np.r_[gaps[0], gaps] / 2, np.r_[gaps, gaps[-1]] / 2
    return ((above - below) / 2)[code], (above + below)[code], 0.0
