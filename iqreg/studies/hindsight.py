"""Figures that a result never stored, computed from its data."""

from dataclasses import replace

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.estimators.record import Details, Omissions, Record, Standing
from iqreg.estimators.rule import INVARIANT, NEARLY, NONE, Rule
from iqreg.inference.evidence import Evidence
from iqreg.inference.invariance import LEVEL


def evidence_of(sample: Sample, terms: Terms, record: Record) -> Evidence:
    """From the environments that the fit used."""
    return Evidence(
        sample.without(record.aside) if record.aside else sample, terms, record.options.tau
    )


def _standing(evidence: Evidence, record: Record) -> Standing:
    """The verdict follows the stored test and warnings, so that the summary agrees with itself."""
    found = Standing.of(Rule(evidence, record.options.tolerance), record.terms)
    if record.rule == "fallback" or not record.details.test.df:
        return replace(found, verdict=NONE)
    if record.details.test.pvalue > LEVEL:
        return replace(found, verdict=INVARIANT)
    return replace(found, verdict=NEARLY) if found.verdict == INVARIANT else found


def brought_up_to_date(sample: Sample, terms: Terms, record: Record) -> Record:
    """The record with all that this release reports. Its stored numbers stay."""
    details = record.details
    assert isinstance(details, Details)
    evidence = evidence_of(sample, terms, record)
    details = replace(
        details,
        standing=_standing(evidence, record),
        omissions=Omissions.of(evidence, record.terms, details),
        tuning=tuple(replace(row, drift=evidence[row.terms].drift) for row in details.tuning),
    )
    return replace(record, details=details)
