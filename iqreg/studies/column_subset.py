"""Follow-ups on a wide table, which hold only the columns that they use."""

from collections.abc import Iterator

from iqreg._columns import is_wide
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.record import Record
from iqreg.inference.between_variance import SiteEstimates
from iqreg.inference.heterogeneity import estimates_by_column
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.search.screening import Screen

_BATCH = 32  # screened-out terms that are held at once


class ColumnSubset:
    """The submodels of the ``needed`` terms. `fit` takes the numbering of all terms.

    What it returns is numbered by the ``screen``, which leaves a table whole unless it is wide.
    """

    def __init__(self, sample: Sample, terms: Terms, tau: float, needed: TermSet) -> None:
        wide = is_wide(len(sample.y), len(sample.x))
        self.screen = Screen.of(sample, terms, needed | terms.keep if wide else terms.everything)
        self.submodels = Submodels(*self.screen.narrow(sample, terms), tau)

    @classmethod
    def of(
        cls, sample: Sample, terms: Terms, record: Record, more: TermSet = frozenset()
    ) -> "ColumnSubset":
        """On the rows and screened terms of a fit, and any ``more`` terms."""
        screened = terms.everything if record.screened is None else record.screened
        return cls(sample.without(record.aside), terms, record.options.tau, screened | more)

    def fit(self, terms: TermSet) -> Submodel:
        return self.submodels.fit(self.screen.narrow_terms(terms))


def site_estimates_by_column(
    sample: Sample, terms: Terms, record: Record, screened_out: bool
) -> Iterator[tuple[int, SiteEstimates]]:
    """Each column's estimates in the environments used; those ``screened_out`` only if asked."""
    first, used = ColumnSubset.of(sample, terms, record), sample.without(record.aside)
    rest = sorted(terms.everything.difference(first.screen.terms)) if screened_out else []
    yield from _effects(first, record.terms, None)
    for batch in (frozenset(rest[i : i + _BATCH]) for i in range(0, len(rest), _BATCH)):
        subset = ColumnSubset(used, terms, record.options.tau, terms.with_all(record.terms, batch))
        yield from _effects(subset, record.terms, subset.screen.narrow_terms(batch))


def _effects(
    subset: ColumnSubset, selected: TermSet, only: TermSet | None
) -> Iterator[tuple[int, SiteEstimates]]:
    found = estimates_by_column(subset.submodels, subset.screen.narrow_terms(selected), only)
    return ((int(subset.screen.columns[j]), sites) for j, sites in found.items())
