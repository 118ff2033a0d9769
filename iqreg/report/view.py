"""The labelled statistics that summaries and plots are made from."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from iqreg._lazy import Deferred
from iqreg._typing import Bools, Floats, Ints

HEADLINE = "headline"  # the category of a caution that opens the summary, and is no warning
METHOD = "method"  # ... and of a note that only the detailed summary has
# What an arrow's direction rests on, in the words of summaries and legends.
ARROW_BASES = {
    "order": "from your order",
    "forbid": "from what you forbid",
    "experiment": "from a named experiment",
    "activity": "from an activity target",
    "data": "from the data",
    "unchecked": "that may point the wrong way",
}


@dataclass(frozen=True, eq=False)
class DataView:
    response: str
    terms: list[str]
    n_rows: int
    n_env: int
    n_clusters: int | None
    n_missing: int
    n_weightless: int
    env_intercepts: bool
    n_left: int  # the rows that are censored on each side
    n_right: int
    event: str | None  # of a response with two values, the higher one


@dataclass(frozen=True, eq=False)
class ShapesView:
    """The splines and interactions among the selected terms."""

    bends: list[str]
    products: list[tuple[str, str]]
    pvalues: dict[str, float]  # joint tests of each such term's columns
    unclear: list[str]  # smooth terms whose bend is kept, though the data do not show it clearly


@dataclass(frozen=True, eq=False)
class PartialView:
    """The partial dependence of the fit on one variable."""

    variable: object
    response: str
    tau: float
    alpha: float
    grid: list[Any]  # numbers, or a factor's levels
    curve: Floats
    band: Floats  # (2, points)
    site_curves: pd.DataFrame  # environments by points
    aside: Bools
    rug: Floats | None  # None for a factor
    left_out: bool
    env_intercepts: bool


@dataclass(frozen=True, eq=False)
class CentilesView:
    """One panel of reference curves. ``curves`` and ``rows`` have x as their index."""

    curves: pd.DataFrame  # a column per tau
    rows: pd.Series  # the responses
    sides: Ints  # on which side each is censored, if on any
    observed: tuple[float, float]  # how far any observation goes
    held: dict[Hashable, Any]  # the other variables' values


@dataclass(frozen=True, eq=False)
class FitView:
    data: DataView
    env_name: str
    n_fitted: int  # the rows of the environments that were not set aside
    tau: float
    estimator: str
    gamma: float
    rule: str
    verdict: str
    drift: float
    set_aside: list[object]
    bandwidth: float  # of the coefficients; 0 if they are exact
    cov_type: str
    optimizer: str
    completed: bool
    selected: list[str]
    params: pd.Series
    bse: pd.Series  # NaN where not selected
    prsquared: float
    loss: float
    pooled_loss: float
    statistic: float
    df: int
    pvalue: float
    residual_size: float  # the standard deviation of normal noise with that loss
    term_of: dict[str, str]  # by column, without the intercept
    roles: pd.DataFrame | None  # None if they were never stored, and the rows are gone
    alpha: float  # of all limits
    may_vary: list[str]  # selected terms that seem to vary, on weak evidence
    near_copies: dict[str, list[str]]  # by selected term, the left-out ones that would do as well
    shapes: ShapesView | None  # None unless the user asked for curves
    bent: list[str]  # linear terms whose effect is clearly nonlinear
    error_df: float
    n_screened: int | None  # the terms that screening left
    cautions: list[tuple[str, str]]  # a warning's class, HEADLINE, METHOD or ""; and its text
    # By term and column: value, lower and upper, without possible effects of y.
    sizes: Deferred[pd.DataFrame] = Deferred()
    pooled_drift: Deferred[float] = Deferred()
    # These cost a refit for each left-out term, and only the detailed summary reads them.
    left_out: Deferred[pd.DataFrame] = Deferred()
    varying: Deferred[pd.DataFrame] = Deferred()  # by column, for the terms that break invariance
    # An omitted term, a column, and its coefficient with that term.
    changes: Deferred[list[tuple[str, str, float]]] = Deferred()


@dataclass(frozen=True, eq=False)
class EffectView:
    """The tables are those of `EffectResults`."""

    data: DataView
    treatment: str
    levels: list[str]  # the reference and then the others; empty for a number
    adjusters: list[str]
    alpha: float
    table: pd.DataFrame
    tests: pd.DataFrame
    sites: pd.DataFrame
    trait: str | None
    by: pd.DataFrame | None
    arms: Floats | None  # if the treatment is constant within sites, each one's level or value
    step: float | None  # of a rounded response; 0 if its steps are uneven
    on_mass_point: Bools  # the rows of the table that compare the arms' quantiles directly
    warnings: list[str]
    notes: list[str]
    call: str | None = None

    @property
    def confidence(self) -> str:
        """The intervals' level, such as "95%"."""
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def of_probabilities(self) -> bool:
        return self.table.index.names[0] == "above"

    @property
    def positions(self) -> list[Any]:
        """The quantiles or thresholds that have an estimate."""
        return list(self.table[self.table["sites"] > 0].index.unique(0))

    def most_central(self, positions: Iterable[Any]) -> Any:
        """The quantile nearest the median, or the threshold that splits the rows most evenly."""
        if not self.of_probabilities:
            return min(positions, key=lambda tau: abs(tau - 0.5))
        both = self.table[["reference_probability", "probability"]].mean(axis=1)
        shares = both.groupby(level=0, sort=False).mean()
        return min(positions, key=lambda value: abs(shares.loc[value] - 0.5))


@dataclass(frozen=True, eq=False)
class NetworkView:
    """The fields are those of `DiscoveredNetwork`."""

    edges: pd.DataFrame
    links: pd.DataFrame  # those without a direction
    disturbed: pd.DataFrame | None  # None for votes
    conflicts: pd.DataFrame | None
    logged: tuple[Hashable, ...]
    unfitted: list[Hashable]
    tau: float  # of the coefficients
    thresholds: tuple[float, float]
    orient: bool
    n_fits: int
    n_failed: int
    warnings: tuple[str, ...]
