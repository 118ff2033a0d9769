"""Screened-out terms that the data cannot tell from a selected one."""

import numpy as np

from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference.submodels import Submodel
from iqreg.search.screening import Screen

_TOLD_APART = 4.0  # the squared t-statistic that a term would keep beside the other


def twins(sample: Sample, terms: Terms, screen: Screen, found: Submodel) -> dict[int, list[int]]:
    """By selected term, in the numbering of all. ``found`` is the fit in the screen's numbering.

    Screening takes one of two columns that are all but equal, and no later step sees the other.
    """
    unseen = sorted(terms.everything.difference(screen.terms))
    if not unseen or len(found.columns) <= (terms.intercept >= 0):
        return {}
    owners = np.repeat(unseen, [len(terms.columns[t]) for t in unseen])
    x = sample.x - (sample.x @ sample.mass)[:, None]
    x /= np.sqrt(np.einsum("ji,ji,i->j", x, x, sample.mass))[:, None] + 1e-300
    wald_tests, out = found.wald_tests(), {}
    for own in wald_tests.slots:
        term = screen.terms[own]
        shared = np.abs(x @ (x[list(terms.columns[term])] * sample.mass).T).max(axis=1) ** 2
        left = 1 - shared[[j for t in unseen for j in terms.columns[t]]]
        if (alike := (left * wald_tests.wald(own) < _TOLD_APART) & (left < 0.5)).any():
            out[term] = np.unique(owners[alike]).tolist()
    return out
