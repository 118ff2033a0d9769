"""The weighted Kaplan-Meier estimate of a distribution, from right-censored values."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Bools, Floats, Ints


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
        order = np.argsort(values + 1e-9 * np.abs(values).mean() * censored)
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

    def variance_integrals(self, value: float) -> tuple[float, float, float]:
        """The integrals of dLambda / S up to a value, with the weights 1 / G, 1 and G.

        S is the survival function and G that of the censoring. Times S^2 / n, they are the
        variances of this estimate (Greenwood's), of one without censoring, and of one that knows
        the distribution beyond each censored row.
        """
        rows = self.values <= value
        survival, at_risk = self._survival_before()[rows], self.at_risk[rows]
        steps = self.hazards[rows] / survival
        return (
            float(steps @ (survival / at_risk)),
            float(steps.sum()),
            float(steps @ (at_risk / survival)),
        )
