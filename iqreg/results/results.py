"""The result of one fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from iqreg._parallel import Workers
from iqreg._typing import Bools, Floats
from iqreg._validation import count
from iqreg.estimators.options import seed_from
from iqreg.estimators.record import Record, Standing
from iqreg.inference import diagnostics
from iqreg.inference.evidence import Evidence
from iqreg.results import hypotheses
from iqreg.results.bootstrap import BootstrapResults, tabulate_draws
from iqreg.results.display import Summarised
from iqreg.results.hypotheses import ChiSquaredTest
from iqreg.results.prediction import Prediction, normal_interval
from iqreg.results.saving import Saveable
from iqreg.results.specification import Prepared, Specification
from iqreg.results.views import fit_view, left_out_table, standard_errors, standing_of
from iqreg.storage.states import FIT, Saved
from iqreg.studies import hindsight
from iqreg.studies.bootstrap import bootstrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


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
    nobs : int
    converged : bool
    """

    def __init__(self, model: Specification, prepared: Prepared, record: Record) -> None:
        self.model, self._prepared, self._record = model, prepared, record
        self._design, self.nobs = prepared.design, model.nobs
        self.tau, self.estimator = record.options.tau, record.options.estimator
        self.gamma, self.converged = record.gamma, record.converged

    def _saved(self) -> Saved:
        return Saved(FIT, self._design, [self._record], self._prepared.extra)

    def _restore(self, saved: Saved) -> None:
        model, prepared = Specification(saved.design), Prepared(saved.design, saved.extra)
        InvariantQuantRegResults.__init__(self, model, prepared, saved.records[0])

    def __repr__(self) -> str:
        return f"<InvariantQuantRegResults: tau={self.tau:g}, selected={self.selected}>"

    def _series(self, values: Floats) -> pd.Series:
        names = self.model.exog_names
        return pd.Series(values[: len(names)], names, copy=True)

    @property
    def _fitted(self) -> Bools:
        return self._prepared.columns_of(self._record.terms)

    @property
    def _root(self) -> Floats:
        return np.asarray(self._record.details.covariance.root[: len(self._design.x)])

    @property
    def selected(self) -> list[str]:
        """The selected terms in formula order, without the intercept."""
        return self._prepared.names(self._record.terms)

    @cached_property
    def _evidence(self) -> Evidence:
        return hindsight.evidence_of(self._prepared.sample, self._prepared.terms, self._record)

    @cached_property
    def _standing(self) -> Standing:
        return standing_of(self._prepared, self._record)

    @property
    def verdict(self) -> str:
        """Whether the selected set is "invariant", "nearly invariant", or neither ("none")."""
        return self._standing.verdict

    @property
    def drift(self) -> float:
        """How far an environment's own fit typically lies from the common one, in units of y.

        It is the root mean square gap, less what sampling noise explains; NaN if there is
        nothing to test.
        """
        return self._standing.drift

    @property
    def pooled_drift(self) -> float:
        """The `drift` of the fit on all terms, for comparison."""
        return self._standing.pooled_drift

    @property
    def set_aside(self) -> list[Any]:
        """The environments that the fit was made without."""
        return [self._design.env_labels[e] for e in self._record.aside]

    @property
    def bandwidth(self) -> float:
        """The smoothing of the objective, in units of y; 0 if there is none."""
        return self._record.details.search.bandwidth

    @property
    def objective(self) -> float:
        """Q at ``gamma``, minimised on the search's set before any pruning or refit."""
        return self._record.details.search.objective

    @property
    def params(self) -> pd.Series:
        """Coefficients of all design columns, exactly 0 where not selected."""
        return self._series(self._record.coefficients)

    @property
    def pooled_params(self) -> pd.Series:
        """Coefficients of the pooled quantile regression on all terms, for comparison."""
        return self._series(self._record.details.pooled)

    @property
    def env_intercepts(self) -> pd.Series | None:
        """Each environment's intercept, if they may differ. `params` has their weighted mean."""
        if not self._design.env_intercepts:
            return None
        levels = self._record.coefficients[len(self._design.x) :]
        return pd.Series(levels, self._prepared.env_index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Sandwich standard errors; NaN where not selected."""
        return standard_errors(self._prepared, self._record)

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
        return self._prepared.sample.residuals(self._record.coefficients)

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
        return self._record.details.losses.explained

    @property
    def search(self) -> SearchReport:
        """Which optimizer ran, whether it completed, and the runner-up sets."""
        search, prepared, history = self._record.details.search, self._prepared, None
        if (gates := search.gates) is not None:
            steps = pd.Index(gates[:, 0].astype(int), name="step")
            history = pd.DataFrame(
                gates[:, 1:], steps, prepared.names(frozenset(prepared.terms.free))
            )
        others = [(prepared.names(terms), value) for terms, value in search.runners_up]
        return SearchReport(search.optimizer, search.completed, search.n_solves, others, history)

    @property
    def tuning(self) -> pd.DataFrame:
        """Each candidate that the choice weighed: its gamma, set, loss, test and drift."""
        rows = list(self._record.details.tuning)
        if self._record.details.standing is None:
            rows = hindsight.with_drifts(self._evidence, self._record)
        frame = pd.DataFrame(rows).rename(columns={"terms": "selected"})
        return frame.assign(selected=frame["selected"].map(self._prepared.names))

    def invariance_test(self) -> ChiSquaredTest:
        """Test that the selected terms have the same coefficients in every environment.

        The set was chosen on the same data, so read the p-value as a diagnostic.
        `InvariantQuantReg.invariant_sets` gives a guarantee.
        """
        test, levels = self._record.details.test, self._design.env_intercepts
        null = hypotheses.invariance_null(self._design.response, self.tau, self.selected, levels)
        return ChiSquaredTest(test.value, test.df, null)

    def diagnostics(self) -> pd.DataFrame:
        """A row per environment.

        The columns are ``rows``, ``weight``, the mean check ``loss``, ``share_below`` the fit
        (which should be tau) with its ``share_below_se``, and the environment's
        ``contribution`` to the invariance statistic, which is NaN if it was ``set_aside``.
        """
        sample = self._prepared.sample
        columns = {
            "rows": sample.sizes,
            "weight": sample.env_weights,
            **diagnostics.by_environment(sample, self._residuals, self.tau),
            "contribution": self._record.details.test.shares,
            "set_aside": np.isin(np.arange(sample.n_env), self._record.aside),
        }
        return pd.DataFrame(columns, self._prepared.env_index)

    def explain(self) -> pd.DataFrame:
        """A row per left-out term: what happens if it joins the selected set.

        ``reason`` is "no signal", "breaks invariance", "borderline" (it has some signal and
        no clear fault, but does not pay its way) or "over max_terms". The figures are the
        relative ``loss_change``, the ``signal_pvalue`` of its coefficients, the larger set's
        ``invariance_pvalue``, and the statistic's rise (``added_statistic``, ``added_pvalue``).
        """
        return left_out_table(self._prepared, self._record)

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
        rows = self._design.rows(new, self._record.terms, env)
        return pd.Series(self._design.times(rows, self._record.coefficients), rows.labels)

    def get_prediction(self, new: Any = None, *, env: Any = None) -> Prediction:
        """`predict`, with standard errors and intervals for the fitted quantile.

        For a new environment under ``env_intercepts=True``, the error includes the
        variance of the intercepts between environments.
        """
        design, covariance = self._design, self._record.details.covariance
        rows = design.rows(new, self._record.terms, env)
        variance = np.sum(design.times(rows, covariance.root) ** 2, axis=0)
        fitted = design.times(rows, self._record.coefficients)
        return Prediction(pd.Series(fitted, rows.labels), pd.Series(np.sqrt(variance), rows.labels))

    def bootstrap(
        self,
        n: int = 200,
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Tune, select and fit anew on n resamples of each environment's rows or clusters."""
        prepared, workers = self._prepared, Workers(n_jobs, progress)
        n, seed = count("n", n, 2), seed_from(random_state)
        draws = bootstrap(prepared.sample, prepared.terms, self._record.options, n, seed, workers)
        return tabulate_draws(prepared, draws)

    def summary(self, *, alpha: float = 0.05) -> "Summary":
        """The fit as a statsmodels Summary, for text, HTML and LaTeX."""
        from iqreg.report.fit_summary import fit_summary

        limits = self.conf_int(alpha)
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, limits], axis=1)
        return fit_summary(fit_view(self._prepared, self._record), table[self._fitted], alpha)

    def plot_coefficients(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Slopes with their intervals, beside the pooled fit's, per standard deviation."""
        from iqreg.report.plots.fit import coefficients

        limits = self.conf_int(alpha)
        table = pd.DataFrame({"estimate": self.params, "lower": limits[0], "upper": limits[1]})
        table = table.assign(pooled=self.pooled_params).mul(self._design.x.std(axis=1), axis=0)
        slopes = np.arange(len(table)) != self._design.encoding.intercept
        return coefficients(table[slopes], self._design.response, self.tau, alpha, ax)

    def plot_tradeoff(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each candidate set's loss against its drift, with the choice marked."""
        from iqreg.report.plots.tradeoff import tradeoff

        everything = self._record.details.losses.pooled, self.pooled_drift
        return tradeoff(self.tuning, everything, self._design.response, ax)

    def plot_calibration(self, *, ax: "Axes | None" = None) -> "Figure":
        """The share of each environment's rows below the fit, against tau."""
        from iqreg.report.plots.fit import calibration

        return calibration(self.diagnostics(), self.tau, ax)

    def plot_moments(self, *, ax: "Axes | None" = None) -> "Figure":
        """Which selected column misfits in which environment, as z-scores of the moments."""
        from iqreg.report.plots.fit import moments

        prepared = self._prepared
        columns = prepared.terms.support(self._record.terms)
        scores = diagnostics.standardised_moments(
            prepared.sample, columns, self._residuals, self.tau
        )
        names = [prepared.column_names[j] for j in columns]
        return moments(pd.DataFrame(scores, prepared.env_index, names), ax)

    def plot_diagnostics(self, *, fig: "Figure | None" = None) -> "Figure":
        """`plot_calibration` and `plot_moments` side by side."""
        from iqreg.report.plots.fit import diagnostic_axes

        columns = list(self.params.index[self._fitted])
        fig, left, right = diagnostic_axes(self.model.env_labels, columns, fig)
        self.plot_calibration(ax=left)
        self.plot_moments(ax=right)
        right.tick_params(labelleft=False)
        return fig

    def plot_gates(self, *, ax: "Axes | None" = None) -> "Figure":
        """The gates over the steps of the best Gumbel run."""
        from iqreg.report.plots.paths import gates

        if (history := self.search.gate_history) is None:
            raise ValueError("This fit has no gates to plot; fit with optimizer='gumbel'.")
        return gates(history, self.selected, ax)
