"""Invariant causal prediction: the terms that every accepted set contains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from iqreg._parallel import run_all
from iqreg.core.sample import Sample
from iqreg.inference.evidence import Evidence
from iqreg.results.display import Summarised
from iqreg.results.specification import Specification
from iqreg.search.enumeration import count_sets
from iqreg.search.terms import Terms, TermSet

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_BATCH = 128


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
    """

    accepted: list[list[str]]
    causes: list[str]
    pvalues: pd.Series
    rejected: bool
    alpha: float

    def __repr__(self) -> str:
        return f"<InvariantSets: causes={self.causes}, {len(self.accepted)} accepted sets>"

    def summary(self) -> "Summary":
        """The p-value of each term."""
        from iqreg.results.tables import Report, Table, pvalue

        rows = [(t, pvalue(p), "yes" * (t in self.causes)) for t, p in self.pvalues.items()]
        notes = [f"{len(self.accepted)} sets pass the invariance test at level {self.alpha:g}."]
        if self.rejected:
            notes.append("No set is invariant, so nothing can be said of the causes.")
        elif not self.causes:
            notes.append(
                "The accepted sets share no term, so no cause can be named with confidence."
            )
        header = ["Term", "p-value", "cause"]
        return Report(
            [Table(rows or [("", "", "")], header, title="Invariant causal prediction")], notes
        )


def intersect(
    model: Specification, pvalues: Mapping[TermSet, float], alpha: float
) -> InvariantSets:
    accepted = [terms for terms, pvalue in pvalues.items() if pvalue > alpha]
    per_term = [
        max((p for terms, p in pvalues.items() if t not in terms), default=np.nan)
        if accepted
        else 1.0
        for t in range(len(model.term_names))
    ]
    return InvariantSets(
        [model._names(terms) for terms in accepted],
        model._names(frozenset.intersection(*accepted)) if accepted else [],
        pd.Series(per_term, model.term_names, float, "pvalue"),
        not accepted,
        alpha,
    )


def all_sets(terms: Terms, max_terms: int | None) -> list[TermSet]:
    most = len(terms.columns) if max_terms is None else max_terms
    if not count_sets(terms, most, "Set max_terms, or leave some terms out of the formula."):
        raise ValueError(f"max_terms={most} is less than the number of kept terms; raise it.")
    return list(terms.subsets(most))


def _test_sets(sample: Sample, terms: Terms, tau: float, sets: Sequence[TermSet]) -> list[float]:
    evidence = Evidence(sample, terms, tau)
    return [evidence.pvalue(chosen) for chosen in sets]


def run_invariant_sets(
    model: Specification,
    tau: float,
    alpha: float,
    max_terms: int | None,
    n_jobs: int | None,
    progress: bool,
) -> InvariantSets:
    sets = all_sets(model._terms, max_terms)
    tasks = [
        (model._sample, model._terms, tau, sets[i : i + _BATCH])
        for i in range(0, len(sets), _BATCH)
    ]
    batches = run_all(_test_sets, tasks, label="invariant sets", n_jobs=n_jobs, progress=progress)
    return intersect(
        model, dict(zip(sets, (p for batch in batches for p in batch), strict=True)), alpha
    )
