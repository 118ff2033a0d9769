"""The invariance test of every set of terms."""

from collections.abc import Sequence

from iqreg._parallel import Workers
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.evidence import Evidence
from iqreg.search.enumeration import count_sets

_BATCH = 128


def all_sets(terms: Terms, max_terms: int | None) -> list[TermSet]:
    most = len(terms.columns) if max_terms is None else max_terms
    if not count_sets(terms, most, "Set max_terms, or leave some terms out of the formula."):
        raise ValueError(f"max_terms={most} is less than the number of kept terms; raise it.")
    return list(terms.subsets(most))


def _test_batch(sample: Sample, terms: Terms, tau: float, sets: Sequence[TermSet]) -> list[float]:
    evidence = Evidence(sample, terms, tau)
    # The guarantee needs every set that is not refuted, so one that cannot be tested stays.
    return [test.pvalue if test.df else 1.0 for test in (evidence[chosen].test for chosen in sets)]


def pvalues_of_sets(
    sample: Sample, terms: Terms, tau: float, max_terms: int | None, workers: Workers
) -> dict[TermSet, float]:
    sets = all_sets(terms, max_terms)
    tasks = [(sample, terms, tau, sets[i : i + _BATCH]) for i in range(0, len(sets), _BATCH)]
    batches = workers.run(_test_batch, tasks, "invariant sets")
    return dict(zip(sets, (p for batch in batches for p in batch), strict=True))
