"""Follow-ups on a wide table, which hold only the columns that they use."""

from collections.abc import Iterator

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.record import Record
from iqreg.inference.heterogeneity import estimates_by_column
from iqreg.inference.meta import SiteEstimates
from iqreg.inference.submodels import Submodel, Submodels
from iqreg.search.screening import Screen, is_wide

_BATCH = 32  # screened-out terms that are held at once


class ColumnSubset:
    """The evidence on the ``needed`` terms. ``focus[terms]`` takes the numbering of all.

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
        """On the rows and terms that a fit weighed, and any ``more`` terms."""
        weighed = terms.everything if record.screened is None else record.screened
        return cls(sample.without(record.aside), terms, record.options.tau, weighed | more)

    def __getitem__(self, terms: TermSet) -> Submodel:
        return self.submodels[self.screen.narrow_terms(terms)]


def effects_by_site(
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
    return ((int(subset.screen.columns[j]), own) for j, own in found.items())
