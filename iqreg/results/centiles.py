"""A quantile process as reference curves: their plot, their check, and a person's centile."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from iqreg._typing import Floats
from iqreg._validation import count, listing
from iqreg.design.design import NEW, Design, Rows
from iqreg.design.variables import Variables
from iqreg.estimators.record import Record
from iqreg.exceptions import DataWarning, InferenceWarning, two_valued, warn
from iqreg.report.view import CentilesView
from iqreg.results.calibration import BANDS, Curves
from iqreg.results.partial_dependence import grid_of, typical_row
from iqreg.results.predicting import fitted_at
from iqreg.results.specification import NumericDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_QUANTILES = 5


def interpolated_levels(y: Floats, quantiles: Floats, taus: Floats) -> Floats:
    """Linear in y on the normal scale, for (rows, taus) ``quantiles`` that are sorted.

    Each tail goes on at the slope between its outermost quantile and the middle one.
    """
    z, rows, last = ndtri(taus), np.arange(len(y)), len(taus) - 1
    under, reached = (
        np.sum(side, axis=1) for side in (quantiles < y[:, None], quantiles <= y[:, None])
    )
    low = np.where(under > last, last // 2, np.maximum(under - 1, 0))
    high = np.where(under == 0, (last + 1) // 2, np.minimum(under, last))
    width = np.maximum(quantiles[rows, high] - quantiles[rows, low], 1e-150)
    anchor = np.where(under > last, last, low)
    between = z[anchor] + (y - quantiles[rows, anchor]) / width * (z[high] - z[low])
    on_fit = (z[np.minimum(under, last)] + z[reached - 1]) / 2
    levels = np.clip(ndtr(np.where(reached > under, on_fit, between)), 1e-15, 1 - 1e-15)
    return np.where(np.isnan(y) | np.isnan(quantiles).any(axis=1), np.nan, levels)


class ReferenceCurves:
    """The part of `QuantileProcess` that reads its fits together, as one distribution."""

    taus: list[float]
    _numeric: NumericDesign
    _design: Design
    _records: dict[float, Record]

    def _rows(self, new: Any, env: Any, by_env: bool) -> Rows:
        terms = frozenset[int]().union(*(record.terms for record in self._records.values()))
        return self._design.rows(new, terms, env, by_env=by_env)

    def _predict(self, rows: Rows) -> pd.DataFrame:
        fitted = np.array([fitted_at(self._design, rows, r) for r in self._records.values()])
        ordered = np.sort(fitted.T, axis=1)
        fitted.T[~np.isnan(fitted.T)] = ordered[~np.isnan(ordered)]
        return pd.DataFrame(fitted.T, rows.labels, pd.Index(self.taus, name="tau"))

    def centile(self, new: Any = None, *, env: Any = None, endog: Any = None) -> pd.Series:
        """Where each row's response lies among the fitted quantiles, as a level from 0 to 1.

        It rises with the response. Between the quantiles it is interpolated on the normal scale,
        so ``scipy.stats.norm.ppf`` of it is a z-score. **Beyond the outer quantiles it is
        extrapolated** as a normal tail, which the data do not support: read such a level only as
        lying beyond them. The process needs at least five quantiles, on both sides of the median.

        Parameters
        ----------
        new : table or array, optional
            With the response. By default, the training rows. An incomplete row gets NaN, and so
            does a censored one.
        env : label, column name or array, optional
            As in `predict`.
        endog : array, optional
            The response, for a model made from arrays.
        """
        design = self._design
        if len(self.taus) < _LEAST_QUANTILES or not self.taus[0] < 0.5 < self.taus[-1]:
            raise ValueError(
                f"centile needs at least {_LEAST_QUANTILES} quantiles, on both sides of the "
                f"median, and this process has {listing(self.taus)}. Fit more, such as "
                "fit_process([0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])."
            )
        if design.scale and design.scale.event is not None:
            raise ValueError(two_valued(design.response))
        if new is None and endog is not None:
            raise ValueError("endog is the response of new rows; pass those as new.")
        y, censored = design.own_response() if new is None else design.response_of(new, endog)
        if censored.any():
            warn(f"{censored.sum():,} rows are censored, so they get no centile.", InferenceWarning)
        fitted = self._predict(self._rows(new, env, False))
        levels = interpolated_levels(y, fitted.to_numpy(), np.array(self.taus))
        return pd.Series(np.where(censored, np.nan, levels), fitted.index, name="centile")

    def _curves(self, x: Any, by: Any) -> tuple[Curves, Hashable, Hashable | None]:
        """With the variables that the arguments name; by default the first number."""
        encoding, given = self._design.encoding, {"x": x, "by": by}
        names = {k: Variables.find(encoding, v, k) for k, v in given.items() if v is not None}
        curves = Curves(self._numeric, list(self._records.values()), *names.values())
        name = names.get("x", next(iter(curves.numbers()), None))
        if name is None or curves.variables.levels(name) is not None:
            cause = "no selected term reads one" if name is None else f"{name!r} has levels"
            raise ValueError(f"x needs a number, and {cause}; use a fit's plot_partial.")
        return curves, name, names.get("by")

    def diagnostics(
        self, x: str | None = None, *, by: str | None = None, bands: int = BANDS
    ) -> pd.DataFrame:
        """The share of rows below each curve, by group and by band of a variable.

        Parameters
        ----------
        x : str, optional
            A numeric variable; by default the first that has a curve, or else the first.
        by : str, optional
            A factor; by default that of ``s(x, by=...)``, or else the first.
        bands : int
            They hold about equally many rows.

        Returns
        -------
        DataFrame
            Indexed by tau, group and band. ``share_below`` should be tau, within a few times
            ``share_below_se``. ``misfit`` marks where it is far from that, and significantly so
            among all rows of this table. Environments that were set aside take no part.
        """
        curves, name, group = self._curves(x, by)
        group = next(iter(curves.groupings(name)), None) if group is None else group
        return curves.shares(curves.bands(name, count("bands", bands)), curves.groups(group))

    def plot_diagnostics(
        self,
        x: str | None = None,
        *,
        by: str | None = None,
        bands: int = BANDS,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """`diagnostics`, with a panel per group. Each curve's shares should follow its line."""
        from iqreg.report.plots.centiles import shares_below

        return shares_below(self.diagnostics(x, by=by, bands=bands), fig)

    def _panel(self, curves: Curves, name: Hashable, at: Mapping[Any, Any]) -> CentilesView:
        """Only the rows at the levels in ``at`` are drawn, and set the range."""
        design, variables, shown = self._design, curves.variables, curves.used.copy()
        for other in (
            other for other in at if other in variables.frame and variables.levels(other)
        ):
            shown &= (variables.frame[other] == at[other]).to_numpy()
        within = shown if shown.any() else curves.used
        fixed = typical_row(variables, self._numeric.sample.mass * within, at)
        del fixed[name]
        grid = pd.Index(grid_of(variables, name, within), name=name)
        new = pd.DataFrame({name: grid} | {k: [value] * len(grid) for k, value in fixed.items()})
        rows = Rows(grid, design.encode(new, curves.selected)[1], np.full(len(grid), NEW))
        sides = np.zeros(len(shown)) if design.sides is None else design.sides
        return CentilesView(
            curves=self._predict(rows),
            rows=pd.Series(design.y, variables.frame[name], name=design.response)[shown],
            sides=sides[shown].astype(np.int64),
            observed=(c.lowest, c.highest) if (c := design.censoring) else (-np.inf, np.inf),
            held=fixed,
        )

    def plot_centiles(
        self,
        x: str,
        *,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        by: str | None = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Reference curves: each fitted quantile against x, over the data. None cross.

        Each group has a panel, with only its own rows. A curve is dotted where it lies beyond
        every observation of a censored response.

        Parameters
        ----------
        x : str
            A numeric variable, or a term that reads only one.
        at : mapping, optional
            Values of the other variables; by default the median, or the commonest level. Only
            the rows at a level given here are drawn. With ``env_intercepts``, the curves are
            those of the average environment.
        ax : Axes, optional
            Draws one panel, of the commonest group unless ``at`` names it.
        by : str, optional
            The factor whose levels are the panels; by default that of ``s(x, by=...)``, or else
            the first. There is one panel if ``at`` sets it.
        """
        from iqreg.report.plots.centiles import centile_panels

        (curves, name, group), given = self._curves(x, by), dict[Hashable, Any](at or {})
        if name in given:
            warn(f"at cannot set {name!r}, which is the horizontal axis.", DataWarning)
        if ax is not None and (by is not None or fig is not None):
            raise ValueError("ax holds one panel; pass fig instead, or name the group in at.")
        group = next(iter(curves.groupings(name)), None) if group is None else group
        settings: list[dict[Any, Any]] = [given]
        if group is not None and group not in given:
            groups = curves.groups(group)
            sizes = np.bincount(groups.codes + 1, self._numeric.sample.mass * curves.used)[1:]
            chosen = np.flatnonzero(sizes) if ax is None else [sizes.argmax()]
            settings = [{group: groups.labels[i]} | given for i in chosen]
        return centile_panels([self._panel(curves, name, each) for each in settings], ax, fig)
