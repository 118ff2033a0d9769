"""Responses that take few values, such as whole days, and the span that each value stands for.

Quantiles of such a response move in steps, and its density is nowhere finite. Machado and
Santos Silva (2005) add uniform noise, and average the fits. Here the check loss itself is
averaged over that noise, which needs no random numbers and favours no order of the rows.
"""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints

# The chance that two rows tie, times the root of the rows. At this value a step is about two
# standard errors of the median, and adds a tenth to the variance of a difference of two.
_COARSE = 0.5
_SAME = 1e-6  # values this close, over their typical distance from the middle, are one
_ON_STEPS = 0.8  # the share of values that must be multiples of one step
_JUMP = 3.0  # a gap counts as at most this many times its neighbours


class Spans(NamedTuple):
    """Each row's response is spread evenly over ``width`` around itself plus ``shift``."""

    shift: Floats
    width: Floats
    step: float  # the width, if all are equal; else 0

    def of(self, rows: Ints | slice) -> "Spans":
        return Spans(self.shift[rows], self.width[rows], self.step)

    def over(self, scale: float) -> "Spans":
        return Spans(self.shift / scale, self.width / scale, self.step / scale)

    def scores(self, residuals: Floats, tau: float) -> Floats:
        """The mean score of each row, given the residual of its span's middle."""
        return np.clip(0.5 + residuals / self.width, 0, 1) + (tau - 1)

    def outside(self, residuals: Floats) -> Floats:
        """The residual of the span's nearer end, or 0 if the fit passes through it."""
        return np.sign(residuals) * np.maximum(np.abs(residuals) - self.width / 2, 0)


def _even_step(values: Floats, counts: Floats, sites: Floats) -> float:
    """The usual gap between common values, if nearly all values are multiples of it; else 0."""
    gaps, weights = np.diff(values), np.minimum(counts[1:], counts[:-1])
    order = np.argsort(gaps)
    step = float(gaps[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])
    multiples = (values - values[counts.argmax()]) / step
    on_steps = np.abs(multiples - np.round(multiples)) < 0.02
    return step if sites @ on_steps >= _ON_STEPS * sites.sum() else 0.0


def find_spans(y: Floats, starts: Ints) -> Spans | None:
    """None unless the response is rounded, and so coarsely that it matters.

    One mass point, such as many zeros, is no rounding. Nor are copies of rows, since their
    values are neither evenly spaced nor shared between environments.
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
        return Spans(np.zeros(len(y)), np.full(len(y), step), step)
    if sites @ (sites > 1) < sites.sum() / 2:
        return None
    gaps = np.pad(np.diff(values), 1, mode="reflect")
    gaps = np.minimum(gaps[1:-1], _JUMP * np.maximum(gaps[:-2], gaps[2:]))
    below, above = np.r_[gaps[0], gaps] / 2, np.r_[gaps, gaps[-1]] / 2
    return Spans(((above - below) / 2)[code], (above + below)[code], 0.0)


def spread_quantiles(middles: Floats, widths: Floats, mass: Floats, levels: list[float]) -> Floats:
    """Quantiles of the mixture of even spreads around the ``middles``."""
    ends = np.concatenate([middles - widths / 2, middles + widths / 2])
    order, heights = np.argsort(ends), mass / widths
    density = np.maximum(np.cumsum(np.concatenate([heights, -heights])[order][:-1]), 0)
    cumulative = np.r_[0.0, np.cumsum(density * np.diff(ends[order]))]
    return np.interp(levels, cumulative / cumulative[-1], ends[order])
