"""The exact fit of one environment's rows on a few plain columns."""

import numpy as np

from iqreg._typing import Bools, Floats
from iqreg.core import interior
from iqreg.core.exact import BAND
from iqreg.core.pooled import median_absolute
from iqreg.core.quantiles import order_statistics
from iqreg.core.rounding import Spans


def _band(z: Floats) -> int:
    return int(BAND * np.sqrt(z.shape[1] * (len(z) + 1)))


def rough_step(z: Floats, r: Floats, w: Floats, tau: float) -> Floats:
    """Least squares on the orthonormal z, moved to the quantile; 0 if `solve_site` needs none."""
    if 2 * _band(z) >= len(r):
        return np.zeros(len(z))
    reach = 6 * median_absolute(r)
    step = z @ (w * np.clip(r, -reach, reach))
    return np.asarray(step + order_statistics(r - step @ z, int(tau * len(r))) * (z @ w))


def _merged(
    z: Floats, r: Floats, w: Floats, tau: float, spans: Spans | None, near: Bools
) -> interior.Vertex:
    """With the rows that are not ``near`` merged into one above and one below."""
    rows, table = np.flatnonzero(near), np.vstack([z, r])
    sides = np.array([w * far for side in (r > 0, r < 0) if (far := side & ~near).any()])
    masses = sides.reshape(-1, len(r)).sum(axis=1)
    if len(masses):
        table = np.hstack([table.take(rows, axis=1), table @ sides.T / masses])
    width = spans and np.concatenate([spans.width[rows], 0 * masses])
    weights, no_levels = np.concatenate([w[rows], masses]), np.zeros(1, np.int64)
    z, y = np.ascontiguousarray(table[:-1]), table[-1]
    found = interior.solve(z, y, weights, no_levels, tau, median_absolute(y), width)
    scores = np.where(r < 0, tau - 1, tau)
    scores[rows] = found.scores[: len(rows)]
    return found._replace(scores=scores)


def solve_site(z: Floats, r: Floats, w: Floats, tau: float, spans: Spans | None) -> interior.Vertex:
    """Regress the residuals of a nearby fit on the independent columns z.

    As in `core.exact`, the band of near rows grows until no merged row changes its side.
    """
    size = np.abs(spans.outside(r) if spans else r)
    rank = len(r) - np.count_nonzero(size) + _band(z)
    while 2 * rank < len(r):
        edge = order_statistics(size, rank)
        found = _merged(z, r, w, tau, spans, near := size <= edge * (1 + 1e-6))
        left = r - found.slopes @ z
        left = spans.outside(left) if spans else left
        if found.converged and (near | (left * np.sign(r) > 1e-6 * edge)).all():
            return found
        rank *= 2
    return _merged(z, r, w, tau, spans, np.ones(len(r), bool))
