"""Statistics that an older format never stored, computed from its data."""

from dataclasses import replace

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.estimators.grades import graded
from iqreg.estimators.record import Invariance, OmittedTerms, Record
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodels
from iqreg.search.screening import Screen
from iqreg.selection.roles import Role, roles
from iqreg.selection.rule import INVARIANT, NEARLY, NONE


def _submodels_of(sample: Sample, terms: Terms, record: Record) -> Submodels:
    """From the environments that the fit used."""
    return Submodels(sample.without(record.aside), terms, record.options.tau)


def _invariance(submodels: Submodels, record: Record) -> Invariance:
    """The verdict follows the stored test and warnings, so that the summary agrees with itself."""
    found = Invariance.of(record.options.selector(submodels).rule, record.terms)
    if record.rule == "fallback" or not record.details.test.df:
        return replace(found, verdict=NONE)
    if record.details.test.pvalue > LEVEL:
        return replace(found, verdict=INVARIANT)
    return replace(found, verdict=NEARLY) if found.verdict == INVARIANT else found


def brought_up_to_date(sample: Sample, terms: Terms, record: Record) -> Record:
    """The record with all that this release reports. Its stored numbers stay."""
    old, submodels = record.details, _submodels_of(sample, terms, record)
    tuning = tuple(replace(row, drift=submodels.fit(row.terms).drift()) for row in old.tuning)
    omissions = OmittedTerms.of(submodels, record.terms, old.explanation, old.covariance)
    new = replace(
        old, invariance=_invariance(submodels, record), omissions=omissions, tuning=tuning
    )
    return replace(record, details=new)


def roles_of(sample: Sample, terms: Terms, record: Record) -> tuple[Role, ...]:
    """For a record that is up to date. Roles that it holds stay, and only get their grades."""
    screened = terms.everything if record.screened is None else record.screened
    screen, wide = Screen.of(sample, terms, screened), Submodels(sample, terms, record.options.tau)
    selector = record.options.selector(_submodels_of(*screen.narrow(sample, terms), record))
    if record.roles is None:
        left_out = {row.term: row.reason for row in record.details.explanation}
        rows = roles(wide, screen, selector, record.terms, record.invariance.verdict, left_out)
    else:
        rows = list(record.roles())
    return graded(rows, screen, selector, record.options.cov_type, terms.may_bend)
