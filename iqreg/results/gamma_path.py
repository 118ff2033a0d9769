"""Fits along a range of gammas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from iqreg.results.mixins import Summarised
from iqreg.results.specification import NumericDesign
from iqreg.studies.refits import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class GammaPath(Summarised):
    """What `InvariantQuantReg.gamma_path` returns.

    Attributes
    ----------
    tau : float
    params : DataFrame
        Coefficients, with a row per gamma.
    selected : dict
        The selected terms at each gamma.
    pvalues : Series
        The invariance test of each selected set.
    """

    tau: float
    params: pd.DataFrame
    selected: dict[float, list[str]]
    pvalues: pd.Series
    _spreads: pd.Series  # a natural change in each column but the intercept

    def __repr__(self) -> str:
        return f"<GammaPath: tau={self.tau:g}, gammas={list(self.selected)}>"

    def summary(self) -> "Summary":
        """The selected set and its test at each gamma."""
        from iqreg.report.tables import Report, Table, pvalue

        rows = [(f"{g:g}", pvalue(self.pvalues[g]), ", ".join(s)) for g, s in self.selected.items()]
        title = f"Gamma path at tau = {self.tau:g}"
        return Report([Table(rows, ["gamma", "invariance p", "selected"], "lll", title)])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Slopes per standard deviation against gamma, shaded where the test rejects."""
        from iqreg.report.plots.paths import gamma_path

        return gamma_path(self.params[self._spreads.index] * self._spreads, self.pvalues, ax)


def tabulate_path(model: NumericDesign, tau: float, points: Mapping[float, Point]) -> GammaPath:
    sample, index = model.sample, pd.Index(list(points), name="gamma")
    spreads = pd.Series(model.steps, model.column_names)
    return GammaPath(
        tau,
        pd.DataFrame([point.coefficients for point in points.values()], index, model.column_names),
        {gamma: model.names(point.terms) for gamma, point in points.items()},
        pd.Series([point.pvalue for point in points.values()], index, name="pvalue"),
        spreads[model.formula_columns & (np.arange(len(spreads)) != sample.intercept)],
    )
