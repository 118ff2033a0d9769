"""A response that is censored on the right, on the left, or on both sides.

The estimator redistributes mass, after Portnoy (2003) and Wang and Wang (2009). Let F be the
Kaplan-Meier curve of the residuals, standardised by a model of their scale. A row that is
censored on the right at a residual c below the fit has the share

    a = (tau - F(c)) / (1 - F(c))

of its mass below the fit, and so the score tau - a. One above the fit needs no such estimate.
Left censoring is the mirror image.

F depends on the fit, so the two are iterated. Putting the share a at c and the rest at infinity
can oscillate where censoring is heavy. Here the row is uniform on an interval that starts at c
and has the share a below the fit. That has the same fixed point, and damps each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from iqreg._typing import Bools, Floats, Ints
from iqreg.core import exact, imputation
from iqreg.core.interior import Solution
from iqreg.core.kaplan_meier import KaplanMeier
from iqreg.core.pseudo_values import pseudo_values
from iqreg.core.quantiles import median_absolute
from iqreg.core.regressors import Regressors
from iqreg.core.response import NoiseModel, Response
from iqreg.core.rounding import find_rounding

_MOST_STEPS = 20
_TOLERANCE = 0.2  # the fit has settled once a step moves it by this share of its standard error
_MOST_STRATA = 8
_LEAST_EFFICIENCY = 0.3  # of a stratum, relative to the whole table
_LEAST_AT_RISK = 5  # rows that the follow-up must leave beyond a quantile


@dataclass(frozen=True, eq=False)
class CensoredResponse(Response):
    """Its working values have each censored row imputed, and residuals are theirs."""

    observed: Floats
    sides: Ints  # 1 if the true value is higher, -1 if it is lower, and 0 if it is observed
    gaps: Floats  # from a censored row's working value to its limit
    draws: Floats  # the uniform that each censored row was imputed from
    missing: Floats  # the share of each row's information that was lost
    exclusive: bool  # whether a censored value exceeds its limit, rather than may equal it
    reach: tuple[float, float] = (0.0, 1.0)
    jittered: bool = False

    def __getitem__(self, rows: Ints | slice) -> Self:
        arrays = {
            name: getattr(self, name)[rows]
            for name in ("values", "observed", "sides", "gaps", "draws", "missing")
        }
        return replace(self, **arrays)

    def subsample(self, rows: Ints, starts: Ints) -> Self:
        return self[rows]

    def standardised(self, centre: float, scale: float) -> Self:
        values, observed = (self.values - centre) / scale, (self.observed - centre) / scale
        return replace(self, values=values, observed=observed, gaps=self.gaps / scale)

    def completed(self, x: Floats, weights: Floats, starts: Ints) -> Self:
        means, sds = imputation.tobit(x, self.observed, self.sides, weights, starts)
        y, jittered = self._without_ties((self.observed - means) / sds, weights, starts)
        z, drawn, reach = (y - means) / sds, y.copy(), [0.0, 1.0]
        draws = np.zeros(len(y))
        for side, rows in self._censored():
            curve = KaplanMeier.of(side * z, rows, weights)
            draws[rows] = imputation.uniforms(side * z[rows], weights[rows])
            beyond = imputation.draw_beyond(curve, side * z[rows], draws[rows])
            drawn[rows] = means[rows] + sds[rows] * side * beyond
            reach[side > 0] = _mirrored(curve.reach(_LEAST_AT_RISK), side)
        missing = imputation.missing_information(z, self.sides)
        return replace(
            self,
            values=drawn,
            gaps=y - drawn,
            draws=draws,
            missing=missing,
            reach=(reach[0], reach[1]),
            jittered=jittered,
        )

    def _without_ties(self, z: Floats, weights: Floats, starts: Ints) -> tuple[Floats, bool]:
        """If the values are rounded, each is spread over its step, and a limit is a step's end."""
        y, events = self.observed, self.sides == 0
        edges = np.unique(np.r_[0, np.cumsum(events)][starts])
        if events.sum() < 2 or (rounding := find_rounding(y[events], edges)) is None:
            return y, False
        order = np.argsort(y[events])
        offsets, widths = (np.interp(y, y[events][order], part[order]) for part in rounding[:2])
        places = self.sides * (0.5 if self.exclusive else -0.5)
        places[events] = imputation.uniforms(z[events], weights[events]) - 0.5
        return y + offsets + places * widths, True

    def _censored(self) -> Iterator[tuple[int, Bools]]:
        """Each side that has censored rows, with those rows."""
        return ((side, rows) for side in (1, -1) if (rows := self.sides == side).any())

    def _curve(
        self, side: int, r: Floats, weights: Floats, precision: Floats | float = 1.0
    ) -> KaplanMeier:
        """Of the residuals, mirrored for the left. The other side's rows count as imputed."""
        rows = self.sides == side
        return KaplanMeier.of(side * (r + self.gaps * rows) * precision, rows, weights)

    # The solution

    def solve(
        self, x: Regressors, r: Floats, tau: float, centre: exact.Centre, noise: NoiseModel
    ) -> tuple[Solution, Floats]:
        """The fit of the working values is the start, so the caller's start has no say."""
        total, r = exact.solve(x, r, tau, "coefficients")
        # Only the distribution between a limit and the fit matters, so only that side's scale.
        precisions = {side: noise(r * (side * r < 0)) for side, _ in self._censored()}
        unknowns = x.k + len(x.starts) - 1
        error = median_absolute(r) * np.sqrt(unknowns * (x.weights @ x.weights))
        moved = 0.0
        for _ in range(_MOST_STEPS if precisions else 0):
            widths = np.zeros(len(r))
            for side, rows in self._censored():
                near = self._near_side(side, r, x.weights, precisions[side])
                precisions[side] = noise(near)
                widths[rows] = self._widths(side, r, tau, x.weights, precisions[side])[rows]
            offsets = self.gaps + self.sides * widths / 2
            step, outside = exact.solve(x, r + offsets, tau, "coefficients", widths)
            before, r = r, x.subtract(r, step.slopes, step.intercepts)
            r[(outside == 0) & (self.sides == 0)] = 0.0
            slopes, intercepts = total.slopes + step.slopes, total.intercepts + step.intercepts
            total = Solution(slopes, intercepts, step.scores, step.converged)
            if (moved := float(x.weights @ np.abs(r - before))) < _TOLERANCE * error:
                break
        # One site's fit may run off where its follow-up ends, which `followed_up` shows.
        settled = moved <= error or centre != "both"
        return total._replace(converged=total.converged and bool(settled)), r

    def _near_side(self, side: int, r: Floats, weights: Floats, precision: Floats) -> Floats:
        """The residuals before the fit, and 0 beyond it: an E-step for the model of their scale.

        The working values assume one scale per environment, so censored rows are drawn anew.
        """
        curve, rows, near = self._curve(side, r, weights, precision), self.sides == side, side * r
        limits = (side * (r + self.gaps) * precision)[rows]
        near[rows] = imputation.draw_beyond(curve, limits, self.draws[rows]) / precision[rows]
        return np.minimum(near, 0)

    def _widths(
        self, side: int, r: Floats, tau: float, weights: Floats, precision: Floats
    ) -> Floats:
        """Of the intervals that put each censored row's share a on the near side of the fit."""
        curve, level = self._curve(side, r, weights, precision), _mirrored(tau, side)
        quantile, cdf = curve.quantile(level), curve.by_row(curve.cdf)
        distances = quantile - curve.by_row(curve.values)
        shares = (level - cdf) / np.maximum(1 - cdf, 1e-12)
        # At and beyond the fit a is 0, so the width is its limit: one over the hazard there.
        usual = (quantile - curve.quantile(level / 2)) * (1 - level) / (level / 2)
        usual = usual or median_absolute(curve.values)
        near = (shares > 1e-9) & (distances > 1e-6 * usual)
        return np.asarray(np.where(near, distances / np.where(near, shares, 1), usual) / precision)

    def below(self, working: Floats, tau: float, weights: Floats) -> Floats:
        """A censored row is split by the Kaplan-Meier curve of these residuals."""
        below = super().below(working + self.gaps, tau, weights)
        for side, rows in self._censored():
            curve = self._curve(side, working, weights)
            cdf = curve.by_row(curve.cdf)[rows]
            near = np.maximum(curve.at(0.0) - cdf, 0) / np.maximum(1 - cdf, 1e-12)
            below[rows] = near if side > 0 else 1 - near
        return below

    def share_below(self, working: Floats, tau: float, weights: Floats) -> float:
        share = super().share_below(working, tau, weights)
        for side, rows in self._censored():
            beyond = side * (working + self.gaps * rows) >= 0
            if not beyond.any() and _mirrored(share, side) < 1 - 1e-9:
                return np.nan
        return share

    # The variance and the Jacobian

    def score_variances(self, scores: Floats, tau: float) -> Floats:
        """tau (1 - tau) - a (1 - a), by the law of total variance.

        That can be negative, so it is cut off at 0 and scaled to keep its mean.
        """
        within = (scores + 1 - tau) * (tau - scores) * (self.sides != 0)
        variances = np.maximum(unbiased := tau * (1 - tau) - within, 0)
        return np.asarray(variances * max(unbiased.mean() / (variances.mean() + 1e-300), 0.05))

    def information(
        self, r: Floats, scores: Floats, tau: float, precision: Floats, weights: Floats
    ) -> Floats:
        """A row's share of the score's variance, less what estimating F costs.

        That cost gives a single quantile Greenwood's variance. It is taken within strata of the
        fitted value, since rows far beyond the follow-up cannot tell the fit from the noise scale.
        """
        shares = np.maximum(self.score_variances(scores, tau) / (tau * (1 - tau)), 0.01)
        fitted, count = self.values - r, int(np.clip(len(r) // 100, 1, _MOST_STRATA))
        cuts = np.quantile(fitted, np.arange(1, count) / count) + 1e-6 * median_absolute(r)
        strata = np.searchsorted(cuts, fitted)
        for side, _ in self._censored():
            curve = self._curve(side, r, weights, precision)
            least = _LEAST_EFFICIENCY * max(curve.efficiency(weights), 0.1)
            for rows in (strata == stratum for stratum in np.unique(strata)):
                shares[rows] *= max(curve.efficiency(weights * rows), least)
        return shares

    @property
    def imputed(self) -> Bools:
        return np.asarray(self.sides != 0)

    @property
    def missing_information(self) -> Floats:
        return self.missing

    # What the follow-up reaches

    def estimable_range(
        self, working: Floats | None = None, weights: Floats | None = None
    ) -> tuple[float, float]:
        if working is None or weights is None:
            return self.reach
        ends = [0.0, 1.0]
        for side, _ in self._censored():
            reach = self._curve(side, working, weights).reach(_LEAST_AT_RISK)
            ends[side > 0] = _mirrored(reach, side)
        return ends[0], ends[1]

    def followed_up(self, working: Floats) -> list[Bools]:
        return [side * (working + self.gaps * rows) >= 0 for side, rows in self._censored()]

    def ends(self) -> list[tuple[int, float]]:
        return [(side, side * float(np.max(side * self.observed))) for side, _ in self._censored()]

    def exceedance(
        self, value: float, cells: Ints, arms: Ints, weights: Floats
    ) -> tuple[Floats, Floats]:
        y = self.observed
        passed = (y > value) | ((y == value) & (self.sides > 0) & self.exclusive)
        unknown = (self.sides != 0) & (passed != (self.sides > 0))
        if not unknown.any():
            return 1.0 * passed, np.zeros(len(y))
        if np.ptp(self.sides[unknown]):
            raise ValueError(
                f"Whether the response exceeds {value:g} is hidden by lower limits in some rows "
                "and by upper limits in others, which is not supported. Choose another value."
            )
        # On the left, time runs downwards. A limit that may equal the value precedes its ties.
        side, ranks = int(self.sides[unknown][0]), np.unique(y, return_inverse=True)[1]
        times = side * ranks + unknown * (0.25 if self.exclusive else -0.25)
        times[passed == (side > 0)] = len(y)
        survived, lost = pseudo_values(times, unknown, len(y), cells, arms, weights)
        return survived if side > 0 else 1 - survived, lost

    # For the reader

    def distribution(self, working: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Kaplan and Meier's curve. With both sides censored, the left one counts as imputed."""
        side = next((side for side, _ in self._censored()), 1)
        curve = self._curve(side, working, weights)
        if side > 0:
            return curve.values, curve.cdf
        return -curve.values[::-1], 1 - np.r_[0.0, curve.cdf[:-1]][::-1]

    def diagnostics(self, working: Floats, weights: Floats, starts: Ints) -> dict[str, Floats]:
        """Each environment's own Kaplan-Meier curve at the fit, with Greenwood's error."""
        rows = []
        for part in (slice(*ends) for ends in pairwise(starts.tolist())):
            own, r, w = self[part], working[part], weights[part]
            share, variance = own.share_below(r, 0.5, w), 0.0
            for side, _ in own._censored():  # noqa: SLF001
                variance = max(variance, own._curve(side, r, w).greenwood())  # noqa: SLF001
            rows.append(
                (share, np.sqrt(variance * w @ w), w @ own.imputed, *own.estimable_range(r, w))
            )
        names = "share_below", "share_below_se", "censored", "tau_from", "tau_to"
        return dict(zip(names, np.array(rows).T, strict=True))

    def notes(self) -> list[str]:
        return [
            "The uncensored values have many ties, so each is spread over its step before the fit."
        ] * self.jittered

    def refuse_if_censored(self, what: str, remedy: str) -> None:
        raise ValueError(f"{what} cannot take a censored response. {remedy}")


def _mirrored(level: float, side: int) -> float:
    return level if side > 0 else 1 - level


def censored_response(y: Floats, sides: ArrayLike, exclusive: bool) -> Response:
    """Its working values are the limits until it is `completed`."""
    return CensoredResponse(y, y, np.asarray(sides, np.int64), 0 * y, 0 * y, 0 * y, exclusive)
