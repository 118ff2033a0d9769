"""Pseudo-values of survival to a given time, which stand in for indicators that are censored.

They are the doubly robust transformation of Rubin and van der Laan (2007). With G the
Kaplan-Meier curve of the censoring in a row's cell, and Q(u) the chance of surviving from u to
the end, row i gets

    V_i / G(t_i-) - sum over earlier censorings u of Q(u) (1 / G(u) - 1 / G(u-)),

where V is its indicator, or Q(t_i) if it is censored. A cell's mean is then its own Kaplan-Meier
estimate. Q comes from the whole arm, and so continues a cell whose follow-up ends early.
"""

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.kaplan_meier import KaplanMeier


def _earlier_sums(values: Floats, firsts: Ints) -> Floats:
    """The sum over the earlier rows of each row's cell, which starts at its entry of ``firsts``."""
    sums = np.cumsum(values) - values
    return np.asarray(sums - sums[firsts])


def pseudo_values(
    times: Floats, censored: Bools, end: float, cells: Ints, arms: Ints, weights: Floats
) -> tuple[Floats, Floats]:
    """Also each row's share of missing information. Survivors have the time ``end``."""
    survived, q, lost = times == end, np.zeros(len(times)), np.zeros(len(times))
    unreached = np.zeros(len(times), bool)
    for rows in (arms == arm for arm in np.unique(arms)):
        curve = KaplanMeier.of(times[rows], (censored | survived)[rows], weights[rows])
        last = 1 - curve.cdf[-1]
        q[rows] = last / np.maximum(1 - curve.by_row(curve.cdf), 1e-300)
        lost[rows] = (censored * q * (1 - q))[rows] / max(last * (1 - last), 1e-12)
        unreached[rows] = last > 1e-12 and not survived[rows].any()
    order = np.lexsort((times, cells))
    cell, w = cells[order], weights[order]
    firsts, stops = np.searchsorted(cell, cell), np.searchsorted(cell, cell, "right")
    at_risk = np.bincount(cell, w)[cell] - _earlier_sums(w, firsts)
    has_heirs = censored[order] & (np.arange(len(cell)) < stops - 1)
    steps = -np.log1p(-np.minimum(has_heirs * w / np.maximum(at_risk, w), 1 - 1e-9))
    inverse = np.exp(_earlier_sums(steps, firsts))  # 1 / G just before each row
    values = np.empty(len(times))
    values[order] = np.where(censored, q, survived)[order] * inverse
    values[order] -= _earlier_sums(q[order] * inverse * np.expm1(steps), firsts)
    return np.where(unreached, np.nan, values), lost
