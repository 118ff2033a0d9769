"""Chains of fits over tau."""

from collections.abc import Sequence
from dataclasses import replace

from iqreg._parallel import Workers
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms, TermSet
from iqreg.estimators.doubts import Names
from iqreg.estimators.fitting import fit_with
from iqreg.estimators.options import Options
from iqreg.estimators.record import Record
from iqreg.inference.evidence import Evidence

_CHAIN = 2  # quantiles per task; fixed, so that the answer does not depend on n_jobs


def _chain(
    sample: Sample, terms: Terms, names: Names, options: Options, taus: Sequence[float]
) -> list[Record]:
    """Fit neighbouring quantiles in turn, each started from the one before."""
    evidence, records = Evidence(sample, terms, taus[0]), []
    hints: list[TermSet] = []
    for tau in taus:
        evidence = evidence.at(tau)
        fit = fit_with(evidence, replace(options, tau=tau), hints)
        hints = [fit.terms]
        records.append(Record.of(fit, names).complete())
    return records


def fit_process(
    sample: Sample,
    terms: Terms,
    names: Names,
    options: Options,
    taus: Sequence[float],
    workers: Workers,
) -> list[Record]:
    tasks = [
        (sample, terms, names, options, taus[i : i + _CHAIN]) for i in range(0, len(taus), _CHAIN)
    ]
    return [record for chain in workers.run(_chain, tasks, "quantiles") for record in chain]
