"""How a fit carries to an environment that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from iqreg._validation import listing
from iqreg.estimators.options import Options
from iqreg.results.mixins import Summarised
from iqreg.results.specification import NumericDesign
from iqreg.studies.validation import Fold

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_SCORES = ["loss", "coverage", "pooled_loss", "pooled_coverage"]


@dataclass(frozen=True, eq=False)
class CrossValidation(Summarised):
    """What `InvariantQuantReg.cross_validate` returns.

    Attributes
    ----------
    tau : float
    table : DataFrame
        A row per held-out environment: its ``rows``, mean check ``loss`` and ``coverage`` (the
        share below the fit, ideally tau), the same for pooled quantile regression
        (``pooled_loss``, ``pooled_coverage``), the terms ``selected`` without it, and
        ``fallback``, which says that the verdict was "none". On a table so wide that it is
        screened, the pooled fit has the screened terms.
    """

    tau: float
    table: pd.DataFrame
    _aside: tuple[int, ...] = ()  # the rows of the environments named in set_aside
    _screened: bool = False
    _censored: bool = False

    def __repr__(self) -> str:
        return f"<CrossValidation: tau={self.tau:g}>\n{self.overall}"

    @property
    def overall(self) -> pd.DataFrame:
        """The ``mean`` over environments, and the ``worst`` (for coverage, furthest from tau).

        Those named in ``set_aside`` do not count.
        """
        scores = self.table[_SCORES].iloc[np.delete(np.arange(len(self.table)), list(self._aside))]
        worst = {
            name: max(
                scores[name].dropna(),
                key=(lambda v: abs(v - self.tau)) if "coverage" in name else float,
                default=np.nan,
            )
            for name in _SCORES
        }
        return pd.DataFrame([scores.mean(), pd.Series(worst)], ["mean", "worst"])

    def summary(self) -> "Summary":
        """Loss and coverage per environment, on average and at worst."""
        from iqreg.report.tables import Report, Table, number

        rows = [
            (label, number(loss), number(pooled_loss), f"{coverage:.3f}", f"{pooled_coverage:.3f}")
            for part in (self.table[_SCORES], self.overall.rename(str.capitalize))
            for label, (loss, coverage, pooled_loss, pooled_coverage) in part.iterrows()
        ]
        header = ["Held out", "loss", "pooled loss", "coverage", "pooled coverage"]
        notes = [f"Coverage is the share of rows below the fit, which should be {self.tau:g}."]
        if failed := int(self.table["fallback"].sum()):
            notes.append(
                f"In {failed} of the {len(self.table)} fits no set was invariant or nearly so."
            )
        if self._aside:
            notes.append(
                f"No fit saw {listing(self.table.index[list(self._aside)])}, which you set aside, "
                "and the mean and the worst leave it out."
            )
        if self._censored:
            notes.append(
                "The response is censored. Coverage is a Kaplan-Meier estimate, and nan if the "
                "follow-up ends before the fit. The loss counts censored rows at imputed values."
            )
        if self._screened:
            notes.append(
                "There are too few rows for all terms, so the pooled fit has only those that "
                "screening left."
            )
        return Report([Table(rows, header, title="Leave one environment out")], notes)


def tabulate_folds(
    model: NumericDesign, options: Options, folds: Sequence[Fold]
) -> CrossValidation:
    table = pd.DataFrame([fold.scores for fold in folds], model.env_index, _SCORES)
    table.insert(0, "rows", model.sample.sizes)
    table["selected"] = [model.names(fold.terms) for fold in folds]
    table["fallback"] = [fold.fallback for fold in folds]
    return CrossValidation(
        options.tau,
        table,
        options.set_aside or (),
        any(f.screened for f in folds),
        model.design.censoring is not None,
    )
