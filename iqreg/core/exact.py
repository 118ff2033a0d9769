"""Exact pooled quantile regression on one support.

No single bandwidth suits rows whose noise differs in size or is very skewed, so reported
fits are not smoothed. On a large table a smoothed fit only tells which rows lie near the
answer. The linear programme is solved on those, with the rest merged into one row above
and one below (Portnoy and Koenker, 1997). If no merged row ends on the wrong side, that
solves the whole problem; otherwise the band of near rows grows.
"""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core import interior, ties
from iqreg.core.pooled import median_absolute, rough_fit, smooth_fit
from iqreg.core.quantiles import order_statistics
from iqreg.core.rounding import Spans
from iqreg.core.rows import first_moments
from iqreg.core.scaling import Scaled

BAND = 4.0  # times sqrt(rows * columns): the rows within about four errors of the fit
_PER_LEVEL = 8


class QuantileFit(NamedTuple):
    """In the solver's units."""

    beta: Floats
    residuals: Floats  # exactly 0 on the rows that the fit passes through; or of spans' middles
    scores: Floats  # tau above the fit, tau - 1 below, and between them on it
    converged: bool


def _nearest(size: Floats, starts: Ints, share: float, reach: Floats | None) -> Bools:
    """In each block, that share of the rows with the least ``size``, and any that tie.

    The rows within their own ``reach`` come on top.
    """
    near = np.empty(len(size), bool)
    size = size if reach is None else np.maximum(size - reach, 0)
    for lo, hi in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        within = 0 if reach is None else hi - lo - np.count_nonzero(size[lo:hi])
        rank = min(int(share * (hi - lo)) + _PER_LEVEL + within, hi - lo - 1)
        near[lo:hi] = size[lo:hi] <= order_statistics(size[lo:hi], rank) * (1 + 1e-6)
    return near


def _reduced(
    scaled: Scaled, slopes: Ints, r: Floats, rows: Ints, near: Bools, starts: Ints
) -> tuple[Floats, Floats, Floats, Ints, Ints]:
    """z, r, w and starts of the ``near`` rows and the merged ones; and where the former are."""
    sample = scaled.sample
    parts = [np.vstack([scaled.values(slopes, rows), r[rows], sample.mass[rows]])]
    blocks = [np.searchsorted(starts, rows, "right") - 1]
    for side in (r > 0, r <= 0) if len(rows) < len(r) else ():
        w = sample.mass * (side & ~near)
        sums = np.vstack(
            [first_moments(scaled.data, slopes, w).T, sample.env_sums(w * r), sample.env_sums(w)]
        )
        sums = sums if sample.env_intercepts else sums.sum(axis=1, keepdims=True)
        blocks.append(np.flatnonzero(sums[-1] > 0))
        parts.append(sums := sums[:, blocks[-1]])
        sums[:-1] /= sums[-1]
    block = np.concatenate(blocks)
    order = np.argsort(block, kind="stable")
    table = np.hstack(parts).take(order, axis=1)
    edges = np.searchsorted(block[order], np.arange(len(scaled.intercept_starts)))
    return table[:-2], table[-2], table[-1], edges, np.flatnonzero(order < len(rows))


def fit_exact(
    scaled: Scaled,
    tau: float,
    columns: Ints,
    start: Floats | None = None,
    *,
    close: bool = False,
    spans: Spans | None = None,
) -> QuantileFit:
    """Minimise the check loss, or its mean over the ``spans`` of a rounded response.

    A ``start`` that is ``close`` needs no smoothed fit first.
    """
    n, n_levels = len(scaled.data.y), len(scaled.intercept_starts) - 1
    starts = scaled.intercept_starts if n_levels else np.array([0, n])
    slopes = columns[1:] if n_levels else columns
    share, reach = BAND * np.sqrt((len(columns) + 1) / n), spans and 0.75 * spans.width
    banded = share + _PER_LEVEL * n_levels / n < 0.4
    start, r = (
        rough_fit(scaled, tau, columns) if start is None else (start, scaled.residuals(start))
    )
    if banded and not close:
        least = scaled.sample.mean(spans.width) / 2 if spans else 0.0
        start, r = smooth_fit(scaled, tau, columns, start, r, least)
    r = r + spans.shift if spans else r
    scale = median_absolute(r)
    near = _nearest(np.abs(r), starts, share, reach) if banded else np.ones(n, bool)
    while True:
        rows = np.flatnonzero(near)
        z, y, w, edges, own = _reduced(scaled, slopes, r, rows, near, starts)
        width = spans and np.bincount(own, spans.width[rows], len(y)).astype(float)
        found = interior.solve(z, y, w, edges, tau, median_absolute(r[rows]), width)
        beta = start.copy()
        beta[slopes] += found.slopes
        beta[scaled.positions(columns)[:n_levels]] += found.levels
        new = scaled.residuals(beta)
        new = spans.outside(new + spans.shift) if spans else new
        size = np.abs(new)
        tiny = size < 1e-8 * min(scale, scaled.sample.mean(size)) + 1e-13
        wrong = (((new > 0) != (r > 0)) | tiny) & ~near
        if near.all() or (found.converged and not wrong.any()):
            break
        if wrong.sum() > 0.1 * len(rows) or not found.converged:
            share *= 2
            near |= _nearest(np.abs(r), starts, share, reach) | _nearest(size, starts, share, None)
        if wrong.sum() < 2 * len(rows):  # more than that come from an answer far astray
            near |= wrong
    scores = np.where(r > 0, tau, tau - 1)
    scores[rows], new[tiny] = found.scores[own], 0.0
    if found.converged:
        ties.centre(scaled, tau, columns, beta, new, None if spans else scores)
    if spans:
        new = scaled.residuals(beta) + spans.shift
        scores = spans.scores(new, tau)
    return QuantileFit(beta, new, scores, found.converged)
