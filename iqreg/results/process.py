"""Fits across quantiles."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iqreg._parallel import thread_limit
from iqreg._validation import flag, fraction, is_number, listing
from iqreg.estimators.record import Record
from iqreg.exceptions import InferenceWarning, warn
from iqreg.inference.across_quantiles import test_equal_slopes
from iqreg.report.view import FitView
from iqreg.results.calls import fit_call
from iqreg.results.centiles import ReferenceCurves
from iqreg.results.fit_tables import fit_view, plotted_variables
from iqreg.results.hypotheses import ChiSquaredTest
from iqreg.results.mixins import Saveable, Summarised
from iqreg.results.predicting import at_new_sites, new_or_exog, warn_of_extrapolation
from iqreg.results.results import InvariantQuantRegResults
from iqreg.results.specification import NumericDesign, Specification
from iqreg.storage.states import PROCESS, Saved
from iqreg.studies.column_subset import ColumnSubset
from iqreg.studies.new_sites import aside_margins, aside_of, interval_margin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from iqreg.report.page import Page


class QuantileProcess(ReferenceCurves, Saveable, Summarised):
    """What `InvariantQuantReg.fit_process` returns; ``process[tau]`` is the fit at tau.

    Attributes
    ----------
    model : InvariantQuantReg
    taus : list of float
    """

    def __init__(
        self, model: Specification, numeric: NumericDesign, records: Sequence[Record]
    ) -> None:
        self.model, self._numeric, self._design = model, numeric, numeric.design
        self._records = {record.options.tau: numeric.with_roles(record) for record in records}
        self._fits = {
            tau: InvariantQuantRegResults(model, numeric, record)
            for tau, record in self._records.items()
        }
        self.taus = list(self._fits)
        self._margins: dict[float, float] = {}

    def _saved(self) -> Saved:
        return Saved(PROCESS, self._design, list(self._current.values()), self._numeric.extra)

    def _restore(self, saved: Saved) -> None:
        model, numeric = Specification(saved.design), NumericDesign(saved.design, saved.extra)
        vars(self).clear()
        QuantileProcess.__init__(self, model, numeric, saved.records)

    def __repr__(self) -> str:
        return f"<QuantileProcess: taus={self.taus}>"

    def __len__(self) -> int:
        return len(self.taus)

    def __iter__(self) -> Iterator[float]:
        return iter(self.taus)

    def _match(self, tau: Any) -> float | None:
        return next((t for t in self.taus if is_number(tau) and abs(t - tau) < 1e-9), None)

    def __getitem__(self, tau: float) -> InvariantQuantRegResults:
        if (known := self._match(tau)) is None:
            raise KeyError(f"There is no fit at tau = {tau!r}; there are {listing(self.taus, 20)}.")
        return self._fits[known]

    def _stack(self, attribute: str) -> pd.DataFrame:
        rows = [getattr(fit, attribute) for fit in self._fits.values()]
        return pd.DataFrame(rows, pd.Index(self.taus, name="tau"))

    @property
    def params(self) -> pd.DataFrame:
        """Coefficients, with a row per tau."""
        return self._stack("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, with a row per tau; NaN where not selected."""
        return self._stack("bse")

    @property
    def selected(self) -> dict[float, list[str]]:
        """The selected terms at each tau."""
        return {tau: fit.selected for tau, fit in self._fits.items()}

    @property
    def causes(self) -> dict[float, list[str]]:
        """The terms that are confirmed as causes at each tau."""
        return {tau: fit.causes for tau, fit in self._fits.items()}

    @property
    def tested_causes(self) -> dict[float, list[str]]:
        """Those of the `causes` at each tau that the environments put to the test."""
        return {tau: fit.tested_causes for tau, fit in self._fits.items()}

    def roles(self) -> pd.DataFrame:
        """Each fit's ``roles()``, indexed by tau and term."""
        return pd.concat({tau: fit.roles() for tau, fit in self._fits.items()}, names=["tau"])

    def to_frame(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table with a row per tau and design column."""
        return pd.concat(
            [fit.to_frame(alpha=alpha) for fit in self._fits.values()], ignore_index=True
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of level 1 - alpha, indexed by tau and design column."""
        return pd.concat(
            {tau: fit.conf_int(alpha) for tau, fit in self._fits.items()}, names=["tau", "column"]
        )

    @cached_property
    def _current(self) -> dict[float, Record]:
        return {tau: self._numeric.up_to_date(record) for tau, record in self._records.items()}

    def remove_data(self) -> None:
        """Drop the rows, as a fit's ``remove_data`` does."""
        records = [record.complete() for record in self._current.values()]
        self._restore(Saved(PROCESS, self._design.without_rows(), records, None))

    def test_equal(self, term: str, *, taus: Sequence[float] | None = None) -> ChiSquaredTest:
        """Test that a term's coefficients are the same at all ``taus`` (by default, all).

        Every tau is refitted without a penalty on the same terms: this one, and all that any
        of the ``taus`` selected. A slope can change just because another term enters.
        """
        fits = {self[tau].tau: self[tau] for tau in (self.taus if taus is None else taus)}
        tested = self._design.encoding.find(term, "term")
        if len(tested) != 1 or len(fits) < 2:
            raise ValueError(
                "test_equal needs one term other than the intercept, and two taus or more."
            )
        records, terms = [self._records[tau] for tau in fits], self._numeric.terms
        common = terms.including(frozenset().union(*(r.terms for r in records)), min(tested))
        used = self._numeric.sample.without(aside_of(records))
        subset = ColumnSubset(used, terms, records[0].options.tau, common)
        with thread_limit(records[0].n_jobs):
            statistic, df = test_equal_slopes(
                [subset.submodels.at(tau).fit(subset.screen.narrow_terms(common)) for tau in fits],
                subset.submodels.terms.columns[subset.screen.terms.index(min(tested))],
                records[0].options.units(used),
            )
        null = f"{self._numeric.names(tested)[0]} has the same effect at tau = {listing(fits, 20)}."
        return ChiSquaredTest(statistic, df, null)

    def predict(self, new: Any = None, *, env: Any = None, exog: Any = None) -> pd.DataFrame:
        """Fitted quantiles, with a column per tau, sorted in each row so that none cross.

        Sorting never moves them further from the true quantiles (Chernozhukov,
        Fernandez-Val and Galichon, 2010). The arguments are those of a fit's ``predict``.
        """
        fitted = self._predict(self._rows(new_or_exog(new, exog), env, False))
        warn_of_extrapolation(self._design, fitted.to_numpy())
        return fitted

    def predict_interval(
        self, new: Any = None, coverage: float = 0.8, *, env: Any = None
    ) -> pd.DataFrame:
        """Central intervals for new responses, in columns ``lower`` and ``upper``.

        The process must include the quantiles (1 - coverage) / 2 and (1 + coverage) / 2. At a
        fitted environment the interval runs between them. At a new one, in the sense of a fit's
        ``get_prediction``, it is widened until it covers in environments held out of the fit,
        outlying ones included. At one that was set aside, it is widened until it covers its rows.
        """
        tail = (1 - fraction("coverage", coverage)) / 2
        ends = [tau for level in (tail, 1 - tail) if (tau := self._match(level)) is not None]
        if len(ends) < 2:
            raise ValueError(
                f"A {100 * coverage:g}% interval needs fits at tau = {tail:g} and {1 - tail:g}, "
                f"but there are {listing(self.taus, 20)}. Add them to fit_process."
            )
        rows = self._rows(new, env, True)
        limits = self._predict(rows)[ends].set_axis(["lower", "upper"], axis=1)
        warn_of_extrapolation(self._design, limits.to_numpy())
        records, numeric = [self._current[tau] for tau in ends], self._numeric
        if (aside := np.isin(rows.env, aside_of(records))).any():
            margins = aside_margins(numeric.sample, records, coverage)
            limits += np.outer(aside * margins[np.maximum(rows.env, 0)], [-1, 1])
        if not (is_new := at_new_sites(self._design, rows, records)).any():
            return limits
        if ends[0] not in self._margins:
            with thread_limit(records[0].n_jobs):
                self._margins[ends[0]] = interval_margin(
                    numeric.sample, numeric.terms, records, coverage
                )
        n_env = len(self._design.env_labels) - len(records[0].options.set_aside or ())
        if n_env < (needed := round(1 / tail)):
            warn(
                f"{n_env} environments are too few to calibrate {coverage:.0%} "
                f"intervals at a new one, which takes about {needed}. They are widened by what "
                "these show, but may cover less. For rows of a fitted environment, name it in "
                "env.",
                InferenceWarning,
            )
        return limits + np.outer(is_new, [-1, 1]) * self._margins[ends[0]]

    def _views(self) -> list[FitView]:
        return [fit_view(self._numeric, record) for record in self._current.values()]

    def summary(self, *, title: str | None = None, details: bool = False) -> "Summary":
        """The fits side by side. ``details=True`` adds gamma, and notes on the method."""
        from iqreg.report.process_summary import process_summary, short_process_summary

        summarise = process_summary if flag("details", details) else short_process_summary
        return summarise(self._views(), title)

    def _page(self) -> "Page":
        from iqreg.results.pages import process_page

        first = next(iter(self._records.values()))
        common = first.rule == "common" or None
        call = fit_call(self._numeric, first.options, "fit_process", self.taus, common_set=common)
        return process_page(self, self._views(), plotted_variables(self._numeric), call)

    def _ever_selected(self) -> list[str]:
        return [t for t in self.model.term_names if any(t in s for s in self.selected.values())]

    def plot(
        self, terms: Any = None, *, alpha: float = 0.05, fig: "Figure | None" = None
    ) -> "Figure":
        """A panel per coefficient across tau, with its band and the pooled fit.

        By default it shows the terms that are selected at any tau. A dotted line marks where
        the set of terms changes, since a coefficient can jump there for that reason alone.
        """
        from iqreg.report.plots.process import coefficients

        table = self.to_frame(alpha=alpha)[np.tile(self._numeric.formula_columns, len(self))]
        if terms is None:
            shown = self._ever_selected() or self.model.term_names or self.model.exog_names
        else:
            terms = [terms] if isinstance(terms, str) else list(terms)
            shown = self._numeric.names(self._design.encoding.find(terms, "terms")) + terms
        return coefficients(table[table["term"].isin(shown)], self.selected, alpha, fig)

    def plot_selection(self, *, ax: "Axes | None" = None) -> "Figure":
        """A map of which term is selected at which tau."""
        from iqreg.report.plots.process import selection

        names = self.model.term_names
        chosen = {tau: [name in terms for name in names] for tau, terms in self.selected.items()}
        return selection(pd.DataFrame(chosen, names), ax)
