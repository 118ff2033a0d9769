"""Follow-ups on a wide table, which hold only the columns that they use."""

from collections.abc import Iterator

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.record import Record
from iqreg.inference.assessment import Assessment
from iqreg.inference.evidence import Evidence
from iqreg.inference.heterogeneity import own_effects
from iqreg.inference.meta import Own
from iqreg.search.screening import Screen, is_wide

_BATCH = 32  # screened-out terms that are held at once


class Focus:
    """The evidence on the ``needed`` terms. ``focus[terms]`` takes the numbering of all.

    What it returns is numbered by the ``screen``, which leaves a table whole unless it is wide.
    """

    def __init__(self, sample: Sample, terms: Terms, tau: float, needed: TermSet) -> None:
        wide = is_wide(len(sample.y), len(sample.x))
        self.screen = Screen.of(sample, terms, needed | terms.keep if wide else terms.everything)
        self.evidence = Evidence(*self.screen.narrow(sample, terms), tau)

    @classmethod
    def of(
        cls, sample: Sample, terms: Terms, record: Record, more: TermSet = frozenset()
    ) -> "Focus":
        """On the rows and terms that a fit weighed, and any ``more`` terms."""
        weighed = terms.everything if record.screened is None else record.screened
        return cls(sample.without(record.aside), terms, record.options.tau, weighed | more)

    def __getitem__(self, terms: TermSet) -> Assessment:
        return self.evidence[self.screen.narrow_terms(terms)]


def effects_by_site(
    sample: Sample, terms: Terms, record: Record, screened_out: bool
) -> Iterator[tuple[int, Own]]:
    """Each column's estimates in the environments used; those ``screened_out`` only if asked."""
    first, used = Focus.of(sample, terms, record), sample.without(record.aside)
    rest = sorted(terms.everything.difference(first.screen.terms)) if screened_out else []
    yield from _effects(first, record.terms, None)
    for batch in (frozenset(rest[i : i + _BATCH]) for i in range(0, len(rest), _BATCH)):
        focus = Focus(used, terms, record.options.tau, terms.with_all(record.terms, batch))
        yield from _effects(focus, record.terms, focus.screen.narrow_terms(batch))


def _effects(focus: Focus, selected: TermSet, only: TermSet | None) -> Iterator[tuple[int, Own]]:
    found = own_effects(focus.evidence, focus.screen.narrow_terms(selected), only)
    return ((int(focus.screen.columns[j]), own) for j, own in found.items())
