"""Checks of a design's columns: their rank, their variation within environments, their number.

Matrices are (columns, rows), and block e of the rows is starts[e]:starts[e + 1]. A rank in doubt
comes from a QR decomposition, since a Gram matrix squares the condition number.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from iqreg._typing import Bools, Floats, Ints

COLLINEAR = 3e-6  # the share of a column's norm under which the others determine it
_CHUNK = 8192
_WELL_CONDITIONED = 1e-4  # the least eigenvalue of the correlation matrix
_NEVER_WIDE = 40  # columns
FAR = 20.0  # robust standard deviations from the centre, for a wild value
_GAP = 5.0  # ... and times as far as the rest of its column
_FEW_VALUES = 7  # as on the usual rating scales


def most_columns(rows: int) -> int:
    """The most columns that the default fit takes without screening them."""
    return max(rows // 4, _NEVER_WIDE)


def is_wide(rows: int, columns: int) -> bool:
    return columns > most_columns(rows)


def is_saturated(rows: int, columns: int) -> bool:
    """Whether the fit on all columns has no residual degree of freedom."""
    return columns >= rows


def few_values(column: Floats) -> Floats | None:
    """The distinct values, if there are so few that the column is a score."""
    if len(np.unique(column[:200])) > _FEW_VALUES:
        return None
    return values if len(values := np.unique(column)) <= _FEW_VALUES else None


def wild_rows(distances: Floats) -> Bools:
    """At most 1% of the rows, far from the centre and apart from the rest, unlike a heavy tail.

    The ``distances`` are in robust standard deviations.
    """
    top = np.sort(distances)[-max(len(distances) // 100, 1) - 1 :]
    apart = top[1:][(top[1:] > _GAP * top[:-1]) & (top[1:] > FAR)]
    return np.asarray(distances >= apart.min(initial=np.inf))


def varies_within(x: Floats, starts: Ints) -> Bools:
    """Which columns take two values, beyond rounding, in some block."""
    varies = np.zeros(len(x), bool)
    for j, column in enumerate(x):
        for end in (min(starts[1], _CHUNK), starts[-1]):  # the first rows mostly settle it
            values, edges = column[:end], starts[starts < end]
            ranges = np.maximum.reduceat(values, edges) - np.minimum.reduceat(values, edges)
            if ranges.max() > 4e-15 * np.abs(values).max():
                varies[j] = True
                break
    return varies


def _well_conditioned_root(chunks: Iterator[Floats], p: int) -> Floats | None:
    """R from the Gram matrix, which is much faster; None unless rounding has no say in it."""
    with np.errstate(all="ignore"):
        gram = sum((chunk @ chunk.T for chunk in chunks), np.zeros((p, p)))
        used = np.flatnonzero(gram.any(axis=0))  # not a constant that was centred
        norms = np.sqrt(gram.diagonal()[used])
        correlation = gram[np.ix_(used, used)] / np.outer(norms, norms)
    if len(used) < max(p - 1, 1) or not (norms.min() > 1e-100 and np.isfinite(correlation).all()):
        return None
    if np.linalg.eigvalsh(correlation)[0] < _WELL_CONDITIONED:
        return None
    r = np.zeros((p, p))
    r[np.ix_(used, used)] = np.linalg.cholesky(correlation).T * norms
    return r


def _r_factor(x: Floats, starts: Ints | None) -> tuple[Floats, Floats]:
    p, n = x.shape
    edges = np.array([0, n]) if starts is None else starts
    sizes = np.diff(edges)
    means = np.add.reduceat(x, edges[:-1], axis=1) / sizes * (starts is not None)

    def chunks() -> Iterator[Floats]:
        for lo in range(0, n, _CHUNK):
            counts = np.diff(np.clip(edges, lo, lo + _CHUNK))
            yield x[:, lo : lo + _CHUNK] - np.repeat(means, counts, axis=1)

    if (r := _well_conditioned_root(chunks(), p)) is None:
        r = np.zeros((p, p))
        for chunk in chunks():
            r = qr(np.hstack([r.T, chunk]).T, overwrite_a=True, mode="raw", check_finite=False)[1]
    centre = means @ sizes / n
    between = (means.T - centre) * np.sqrt(sizes)[:, None]
    # What centring leaves of a constant is rounding, so the norm has a floor at that size.
    floor = 1e-9 * np.sqrt(n) * np.abs(centre) + 1e-300
    norms = np.maximum(np.hypot.reduce(np.vstack([r, between])), floor)
    return r / norms, norms


def r_factor(x: Floats, starts: Ints | None, intercept: int = -1) -> tuple[Floats, Floats]:
    """R of the columns centred in each block, and the norms that it was divided by.

    Without ``starts`` nothing is centred. If a subsample has full rank, apart from the
    ``intercept`` column, R is the subsample's.
    """
    if (stride := x.shape[1] // max(20_000, 20 * len(x))) > 2:
        edges = None if starts is None else np.unique(-(-starts // stride))
        r, norms = _r_factor(x[:, ::stride], edges)
        if np.delete(independent_columns(r), [intercept] * (intercept >= 0)).all():
            return r, norms
    return _r_factor(x, starts)


def independent_columns(r: Floats) -> Bools:
    """Which of some columns of `r_factor` the earlier ones do not determine.

    This is QR with limited pivoting, as in R's lm: only a dependent column is moved.
    """
    independent, first = np.ones(r.shape[1], bool), 0
    while r.shape[1]:
        r = np.asarray(np.linalg.qr(r, mode="r"))
        if not len(small := np.flatnonzero(np.abs(r.diagonal()) <= COLLINEAR)):
            break
        independent[first + small[0]] = False
        first += small[0] + 1
        r = r[small[0] :, small[0] + 1 :]
    return independent


def pivot_columns(z: Floats, tolerance: float) -> Ints:
    """The columns, of norm at most 1, whose pivots in a fully pivoted QR exceed a tolerance."""
    # Equal norms would leave the first pivot to rounding, so earlier columns get a slight lead.
    _, r, order = qr(z.T * (1 - 1e-9 * np.arange(len(z))), mode="raw", pivoting=True)
    return np.asarray(order[: np.count_nonzero(np.abs(r.diagonal()) > tolerance)])
