"""The invariance test of every set of terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.follow_up import follow_up
from iqreg.inference.submodels import Submodel
from iqreg.search.enumeration import count_sets
from iqreg.search.screening import Screen
from iqreg.studies.column_subset import ColumnSubset

Statistic = Callable[[Submodel, Screen], Any]
_BATCH = 128


def all_sets(wider: Terms, max_terms: int | None) -> list[TermSet]:
    """Of the user's terms, each with the added products that it allows."""
    n_own = wider.added.start
    terms = replace(wider, columns=wider.columns[:n_own], requires=wider.requires[:n_own])
    most = len(terms.columns) if max_terms is None else max_terms
    if not count_sets(terms, most, "Set max_terms, or leave some terms out of the formula."):
        raise ValueError(f"max_terms={most} is less than the number of kept terms; raise it.")
    return [wider.with_products(chosen) for chosen in terms.subsets(most)]


def _batch(
    statistic: Statistic, sample: Sample, terms: Terms, tau: float, sets: Sequence[TermSet]
) -> list[Any]:
    subset = ColumnSubset(sample, terms, tau, frozenset[int]().union(*sets))
    return [statistic(subset.fit(chosen), subset.screen) for chosen in sets]


def for_each_set(
    statistic: Statistic,
    problem: tuple[Sample, Terms, float],
    sets: Sequence[TermSet],
    workers: Workers,
) -> list[Any]:
    tasks = [(statistic, *problem, sets[i : i + _BATCH]) for i in range(0, len(sets), _BATCH)]
    return [value for batch in workers.run(_batch, tasks, "invariant sets") for value in batch]


def invariance_pvalue(fit: Submodel, screen: Screen) -> float:
    """The guarantee needs every set that is not refuted, so one that cannot be tested gets 1."""
    return fit.test().pvalue if fit.test().df else 1.0


def confidence_limits(alpha: float, fit: Submodel, screen: Screen) -> Floats:
    """(2, columns), with 0 for a column that the set leaves out."""
    half = -ndtri(alpha / 2) * np.linalg.norm(fit.covariance("local").root, axis=1)
    limits = fit.coefficients()[:, None] + np.outer(half, [-1, 1])
    if (null_space := follow_up(fit).null_space) is not None:
        limits[null_space.any(axis=1)] = -np.inf, np.inf
    return screen.wide_rows(limits)[: screen.n_columns].T
