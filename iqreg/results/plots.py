"""A fit's plots. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from iqreg._validation import choice
from iqreg.inference import diagnostics
from iqreg.results.coefficients import Coefficients
from iqreg.results.fit_tables import diagnostics_table, gate_history, tuning_table
from iqreg.results.heterogeneity import Heterogeneity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots(Coefficients, Heterogeneity):
    def plot_coefficients(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Slopes with their intervals, beside the pooled fit's, per standard deviation.

        A dummy is shown as the change from one level to the other.
        """
        from iqreg.report.plots.fit import coefficients

        limits = self.conf_int(alpha)
        table = pd.DataFrame({"estimate": self.params, "lower": limits[0], "upper": limits[1]})
        table = table.assign(pooled=self.pooled_params).mul(self._numeric.steps, axis=0)
        slopes = np.arange(len(table)) != self._design.encoding.intercept
        table = table[slopes & self._numeric.formula_columns]
        return coefficients(table, self._design.response, self.tau, alpha, ax)

    def plot_tradeoff(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each candidate set's loss against its drift, with the choice marked."""
        from iqreg.report.plots.tradeoff import tradeoff

        self._design.require_environments("plot_tradeoff")
        everything = self._record.details.losses.pooled, self._current.invariance.pooled_drift
        return tradeoff(
            tuning_table(self._numeric, self._current), everything, self._design.response, ax
        )

    def plot_calibration(self, *, ax: "Axes | None" = None) -> "Figure":
        """The share of each environment's rows below the fit, against tau."""
        from iqreg.report.plots.fit import calibration

        return calibration(diagnostics_table(self._numeric, self._record), self.tau, ax)

    def plot_residuals(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each environment's distribution function of the residuals, which should be tau at 0.

        For a censored response these are Kaplan-Meier curves, which end with the follow-up.
        """
        from iqreg.report.plots.residuals import distributions

        sample, r, design = self._numeric.sample, self._residuals, self._design
        curves = {
            label: sample.response[rows].distribution(r[rows], sample.weights[rows])
            for label, rows in zip(
                design.env_labels, map(sample.rows, range(sample.n_env)), strict=True
            )
        }
        return distributions(curves, design.response, self.tau, design.censoring is not None, ax)

    def plot_moments(self, *, ax: "Axes | None" = None) -> "Figure":
        """Which selected column misfits in which environment, as z-scores of the moments."""
        from iqreg.report.plots.fit import moments

        numeric = self._numeric
        columns = numeric.terms.support(self._record.terms)
        scores = diagnostics.standardised_moments(
            numeric.sample, columns, self._residuals, self.tau, self._record.aside
        )
        names = [numeric.column_names[j] for j in columns]
        if (key := self.env_intercepts) is None:
            key = diagnostics_table(numeric, self._record)["share_below"]
        order = key.argsort(kind="stable")
        return moments(pd.DataFrame(scores, numeric.env_index, names).iloc[order], ax)

    def plot_diagnostics(self, *, fig: "Figure | None" = None) -> "Figure":
        """`plot_calibration` and `plot_moments` side by side.

        An intercept of its own puts a share tau of each environment below the fit. With
        ``env_intercepts`` the left panel therefore shows those intercepts.
        """
        from iqreg.report.plots.fit import diagnostic_axes, intercepts

        columns = list(self.params.index[self._fitted])
        fig, left, right = diagnostic_axes(self.model.env_labels, columns, fig)
        if self._design.env_intercepts:
            table = diagnostics_table(self._numeric, self._record).assign(
                level=self.env_intercepts, std_err=np.sqrt(self._record.details.covariance.own)
            )
            intercepts(table, self.params.iloc[self._design.encoding.intercept], left)
        else:
            self.plot_calibration(ax=left)
        self.plot_moments(ax=right)
        right.tick_params(labelleft=False)
        return fig

    def plot_gates(self, *, ax: "Axes | None" = None) -> "Figure":
        """The gates over the steps of the best Gumbel run."""
        from iqreg.report.plots.paths import gates

        if (history := gate_history(self._numeric, self._record)) is None:
            raise ValueError("This fit has no gates to plot; fit with optimizer='gumbel'.")
        return gates(history, self._numeric.names(self._record.terms), ax)

    def plot_forest(
        self, column: str, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """One coefficient in each environment, with the average and the range at a new one."""
        from iqreg.report.plots.forest import effect_label, forest

        owners = {term.name: term.columns for term in self._design.encoding.terms}
        if (
            len(columns := [j for j in owners.get(column, ()) if self._numeric.formula_columns[j]])
            == 1
        ):
            column = self.model.exog_names[columns[0]]
        self._design.require_environments("plot_forest")
        overall = self.heterogeneity(alpha=alpha).loc[
            choice("column", column, self.model.exog_names)
        ]
        if overall["sites"] < 2:
            raise ValueError(
                f"{column} can be estimated within {overall['sites']} of the environments, and a "
                "forest plot needs two. It must vary within them, in enough rows."
            )
        label = effect_label(column, self._design.response, self.tau)
        return forest(self.env_effects().loc[column], overall, label, alpha, ax)
