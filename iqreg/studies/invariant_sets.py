"""The invariance test of every set of terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from iqreg._parallel import Workers
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.search.enumeration import count_sets
from iqreg.studies.column_subset import ColumnSubset

_BATCH = 128


def all_sets(wider: Terms, max_terms: int | None) -> list[TermSet]:
    """Of the user's terms, each with the added products that it allows."""
    n_own = wider.added.start
    terms = replace(wider, columns=wider.columns[:n_own], requires=wider.requires[:n_own])
    most = len(terms.columns) if max_terms is None else max_terms
    if not count_sets(terms, most, "Set max_terms, or leave some terms out of the formula."):
        raise ValueError(f"max_terms={most} is less than the number of kept terms; raise it.")
    return [wider.with_products(chosen) for chosen in terms.subsets(most)]


def _test_batch(sample: Sample, terms: Terms, tau: float, sets: Sequence[TermSet]) -> list[float]:
    subset = ColumnSubset(sample, terms, tau, frozenset[int]().union(*sets))
    # The guarantee needs every set that is not refuted, so one that cannot be tested stays.
    return [
        test.pvalue if test.df else 1.0 for test in (subset.fit(chosen).test() for chosen in sets)
    ]


def pvalues_of_sets(
    sample: Sample, terms: Terms, tau: float, sets: Sequence[TermSet], workers: Workers
) -> dict[TermSet, float]:
    tasks = [(sample, terms, tau, sets[i : i + _BATCH]) for i in range(0, len(sets), _BATCH)]
    batches = workers.run(_test_batch, tasks, "invariant sets")
    return dict(zip(sets, (p for batch in batches for p in batch), strict=True))


def _limits(
    sample: Sample, terms: Terms, tau: float, alpha: float, sets: Sequence[TermSet]
) -> Floats:
    subset, p, ends = (
        ColumnSubset(sample, terms, tau, frozenset[int]().union(*sets)),
        len(sample.x),
        [],
    )
    for found in map(subset.fit, sets):
        errors = np.linalg.norm(found.covariance("local").root, axis=1)
        half = -ndtri(alpha / 2) * subset.screen.wide_rows(errors)[:p]
        centre = subset.screen.wide_rows(found.coefficients())[:p]
        ends += [centre - half, centre + half]
    return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])


def effect_limits(
    sample: Sample,
    terms: Terms,
    tau: float,
    alpha: float,
    accepted: Sequence[TermSet],
    workers: Workers,
) -> Floats:
    """(columns, 2): the range of each coefficient's intervals over the accepted sets, with 0 for
    a set that leaves it out. NaN if there is none."""
    if not accepted:
        return np.full((len(sample.x), 2), np.nan)
    tasks = [
        (sample, terms, tau, alpha, accepted[i : i + _BATCH])
        for i in range(0, len(accepted), _BATCH)
    ]
    ends = np.vstack(workers.run(_limits, tasks, "intervals"))
    return np.column_stack([ends.min(axis=0), ends.max(axis=0)])
