"""The response, and all that depends on how it was observed.

No other module asks which kind it has. A new kind is a subclass of `Response` that overrides
what differs. Exact and rounded responses are here, and censored ones in `censoring`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core import exact
from iqreg.core.interior import Solution
from iqreg.core.kernels import check_loss, smoothed_loss
from iqreg.core.quantiles import pooled_quantiles, thinned, uniform_mixture_quantiles
from iqreg.core.regressors import Regressors
from iqreg.core.rounding import find_rounding

NoiseModel = Callable[[Floats], Floats]  # from residuals to the inverse of each row's scale


@dataclass(frozen=True, eq=False)
class Response:
    """A continuous response, observed exactly.

    Methods take residuals as `residuals` defines them, one per row.
    """

    values: Floats  # the working values, which the search, the graph and the curves read

    allows_for_ties: ClassVar[bool] = False  # whether errors and tests hold on a mass point

    # Other rows and units

    def __getitem__(self, rows: Ints | slice) -> Self:
        return type(self)(self.values[rows])

    def subsample(self, rows: Ints, starts: Ints) -> "Response":
        """The response of a table that has only these rows, in the environments ``starts``."""
        return response_of(self.values[rows], starts)

    def standardised(self, centre: float, scale: float) -> Self:
        return type(self)((self.values - centre) / scale)

    def completed(self, x: Floats, weights: Floats, starts: Ints) -> Self:
        """With working values that suit these columns and rows."""
        return self

    # The solution and the loss

    @property
    def reported(self) -> "Response":
        """The response whose fit is reported. Errors and tests rest on this one's own."""
        return self

    def residuals(self, working: Floats) -> Floats:
        """From the residuals of the working values."""
        return working

    def solve(
        self, x: Regressors, r: Floats, tau: float, centre: exact.Centre, noise: NoiseModel
    ) -> tuple[Solution, Floats]:
        """Regress the residuals r of a starting fit on x: the change, and the new residuals."""
        return exact.solve(x, r, tau, centre)

    def loss(self, working: Floats, tau: float) -> Floats:
        """Each row's check loss, given the residuals of the working values."""
        return check_loss(working, tau)

    def below(self, working: Floats, tau: float, weights: Floats) -> Floats:
        """How much of each row lies below a fit that was made with these ``weights``."""
        rounding = 1e-7 * np.median(np.abs(working)) + 1e-14 * np.abs(self.values).mean()
        return 0.5 - 0.5 * np.sign(working) * (np.abs(working) > rounding)

    def share_below(self, working: Floats, tau: float, weights: Floats) -> float:
        """The weighted mean of `below`; NaN if these rows do not show it."""
        return float(weights @ self.below(working, tau, weights))

    # The scores and their variance

    def scores(self, r: Floats, tau: float, on_fit: Floats | float) -> Floats:
        """tau - 1(r < 0), and ``on_fit`` where r is 0."""
        return np.where(r == 0, on_fit, tau - (r < 0))

    def score_variances(self, scores: Floats, tau: float) -> Floats | float:
        """An unbiased estimate of each score's variance; one number if it is known."""
        return tau * (1 - tau)

    # The Jacobian, which is a density at the fit

    @property
    def widths(self) -> Floats:
        """Of the interval that each value stands for; no bandwidth should be much smaller."""
        return np.broadcast_to(0.0, len(self.values))

    def information(
        self, r: Floats, scores: Floats, tau: float, precision: Floats, weights: Floats
    ) -> Floats | float:
        """The factor from the density of each row's working value to its part of the Jacobian."""
        return 1.0

    def magnitudes(self, r: Floats) -> Floats:
        """|r|, for the model of the noise scale."""
        return np.abs(r)

    def residual_quantiles(
        self, r: Floats, precision: Floats | float, weights: Floats | None, levels: list[float]
    ) -> Floats:
        """Of the residuals times their ``precision``."""
        return pooled_quantiles(r * precision, weights, levels)

    def smoothed_scores(
        self, r: Floats, tau: float, inverse: Floats | float
    ) -> tuple[Floats, Floats]:
        """The gradient of the smoothed loss and its derivative, at bandwidths 1 / ``inverse``."""
        _, gradient, density, _ = smoothed_loss(r * inverse, tau, 1.0)
        return gradient, density * inverse

    def kernel_weights(self, r: Floats, inverse: Floats) -> Floats:
        """That derivative alone: a Gaussian kernel."""
        u = r * inverse
        np.minimum(np.square(u, out=u), 100, out=u)
        return np.exp(np.multiply(u, -0.5, out=u), out=u) * inverse / np.sqrt(2 * np.pi)

    # What was not observed

    @property
    def imputed(self) -> Bools:
        """The rows whose working value was drawn from a model."""
        return np.broadcast_to(False, len(self.values))

    @property
    def missing_information(self) -> Floats | float:
        """The share of each working value's variance that the draw, and not the data, gave it."""
        return 0.0

    def estimable_range(
        self, working: Floats | None = None, weights: Floats | None = None
    ) -> tuple[float, float]:
        """The quantiles that these residuals reach; without any, those that the table does."""
        return 0.0, 1.0

    def followed_up(self, working: Floats) -> list[Bools]:
        """For each censored side, the rows that were observed as far as the fit."""
        return []

    def ends(self) -> list[tuple[int, float]]:
        """Each censored side, as 1 or -1, with the value beyond which nothing was observed."""
        return []

    def refuse_if_censored(self, what: str, remedy: str) -> None:
        """For a method that would take the working values for observed ones."""

    def exceedance(
        self, value: float, cells: Ints, arms: Ints, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Whether each row exceeds a value, and the share of information on that which it lacks.

        Where that was not observed, the first is a pseudo-value with the right mean in each of
        the ``cells``, which are nested in the ``arms``. It is NaN in an arm that cannot tell.
        """
        return (self.values > value).astype(float), np.zeros(len(cells))

    # For the reader

    def distribution(self, working: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The sorted residuals, and their distribution function."""
        order = np.argsort(working)
        return working[order], np.cumsum(weights[order]) / weights.sum()

    def diagnostics(self, working: Floats, weights: Floats, starts: Ints) -> dict[str, Floats]:
        """Columns by environment that join the usual ones, or replace them."""
        return {}

    @property
    def step(self) -> float | None:
        """The unit of rounding: 0 if the steps are uneven, and None if there are none."""
        return None

    def notes(self) -> list[str]:
        """What a summary should say of the method."""
        return []


@dataclass(frozen=True, eq=False)
class RoundedResponse(Response):
    """A response with few values, such as whole days. Its quantiles move in steps.

    Errors and tests use averaged jittering, after Machado and Santos Silva (2005). They add
    uniform noise and average the fits. Here the check loss is averaged over that noise in closed
    form, so nothing is random. Residuals are those of the middle of each row's interval.
    """

    offsets: Floats  # from each value to the middle of its interval
    interval_widths: Floats
    common_width: float  # or 0

    allows_for_ties: ClassVar[bool] = True

    def __getitem__(self, rows: Ints | slice) -> Self:
        arrays = self.values[rows], self.offsets[rows], self.widths[rows]
        return type(self)(*arrays, self.common_width)

    def standardised(self, centre: float, scale: float) -> Self:
        arrays = (self.values - centre) / scale, self.offsets / scale, self.widths / scale
        return type(self)(*arrays, self.common_width / scale)

    @property
    def reported(self) -> Response:
        return Response(self.values)

    def residuals(self, working: Floats) -> Floats:
        return working + self.offsets

    def solve(
        self, x: Regressors, r: Floats, tau: float, centre: exact.Centre, noise: NoiseModel
    ) -> tuple[Solution, Floats]:
        solution, _ = exact.solve(x, r, tau, centre, self.widths)
        r = x.subtract(r, solution.slopes, solution.intercepts)
        return solution._replace(scores=self.scores(r, tau, 0.0)), r

    def below(self, working: Floats, tau: float, weights: Floats) -> Floats:
        """Many rows lie on the fit. They are split so that a share tau lies below in all."""
        below = super().below(working, tau, weights)
        if tied := weights @ (below == 0.5):
            below[below == 0.5] = np.clip(0.5 + weights @ (tau - below) / tied, 0, 1)
        return below

    def scores(self, r: Floats, tau: float, on_fit: Floats | float) -> Floats:
        return np.clip(0.5 + r / self.widths, 0, 1) + (tau - 1)

    def score_variances(self, scores: Floats, tau: float) -> Floats:
        """By the law of total variance: less the variance within the row's interval."""
        return tau * (1 - tau) - (scores + 1 - tau) * (tau - scores)

    @property
    def widths(self) -> Floats:
        return self.interval_widths

    def magnitudes(self, r: Floats) -> Floats:
        return np.hypot(r, self.widths / 4)

    def residual_quantiles(
        self, r: Floats, precision: Floats | float, weights: Floats | None, levels: list[float]
    ) -> Floats:
        arrays = r * precision, self.widths * precision
        middles, widths = (thinned(values, 50_000) for values in arrays)
        mass = 1.0 if weights is None else thinned(weights, 50_000)
        return uniform_mixture_quantiles(middles, widths, mass, levels)

    def smoothed_scores(
        self, r: Floats, tau: float, inverse: Floats | float
    ) -> tuple[Floats, Floats]:
        widths = self.widths
        low, high = (smoothed_loss((r + end * widths) * inverse, tau, 1.0) for end in (-0.5, 0.5))
        return (low[0] - high[0]) / (widths * inverse), np.maximum(low[1] - high[1], 1e-22) / widths

    def kernel_weights(self, r: Floats, inverse: Floats) -> Floats:
        return self.smoothed_scores(r, 0.5, inverse)[1]

    @property
    def step(self) -> float:
        return self.common_width

    def notes(self) -> list[str]:
        kind = f"moves in steps of {self.step:.4g}" if self.step else "has many ties"
        return [
            f"The response {kind}, so errors, tests and each environment's own estimates use "
            "averaged jittering: each value is spread evenly over its step. The coefficients are "
            "the exact fit, and their errors include its distance from the jittered one."
        ]


def response_of(y: Floats, starts: Ints) -> Response:
    """The kind that suits uncensored values, whose rows are sorted by environment."""
    rounding = find_rounding(y, starts)
    return Response(y) if rounding is None else RoundedResponse(y, *rounding)
