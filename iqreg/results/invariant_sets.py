"""Invariant causal prediction: the terms that every accepted set contains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg.core.terms import TermSet
from iqreg.results.mixins import Summarised
from iqreg.results.specification import NumericDesign

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class InvariantSets(Summarised):
    """What `InvariantQuantReg.invariant_sets` returns.

    If the true causes form an invariant set among those tried, ``causes`` holds only true
    causes with probability at least 1 - alpha (Peters, Buhlmann and Meinshausen, 2016).

    Attributes
    ----------
    accepted : list of list of str
        The sets that pass the test, smallest first.
    causes : list of str
        Their intersection, which includes any kept terms.
    pvalues : Series
        Per term, the largest p-value of a set without it. These need no correction for
        multiple testing. They are 1 if no set passed, and NaN for a kept term.
    rejected : bool
        Whether no set passed.
    alpha : float
    intervals : DataFrame
        Per design column, ``lower`` and ``upper`` limits for its causal effect: the range of
        its intervals over the accepted sets, with 0 for a set that leaves it out. Each covers
        with probability at least 1 - 2 alpha. They are NaN if no set passed.
    env_intercepts : bool
    """

    accepted: list[list[str]]
    causes: list[str]
    pvalues: pd.Series
    rejected: bool
    alpha: float
    intervals: pd.DataFrame | None = None  # pickles of 0.1.0 have none
    env_intercepts: bool = False

    def __repr__(self) -> str:
        return f"<InvariantSets: causes={self.causes}, {len(self.accepted)} accepted sets>"

    def summary(self) -> "Summary":
        """The p-value of each term, and limits for the effects."""
        from iqreg.report.tables import Report, Table, number, pvalue

        rows = [(t, pvalue(p), "yes" * (t in self.causes)) for t, p in self.pvalues.items()]
        notes = [f"{len(self.accepted)} sets pass the invariance test at level {self.alpha:g}."]
        if self.rejected:
            notes.append("No set is invariant, so nothing can be said of the causes.")
        elif self.env_intercepts and [] in self.accepted:
            notes.append(
                "With env_intercepts=True no cause can be named. The empty set has no slope that "
                "could differ, so it is never rejected, and it shares no term with the others. Fit "
                "without the intercepts, or keep= a known cause. The accepted sets still show "
                "which terms are invariant together."
            )
        elif not self.causes:
            notes.append(
                "The accepted sets share no term, so no cause can be named with confidence."
            )
        header = ["Term", "p-value", "cause"]
        tables = [Table(rows or [("", "", "")], header, title="Invariant causal prediction")]
        if self.intervals is not None and not self.rejected:
            limits = [
                (name, number(low), number(high)) for name, low, high in self.intervals.itertuples()
            ]
            tables.append(Table(limits, ["Causal effect", "lower", "upper"]))
            notes.append(
                f"Each interval covers with probability at least {max(1 - 2 * self.alpha, 0):.0%}."
            )
        return Report(tables, notes)


def intersect(
    model: NumericDesign,
    pvalues: Mapping[TermSet, float],
    alpha: float,
    limits: Sequence[Floats] = (),
) -> InvariantSets:
    """``limits`` has the confidence limits of each accepted set."""
    ends = pd.DataFrame(np.reshape(limits, (-1, len(model.column_names))), None, model.column_names)
    accepted = [terms for terms, pvalue in pvalues.items() if pvalue > alpha]
    per_term = [
        max((p for terms, p in pvalues.items() if t not in terms), default=np.nan)
        if accepted
        else 1.0
        for t in range(len(model.term_names))
    ]
    return InvariantSets(
        [model.names(terms) for terms in accepted],
        model.names(frozenset.intersection(*accepted)) if accepted else [],
        pd.Series(per_term, model.term_names, float, "pvalue"),
        not accepted,
        alpha,
        pd.DataFrame({"lower": ends.min(), "upper": ends.max()})[model.formula_columns],
        model.design.env_intercepts,
    )
