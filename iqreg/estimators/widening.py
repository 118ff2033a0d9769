"""The record of a fit, in the numbering of all terms even if it screened them."""

from dataclasses import replace

import numpy as np

from iqreg.estimators.doubts import Names
from iqreg.estimators.fit import Fit
from iqreg.estimators.record import Details, Omissions, Record
from iqreg.inference.explanation import LeftOut

SCREENED_OUT = "screened out"


def record_of(fit: Fit, names: Names) -> Record:
    if (screen := fit.screen) is None:
        return Record.of(fit, names)
    columns, terms = screen.columns.tolist(), screen.terms
    narrow = Names(
        [names.columns[j] for j in columns], [names.terms[t] for t in terms], names.environments
    )
    record, wide = Record.of(fit, narrow), screen.wide_terms
    old, omissions, gates = record.details, record.details.omissions, record.details.search.gates
    assert omissions is not None
    if gates is not None:
        free = sorted(set(range(len(names.terms))) - wide(fit.whole.terms.keep))
        own, gates = gates, np.zeros((len(gates), 1 + len(free)))
        gates[:, [0, *(1 + free.index(terms[t]) for t in fit.whole.terms.free)]] = own
    left_out = [replace(row, term=terms[row.term]) for row in old.explanation]
    left_out += [
        LeftOut(t, SCREENED_OUT, *[np.nan] * 5) for t in set(range(len(names.terms))) - set(terms)
    ]
    details = Details(
        search=replace(old.search, gates=gates),
        objective=replace(
            old.objective, runners_up=tuple((wide(s), v) for s, v in old.objective.runners_up)
        ),
        covariance=old.covariance._replace(root=screen.wide_rows(old.covariance.root)),
        test=old.test,
        losses=old.losses,
        pooled=screen.wide_rows(old.pooled),
        tuning=tuple(replace(row, terms=wide(row.terms)) for row in old.tuning),
        explanation=tuple(sorted(left_out, key=lambda row: row.term)),
        standing=old.standing,
        omissions=Omissions(
            tuple(replace(row, column=columns[row.column]) for row in omissions.varying),
            tuple(
                replace(row, term=terms[row.term], column=columns[row.column])
                for row in omissions.moves
            ),
        ),
    )
    coefficients = screen.wide_rows(record.coefficients)
    return replace(
        record,
        terms=fit.selected,
        coefficients=coefficients,
        details=details,
        screened=frozenset(terms),
    )
