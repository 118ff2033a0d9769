"""The result of one fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from iqreg._typing import Bools, Floats
from iqreg._validation import fraction
from iqreg.design.design import Design
from iqreg.inference import explanation
from iqreg.inference.evidence import Evidence
from iqreg.results import hypotheses
from iqreg.results.archive import Saveable
from iqreg.results.bootstrap import BootstrapResults, run_bootstrap
from iqreg.results.display import Summarised
from iqreg.results.hypotheses import ChiSquaredTest
from iqreg.results.prediction import Prediction, normal_interval
from iqreg.results.record import Record
from iqreg.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_EXPLAINED = [
    "loss_change",
    "signal_pvalue",
    "invariance_pvalue",
    "added_statistic",
    "added_pvalue",
]


@dataclass(frozen=True, eq=False)
class SearchReport:
    """How the set of terms was found.

    Attributes
    ----------
    optimizer : str
        What ran, such as "stepwise + branch-and-bound"; "none" if there was no choice.
    completed : bool
        Whether every set was solved or ruled out. The inner problem is not convex, so
        this is no proof of the optimum.
    n_solves : int
        Minimisations, over all the gammas tried.
    runners_up : list of (list of str, float)
        The next best sets that the search met, and their objectives.
    gate_history : DataFrame or None
        After Gumbel annealing, each gate's chance of being open, by step.
    """

    optimizer: str
    completed: bool
    n_solves: int
    runners_up: list[tuple[list[str], float]]
    gate_history: pd.DataFrame | None


class InvariantQuantRegResults(Saveable, Summarised):
    """What `InvariantQuantReg.fit` returns.

    Standard errors and tests take the selected set as given; `bootstrap` also shows the
    uncertainty of the selection.

    Attributes
    ----------
    model : InvariantQuantReg
        In a loaded result it has the model's names and data, but no fitting methods.
    tau, gamma : float
    estimator : str
    bandwidth : float
        The search's bandwidth, in units of y.
    objective : float
        The minimised Q. For the adaptive estimator it is unit-free, and is the search's
        minimum before weak terms are pruned and the rest refitted.
    nobs : int
    converged : bool
    """

    _kind = "fit"

    def __init__(self, model: Specification, record: Record, extra: Floats | None = None) -> None:
        self.model, self._record, self._extra = model, record, extra
        self._design, self.nobs = model._design, model.nobs
        self.tau: float = record["options"]["tau"]
        self.estimator: str = record["options"]["estimator"]
        self.gamma: float = record["gamma"]
        self.bandwidth: float = record["bandwidth"]
        self.objective: float = record["objective"]
        self.converged: bool = record["converged"]

    def _content(self) -> dict[str, Any]:
        return {
            "design": self._design.to_state(),
            "fit": self._record.complete(),
            "extra": self._extra,
        }

    def _restore(self, content: dict[str, Any]) -> None:
        model = Specification(Design.from_state(content["design"]))
        InvariantQuantRegResults.__init__(self, model, Record(content["fit"]), content["extra"])

    def __repr__(self) -> str:
        return f"<InvariantQuantRegResults: tau={self.tau:g}, selected={self.selected}>"

    def _series(self, values: Floats) -> pd.Series:
        names = self.model.exog_names
        return pd.Series(values[: len(names)], names, copy=True)

    @property
    def _fitted(self) -> Bools:
        columns = self.model._terms.support(self._record["terms"])
        return np.isin(np.arange(len(self._design.x)), columns)

    @property
    def _root(self) -> Floats:
        return np.asarray(self._record["root"][: len(self._design.x)])

    @property
    def selected(self) -> list[str]:
        """The selected terms in formula order, without the intercept."""
        return self.model._names(self._record["terms"])

    @property
    def params(self) -> pd.Series:
        """Coefficients of all design columns, exactly 0 where not selected."""
        return self._series(self._record["coefficients"])

    @property
    def pooled_params(self) -> pd.Series:
        """Coefficients of the pooled quantile regression on all terms, for comparison."""
        return self._series(self._record["pooled"])

    @property
    def env_intercepts(self) -> pd.Series | None:
        """Each environment's intercept, if they may differ. `params` has their weighted mean."""
        if not self._design.env_intercepts:
            return None
        levels = self._record["coefficients"][len(self._design.x) :]
        return pd.Series(levels, self.model._env_index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Sandwich standard errors; NaN where not selected."""
        return self._series(np.where(self._fitted, np.linalg.norm(self._root, axis=1), np.nan))

    @property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._series(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of level 1 - alpha."""
        return normal_interval(self.params, self.bse, alpha)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN where not selected."""
        covariance = np.where(
            np.outer(self._fitted, self._fitted), self._root @ self._root.T, np.nan
        )
        return pd.DataFrame(covariance, self.model.exog_names, self.model.exog_names)

    def _contrast(self, hypothesis: Any) -> tuple[Floats, Floats, Floats]:
        names, params = self.model.exog_names, self.params.to_numpy()
        return hypotheses.contrast(names, params, self._root, self._fitted, hypothesis)

    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear hypothesis, such as ``"x1 = 3"``, as in statsmodels."""
        return hypotheses.t_test(*self._contrast(r_matrix))

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly. The statistic is always a scalar chi-squared."""
        return hypotheses.wald_test(*self._contrast(r_matrix))

    @property
    def _residuals(self) -> Floats:
        return self.model._sample.residuals(self._record["coefficients"])

    @property
    def resid(self) -> pd.Series:
        """Residuals of the rows used, in the table's order and with its index."""
        return self._design.in_table_order(self._residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile of the rows used."""
        return self._design.in_table_order(self._design.y - self._residuals)

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared, against the intercept or intercepts alone."""
        losses = self._record["losses"]
        return float(1 - losses["fit"] / (losses["null"] or np.nan))

    @property
    def search(self) -> SearchReport:
        """Which optimizer ran, whether it completed, and the runner-up sets."""
        record, model, history = self._record, self.model, None
        if (gates := record["gates"]) is not None:
            steps = pd.Index(gates[:, 0].astype(int), name="step")
            history = pd.DataFrame(gates[:, 1:], steps, model._names(frozenset(model._terms.free)))
        others = [(model._names(terms), value) for terms, value in record["runners_up"]]
        return SearchReport(
            record["optimizer"], record["completed"], record["n_solves"], others, history
        )

    @property
    def tuning(self) -> pd.DataFrame:
        """Each candidate that the choice of gamma weighed: its set, loss and test."""
        frame = pd.DataFrame(self._record["tuning"]).rename(columns={"terms": "selected"})
        return frame.assign(selected=frame["selected"].map(self.model._names))

    def invariance_test(self) -> ChiSquaredTest:
        """Test that the selected terms have the same coefficients in every environment.

        The set was chosen on the same data, so read the p-value as a diagnostic.
        `InvariantQuantReg.invariant_sets` gives a guarantee.
        """
        test, levels = self._record["test"], self._design.env_intercepts
        null = hypotheses.invariance_null(self._design.response, self.tau, self.selected, levels)
        return ChiSquaredTest(test["value"], test["df"], null)

    def diagnostics(self) -> pd.DataFrame:
        """A row per environment.

        The columns are ``rows``, ``weight``, the mean check ``loss``, ``share_below`` the fit
        (which should be tau) with its ``share_below_se``, and the environment's
        ``contribution`` to the invariance statistic.
        """
        sample = self.model._sample
        columns = {
            "rows": sample.sizes,
            "weight": sample.env_weights,
            **explanation.by_environment(sample, self._residuals, self.tau),
            "contribution": self._record["test"]["shares"],
        }
        return pd.DataFrame(columns, self.model._env_index)

    def explain(self) -> pd.DataFrame:
        """A row per left-out term: what happens if it joins the selected set.

        ``reason`` is "no signal", "breaks invariance", "borderline" (it has some signal and
        no clear fault, but does not pay its way) or "over max_terms". The figures are the
        relative ``loss_change``, the ``signal_pvalue`` of its coefficients, the larger set's
        ``invariance_pvalue``, and the statistic's rise (``added_statistic``, ``added_pvalue``).
        """
        rows, names = self._record["explanation"], self.model.term_names
        index = pd.Index([names[row["term"]] for row in rows], name="term")
        return pd.DataFrame(rows, index, ["reason", *_EXPLAINED])

    def _new_rows(self, new: Any, env: Any) -> tuple[pd.Index, Floats]:
        return self._design.new_rows(new, sorted(self._record["terms"]), env)

    def predict(self, new: Any = None, *, env: Any = None) -> pd.Series:
        """The fitted quantile of each new row, with the index kept and NaN in incomplete rows.

        Parameters
        ----------
        new : table or array, optional
            Only the selected terms' columns are needed. By default, the training rows.
        env : label, column name or array, optional
            Used with ``env_intercepts=True``; by default the training column, if ``new`` has
            it. A fitted environment gets its own intercept. A new or unnamed one gets the
            mean of the intercepts, weighted as the environments were.
        """
        if new is None:
            return self.fittedvalues
        index, x = self._new_rows(new, env)
        return pd.Series(self._record["coefficients"][: len(x)] @ x, index)

    def get_prediction(self, new: Any = None, *, env: Any = None) -> Prediction:
        """`predict`, with standard errors and intervals for the fitted quantile.

        For a new environment under ``env_intercepts=True``, the error includes the
        variance of the intercepts between environments.
        """
        index, x = self._design.own_rows() if new is None else self._new_rows(new, env)
        variance = np.sum((self._record["root"][: len(x)].T @ x) ** 2, axis=0)
        if (levels := self.env_intercepts) is not None:
            between = np.cov(levels, aweights=self._design.env_weights) * (1 + 1 / len(levels))
            variance += between * x[self._design.encoding.intercept] ** 2
        fitted = self._record["coefficients"][: len(x)] @ x
        return Prediction(pd.Series(fitted, index), pd.Series(np.sqrt(variance), index))

    def bootstrap(
        self,
        n: int = 200,
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Tune, select and fit anew on n resamples of each environment's rows or clusters."""
        sample, options = self.model._sample_with(self._extra), self._record.options
        return run_bootstrap(self.model, sample, options, n, random_state, n_jobs, progress)

    def summary(self, *, alpha: float = 0.05) -> "Summary":
        """The fit as a statsmodels Summary, for text, HTML and LaTeX."""
        from iqreg.results.summary import fit_summary

        return fit_summary(self, fraction("alpha", alpha))

    def plot_coefficients(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Slopes with their intervals, beside the pooled fit's, per standard deviation."""
        from iqreg.plots.fit import coefficients

        limits = self.conf_int(alpha)
        table = pd.DataFrame({"estimate": self.params, "lower": limits[0], "upper": limits[1]})
        table = table.assign(pooled=self.pooled_params).mul(self._design.x.std(axis=1), axis=0)
        slopes = np.arange(len(table)) != self._design.encoding.intercept
        return coefficients(table[slopes], self._design.response, self.tau, alpha, ax)

    def plot_calibration(self, *, ax: "Axes | None" = None) -> "Figure":
        """The share of each environment's rows below the fit, against tau."""
        from iqreg.plots.fit import calibration

        return calibration(self.diagnostics(), self.tau, ax)

    def plot_moments(self, *, ax: "Axes | None" = None) -> "Figure":
        """Which selected column misfits in which environment, as z-scores of the moments."""
        from iqreg.plots.fit import moments

        model, terms = self.model, self._record["terms"]
        evidence = Evidence(model._sample, model._terms, self.tau)
        scores = explanation.standardised_moments(evidence, terms, self._residuals)
        names = [model.exog_names[j] for j in model._terms.support(terms)]
        return moments(pd.DataFrame(scores, model._env_index, names), ax)

    def plot_diagnostics(self, *, fig: "Figure | None" = None) -> "Figure":
        """`plot_calibration` and `plot_moments` side by side."""
        from iqreg.plots.fit import diagnostic_axes

        columns = list(self.params.index[self._fitted])
        fig, left, right = diagnostic_axes(self.model.env_labels, columns, fig)
        self.plot_calibration(ax=left)
        self.plot_moments(ax=right)
        right.tick_params(labelleft=False)
        return fig

    def plot_gates(self, *, ax: "Axes | None" = None) -> "Figure":
        """The gates over the steps of the best Gumbel run."""
        from iqreg.plots.paths import gates

        if (history := self.search.gate_history) is None:
            raise ValueError("This fit has no gates to plot; fit with optimizer='gumbel'.")
        return gates(history, self.selected, ax)
