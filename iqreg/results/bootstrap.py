"""The bootstrap, with selection repeated in every resample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from iqreg._typing import Floats
from iqreg._validation import fraction
from iqreg.core.terms import TermSet
from iqreg.results.mixins import Summarised
from iqreg.results.specification import NumericDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class BootstrapResults(Summarised):
    """What `InvariantQuantRegResults.bootstrap` returns.

    A resample carries the noise of the data and its own, so tests reject more often in it.
    The frequencies therefore understate how often fresh data would give the same set.

    Attributes
    ----------
    params : DataFrame
        A row of coefficients per resample: 0 where not selected, and NaN where not estimable.
    selected : DataFrame
        Whether each resample selected each term.
    """

    params: pd.DataFrame
    selected: pd.DataFrame

    def __repr__(self) -> str:
        return f"<BootstrapResults: {len(self.params)} resamples>"

    @property
    def frequencies(self) -> pd.Series:
        """The share of resamples that selected each term."""
        return self.selected.mean().rename("frequency")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, which include the uncertainty of the selection."""
        alpha = fraction("alpha", alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary(self, *, alpha: float = 0.05) -> "Summary":
        """Selection frequencies and percentile intervals."""
        from iqreg.report.tables import Report, Table, number

        estimates = pd.concat([self.params.median(), self.conf_int(alpha)], axis=1)
        rows = [(name, *map(number, row)) for name, row in estimates.iterrows()]
        header = ["", "median", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        tables = [Table(rows, header, title=f"Bootstrap, {len(self.params)} resamples")]
        if shares := [(name, f"{share:.0%}") for name, share in self.frequencies.items()]:
            tables.append(Table(shares, ["Term", "selected"]))
        return Report(tables, ["Terms were selected anew in every resample."])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Selection frequencies as bars."""
        from iqreg.report.plots.fit import frequencies

        return frequencies(self.frequencies, len(self.params), ax)


def tabulate_draws(
    model: NumericDesign, draws: Sequence[tuple[TermSet, Floats]]
) -> BootstrapResults:
    names = model.term_names
    return BootstrapResults(
        pd.DataFrame([coefficients for _, coefficients in draws], columns=model.column_names),
        pd.DataFrame(
            [[t in terms for t in range(len(names))] for terms, _ in draws], columns=names
        ),
    )
