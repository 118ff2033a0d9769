"""Fits across quantiles."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg._validation import fraction, is_number, listing
from iqreg.core.sample import Sample
from iqreg.design.design import Design
from iqreg.estimators.options import Options
from iqreg.inference.across_quantiles import equal_across
from iqreg.inference.evidence import Evidence
from iqreg.inference.fitting import fit_with
from iqreg.results.archive import Saveable
from iqreg.results.display import Summarised
from iqreg.results.hypotheses import ChiSquaredTest
from iqreg.results.record import Record
from iqreg.results.results import InvariantQuantRegResults
from iqreg.results.specification import Specification
from iqreg.search.terms import Terms, TermSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


def fit_chain(
    sample: Sample, terms: Terms, names: list[str], options: Options, taus: Sequence[float]
) -> list[dict[str, Any]]:
    """Fit neighbouring quantiles in turn, each started from the one before."""
    evidence, records = Evidence(sample, terms, taus[0]), []
    hints: list[TermSet] = []
    for tau in taus:
        evidence = evidence.at(tau)
        fit = fit_with(evidence, replace(options, tau=tau), hints)
        hints = [fit.terms]
        records.append(Record.of(fit, names).complete())
    return records


class QuantileProcess(Saveable, Summarised):
    """What `InvariantQuantReg.fit_process` returns; ``process[tau]`` is the fit at tau.

    Attributes
    ----------
    model : InvariantQuantReg
    taus : list of float
    """

    _kind = "process"

    def __init__(
        self, model: Specification, records: Sequence[Record], extra: Floats | None
    ) -> None:
        fits = [InvariantQuantRegResults(model, record, extra) for record in records]
        self.model, self._extra, self._fits = model, extra, {fit.tau: fit for fit in fits}
        self.taus = list(self._fits)

    def _content(self) -> dict[str, Any]:
        fits = [fit._record.complete() for fit in self._fits.values()]
        return {"design": self.model._design.to_state(), "fits": fits, "extra": self._extra}

    def _restore(self, content: dict[str, Any]) -> None:
        model = Specification(Design.from_state(content["design"]))
        QuantileProcess.__init__(self, model, list(map(Record, content["fits"])), content["extra"])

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

    def to_frame(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table with a row per tau and design column."""
        names = self.model.exog_names
        owner = {j: term.name for term in self.model._design.encoding.terms for j in term.columns}
        frames = []
        for tau, fit in self._fits.items():
            limits = fit.conf_int(alpha)
            columns = {
                "tau": tau,
                "term": [owner.get(j, name) for j, name in enumerate(names)],
                "column": names,
                "selected": fit._fitted,
                "estimate": fit.params,
                "std_err": fit.bse,
                "pvalue": fit.pvalues,
                "lower": limits[0],
                "upper": limits[1],
                "pooled": fit.pooled_params,
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def _evidence(self) -> dict[float, Evidence]:
        first = Evidence(self.model._sample, self.model._terms, self.taus[0])
        return {tau: first.at(tau) for tau in self.taus}

    def test_equal(self, term: str, *, taus: Sequence[float] | None = None) -> ChiSquaredTest:
        """Test that a term's coefficients are the same at all ``taus`` (by default, all).

        At each tau the selected set is refitted with the term in it and without a penalty.
        """
        fits = {self[tau].tau: self[tau] for tau in (self.taus if taus is None else taus)}
        found = self.model._design.encoding.find(term, "term")
        if len(found) != 1 or len(fits) < 2:
            raise ValueError(
                "test_equal needs one term other than the intercept, and two taus or more."
            )
        sets = {tau: fit._record["terms"] for tau, fit in fits.items()}
        statistic, df = equal_across(self._evidence, sets, min(found))
        null = f"{self.model._names(found)[0]} has the same effect at tau = {listing(fits, 20)}."
        return ChiSquaredTest(statistic, df, null)

    def predict(self, new: Any = None, *, env: Any = None) -> pd.DataFrame:
        """Fitted quantiles, with a column per tau, sorted in each row so that none cross.

        Sorting never moves them further from the true quantiles (Chernozhukov,
        Fernandez-Val and Galichon, 2010). The arguments are those of a fit's ``predict``.
        """
        design, records = self.model._design, [fit._record for fit in self._fits.values()]
        terms = sorted(frozenset().union(*(record["terms"] for record in records)))
        index, x = design.own_rows() if new is None else design.new_rows(new, terms, env)
        coefficients = np.array([record["coefficients"][: len(x)] for record in records])
        return pd.DataFrame(
            np.sort(coefficients @ x, axis=0).T, index, pd.Index(self.taus, name="tau")
        )

    def predict_interval(
        self, new: Any = None, coverage: float = 0.8, *, env: Any = None
    ) -> pd.DataFrame:
        """Central intervals for new responses, in columns ``lower`` and ``upper``.

        The process must include the quantiles (1 - coverage) / 2 and (1 + coverage) / 2.
        """
        tail = (1 - fraction("coverage", coverage)) / 2
        ends = [self._match(tail), self._match(1 - tail)]
        if None in ends:
            raise ValueError(
                f"A {100 * coverage:g}% interval needs fits at tau = {tail:g} and {1 - tail:g}, "
                f"but there are {listing(self.taus, 20)}. Add them to fit_process."
            )
        return self.predict(new, env=env)[ends].set_axis(["lower", "upper"], axis=1)

    def summary(self) -> "Summary":
        """The fits side by side."""
        from iqreg.results.process_summary import process_summary

        return process_summary(self)

    def _ever_selected(self) -> list[str]:
        return [t for t in self.model.term_names if any(t in s for s in self.selected.values())]

    def plot(
        self, terms: Any = None, *, alpha: float = 0.05, fig: "Figure | None" = None
    ) -> "Figure":
        """A panel per coefficient across tau, with its band and the pooled fit.

        By default it shows the terms that are selected at any tau.
        """
        from iqreg.plots.process import coefficients

        table = self.to_frame(alpha=alpha)
        if terms is None:
            shown = self._ever_selected() or self.model.term_names or self.model.exog_names
        else:
            terms = [terms] if isinstance(terms, str) else list(terms)
            shown = self.model._names(self.model._design.encoding.find(terms, "terms")) + terms
        return coefficients(table[table["term"].isin(shown)], alpha, fig)

    def plot_selection(self, *, ax: "Axes | None" = None) -> "Figure":
        """A map of which term is selected at which tau."""
        from iqreg.plots.process import selection

        names = self.model.term_names
        chosen = {tau: [name in terms for name in names] for tau, terms in self.selected.items()}
        return selection(pd.DataFrame(chosen, names), ax)
