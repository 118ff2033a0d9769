"""The result of one fit."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg._validation import count, flag
from iqreg.design.design import Rows
from iqreg.estimators.options import seed_from
from iqreg.exceptions import InferenceWarning, warn
from iqreg.report.maketables_plugin import with_digits
from iqreg.results import hypotheses
from iqreg.results.bootstrap import BootstrapResults, tabulate_draws
from iqreg.results.calls import fit_call
from iqreg.results.causes import Causes
from iqreg.results.fit_tables import (
    diagnostics_table,
    fit_view,
    fitted_rows,
    gate_history,
    left_out_table,
    plotted_variables,
    tuning_table,
)
from iqreg.results.hypotheses import ChiSquaredTest
from iqreg.results.margins import Margins
from iqreg.results.mixins import Saveable, Summarised
from iqreg.results.plots import Plots
from iqreg.results.predicting import Predicting, rows_not_estimable
from iqreg.results.prediction import interval, two_sided
from iqreg.results.specification import NumericDesign, Specification
from iqreg.storage.states import FIT, Saved
from iqreg.studies.refits import bootstrap

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from iqreg.report.page import Page

_FEW_UNITS = 20


@dataclass(frozen=True, eq=False)
class SearchReport:
    """How the set of terms was found.

    Attributes
    ----------
    optimizer : str
        What ran, such as "moments" or "stepwise + branch-and-bound"; "none" if there was no choice.
    completed : bool
        Whether every set was ranked, solved or ruled out. The inner problem is not convex, so
        this is no proof of the optimum.
    n_solves : int
        Minimisations over all searches; for "moments", the sets ranked.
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


class InvariantQuantRegResults(Causes, Plots, Margins, Predicting, Saveable, Summarised):
    """What `InvariantQuantReg.fit` returns.

    Standard errors and tests take the selected set as given; `bootstrap` also shows the
    uncertainty of the selection.

    Attributes
    ----------
    model : InvariantQuantReg
        In a loaded result it has the model's names and data, but no fitting methods. With
        curves, its columns include those of the shapes that the fit chose.
    tau, gamma : float
    estimator : str
    nobs : int
        The usable rows, with those of any environment that was set aside.
    converged : bool
    """

    def _saved(self) -> Saved:
        return Saved(FIT, self._design, [self._current], self._numeric.extra)

    def _restore(self, saved: Saved) -> None:
        model, numeric = Specification(saved.design), NumericDesign(saved.design, saved.extra)
        vars(self).clear()
        InvariantQuantRegResults.__init__(self, model, numeric, saved.records[0])

    def remove_data(self) -> None:
        """Drop the rows, so that the result can be saved and shared without them.

        The coefficients, errors, tests, roles, summary and `predict` remain, and so do the names of
        the environments and levels and a spline's knots. Anything that needs the rows then raises.
        """
        self._restore(Saved(FIT, self._design.without_rows(), [self._current.complete()], None))

    # statsmodels' MICE reads these two. As for QuantReg, the covariance has no separate scale.
    scale: ClassVar = 1.0

    @property
    def _results(self) -> Self:
        return self

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """For maketables' ETable, which then leaves a blank for each left-out term."""
        table = pd.concat(
            [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int()], axis=1
        )
        table = table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        return with_digits(table[self._fitted]).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._design.response

    def __maketables_stat__(self, key: str) -> Any:
        stats = {
            "tau": f"{self.tau:g}",
            "N": fitted_rows(self._numeric, self._record),
            "pseudo_r2": self.prsquared,
            "verdict": self.verdict,
        }
        n, aside = len(self.model.env_labels), len(self.set_aside)
        return {**stats, "environments": f"{n - aside} of {n}" if aside else n}.get(key)

    __maketables_default_stat_keys__: ClassVar = [
        "tau",
        "N",
        "environments",
        "pseudo_r2",
        "verdict",
    ]
    __maketables_stat_labels__: ClassVar = {
        "tau": "Quantile",
        "environments": "Environments",
        "verdict": "Verdict",
    }

    def __repr__(self) -> str:
        return f"<InvariantQuantRegResults: tau={self.tau:g}, selected={self.selected}>"

    @property
    def selected(self) -> list[str]:
        """The terms of the fit, in formula order. Only `causes` claims that any is a cause."""
        return self._numeric.names(self._record.terms)

    @property
    def verdict(self) -> str:
        """Whether the selected set is "invariant", "nearly invariant", or neither ("none").

        With one cohort it is "not tested".
        """
        return self._current.invariance.verdict

    @property
    def drift(self) -> float:
        """How far an environment's own fit typically lies from the common one, in units of y.

        It is the root mean square gap, less what sampling noise explains; NaN if there is
        nothing to test.
        """
        return self._current.invariance.drift

    @property
    def pooled_drift(self) -> float:
        """The `drift` of the fit on all terms, for comparison."""
        return self._current.invariance.pooled_drift

    @property
    def set_aside(self) -> list[Any]:
        """The environments that the fit was made without."""
        return [self._design.env_labels[e] for e in self._record.aside]

    @property
    def bandwidth(self) -> float:
        """The smoothing of the objective, in units of y; 0 if there is none."""
        return self._record.details.objective.bandwidth

    @property
    def objective(self) -> float:
        """Q at ``gamma``, minimised on the search's set before any pruning or refit."""
        return self._record.details.objective.value

    @property
    def _estimable_residuals(self) -> Floats:
        """Of the working values. Only censoring can leave a fitted row without one."""
        if not self._design.censoring:
            return self._residuals
        sample = self._numeric.sample
        rows = Rows(pd.RangeIndex(len(sample.y)), sample.x, sample.env)
        unknown = rows_not_estimable(self._design, rows, self._record)
        return np.where(unknown, np.nan, self._residuals)

    @property
    def resid(self) -> pd.Series:
        """Residuals of the rows used, in the table's order and with its index.

        A censored row has that of its limit.
        """
        imputed = self._numeric.sample.y - self._design.y
        return self._design.in_table_order(self._estimable_residuals - imputed)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile of the rows used."""
        return self._design.in_table_order(self._numeric.sample.y - self._estimable_residuals)

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared, against the intercept or intercepts alone."""
        return self._record.details.losses.explained

    @property
    def search(self) -> SearchReport:
        """Which optimizer ran, whether it completed, and the runner-up sets."""
        search, numeric = self._record.details.search, self._numeric
        history = gate_history(numeric, self._record)
        others = [
            (numeric.names(terms), value)
            for terms, value in self._record.details.objective.runners_up
        ]
        return SearchReport(search.optimizer, search.completed, search.n_solves, others, history)

    @property
    def tuning(self) -> pd.DataFrame:
        """Each candidate that the choice weighed: its gamma, set, loss, test and drift."""
        return tuning_table(self._numeric, self._current)

    def invariance_test(self) -> ChiSquaredTest:
        """Test that the selected terms have the same coefficients in every environment.

        The set was chosen on the same data, so read the p-value as a diagnostic.
        `InvariantQuantReg.invariant_sets` gives a guarantee.
        """
        self._design.require_environments("invariance_test")
        test, env_intercepts = self._record.details.test, self._design.env_intercepts
        null = hypotheses.invariance_null(
            self._design.response, self.tau, self.selected, env_intercepts
        )
        return ChiSquaredTest(test.value, test.df, null)

    def diagnostics(self) -> pd.DataFrame:
        """A row per environment.

        The columns are ``rows``, ``weight``, the mean check ``loss``, ``share_below`` the fit
        (which should be tau) with its ``share_below_se``, and the environment's
        ``contribution`` to the invariance statistic, which is NaN if it was ``set_aside``.

        With a censored response, ``share_below`` is the environment's Kaplan-Meier curve of the
        residuals at 0, with Greenwood's error; NaN if the curve ends before that. ``censored`` is
        the share of such rows, and ``tau_from`` and ``tau_to`` the quantiles that it reaches.
        """
        return diagnostics_table(self._numeric, self._record)

    def explain(self) -> pd.DataFrame:
        """A row per left-out term: what happens if it joins the selected set.

        ``reason`` is "no signal", "signal with others", "breaks invariance", "uneven spread" (with
        it, the residuals spread unequally), "direction in doubt" (the graph of all columns speaks
        against it), "borderline" (it has some signal and no clear fault, but lowers the loss too
        little), "over max_terms", "screened out", "not estimable" (a level is censored before this
        quantile) or "only where set aside" (it does not vary in the other environments).

        The statistics are the relative ``loss_change``,
        the ``signal_pvalue`` of its coefficients, the larger set's ``invariance_pvalue``, and the
        statistic's rise (``added_statistic``, ``added_pvalue``). The signal and the rise are
        judged against any drift between the environments.
        """
        return left_out_table(self._numeric, self._record)

    def bootstrap(
        self,
        n: int = 200,
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Tune, select and fit anew on n resamples of each environment's rows or clusters.

        Under ``cov_type="environments"`` whole environments are resampled.
        """
        numeric, workers = self._numeric, Workers(n_jobs, progress)
        n, seed = count("n", n, 2), seed_from(random_state)
        units = self._record.options.units(
            numeric.sample.without(self._record.options.set_aside or ())
        )
        if units.between and units.count < _FEW_UNITS:
            warn(
                f"cov_type='environments' resamples whole environments, and {units.count} are too "
                "few for that: its intervals are too narrow. Use conf_int().",
                InferenceWarning,
            )
        draws = bootstrap(numeric.sample, numeric.terms, self._record.options, n, seed, workers)
        return tabulate_draws(numeric, draws)

    def summary(
        self, *, alpha: float = 0.05, title: str | None = None, details: bool = False
    ) -> "Summary":
        """The fit as a statsmodels Summary, for text, HTML and LaTeX.

        It has the findings in words, and a table of the terms with their roles. ``details=True``
        adds the settings, the tests of each left-out term, and notes on the method. Either way
        ``tables`` holds the detailed tables.
        """
        from iqreg.report.fit_summary import fit_summary
        from iqreg.report.short_summary import short_summary

        shown, b, se = self._fitted & self._numeric.formula_columns, self.params, self.bse
        columns = [
            b,
            se,
            z := b / se,
            two_sided(z.to_numpy(), self._df),
            interval(b, se, alpha, self._df),
        ]
        table = pd.DataFrame(np.column_stack(columns)[shown], b.index[shown])
        view = fit_view(self._numeric, self._current, alpha)
        detailed = partial(fit_summary, view, table, alpha, title)
        return (
            detailed() if flag("details", details) else short_summary(view, table, title, detailed)
        )

    def _page(self) -> "Page":
        from iqreg.results.pages import fit_page

        call = fit_call(self._numeric, self._record.options, "fit", self.tau)
        view = fit_view(self._numeric, self._current)
        return fit_page(self, view, plotted_variables(self._numeric), call)
