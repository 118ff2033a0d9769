"""The weighted Kaplan-Meier estimate of a distribution, from right-censored values."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.quantiles import median_absolute


class KaplanMeier(NamedTuple):
    """Each array has an entry per row, in ascending order of the values."""

    order: Ints
    values: Floats
    at_risk: Floats  # as a share of the total weight
    hazards: Floats
    cdf: Floats  # just after the row

    @classmethod
    def of(cls, values: Floats, censored: Bools, weights: Floats) -> "KaplanMeier":
        """A censored value that ties with an event, up to rounding, comes after it."""
        order = np.argsort(values + 1e-9 * median_absolute(values) * censored)
        w = weights[order] / weights.sum()
        at_risk = np.cumsum(w[::-1])[::-1]
        hazards = w / np.maximum(at_risk, 1e-300) * ~censored[order]
        return cls(order, values[order], at_risk, hazards, 1 - np.cumprod(1 - hazards))

    def by_row(self, sorted_values: Floats) -> Floats:
        """In the order of the rows that were given."""
        out = np.empty(len(self.order))
        out[self.order] = sorted_values
        return out

    def at(self, value: float) -> float:
        count = int(np.searchsorted(self.values, value, "right"))
        return float(self.cdf[count - 1]) if count else 0.0

    def quantile(self, level: float) -> float:
        """If the curve ends below that level, the last value."""
        return float(self.values[np.searchsorted(self.cdf[:-1], level - 1e-9)])

    def nelson_aalen(self) -> tuple[Floats, Floats]:
        """The distinct values of the events, and the cumulative hazard at each."""
        values, at_risk, hazards = (
            a[self.hazards > 0] for a in (self.values, self.at_risk, self.hazards)
        )
        firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 0)
        return values[firsts], np.cumsum(
            np.add.reduceat(hazards * at_risk, firsts) / at_risk[firsts]
        )

    def reach(self, least_rows: int) -> float:
        """The highest level that the curve attains before censoring leaves it too few rows.

        That is under ``least_rows``, and under half of those that it would have had.
        """
        enough = np.arange(len(self.cdf), 0, -1) >= least_rows
        usable = enough | (self.at_risk >= 0.5 * self._survival_before())
        return float(self.cdf[usable].max(initial=0.0))

    def _survival_before(self) -> Floats:
        return np.maximum(1 - np.r_[0.0, self.cdf[:-1]], 1e-12)

    def greenwood(self) -> float:
        """n times the variance of the curve at 0."""
        return (1 - self.at(0.0)) ** 2 * float((self.hazards / self.at_risk) @ (self.values <= 0))

    def efficiency(self, weights: Floats) -> float:
        """The standard error at 0 if F were known beyond each censored row, over Greenwood's.

        With S the survival function and G that of the censoring, among rows of these weights, the
        variances are in the ratio I(1)^2 / I(G) to I(1 / G), where I(h) integrates h dLambda / S.
        """
        w, rows = weights[self.order], self.values <= 0
        survival = self._survival_before()[rows]
        if not (steps := self.hazards[rows] / survival).any():
            return 1.0
        followed = np.clip(np.cumsum(w[::-1])[::-1][rows] / w.sum() / survival, 1e-4, 1)
        return float(steps.sum() / np.sqrt((steps @ followed) * (steps @ (1 / followed))))
