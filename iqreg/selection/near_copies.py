"""Left-out terms that the data cannot tell from a selected one.

Given the other selected terms, let u be the share of a term's variance that some left-out columns
leave unexplained. Beside them, its Wald statistic W would fall to about u W. If that is small,
chance decided which was selected.
"""

import numpy as np

from iqreg._columns import is_wide
from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference.submodels import Submodel
from iqreg.search.screening import Screen

_TOLD_APART = 10.0  # u W; at this value chance picks the wrong one of two in 6% of tables
_COPY, _IDENTITY = 0.2, 0.01  # u, for one column and for several together
_PART = 0.1  # the standardised coefficient of a column that takes part in an identity
_MOST_ROWS = 20_000


def _standardised(sample: Sample) -> Floats:
    """The columns, centred as the intercepts are. A constant one is 0."""
    sample = (
        sample.thin(_MOST_ROWS, np.random.default_rng(0))
        if len(sample.y) > 5 * _MOST_ROWS
        else sample
    )
    if sample.env_intercepts:
        x = sample.x - sample.per_row(sample.env_means(sample.x).T).T
    else:
        x = sample.x - (sample.x @ sample.mass)[:, None]
    x *= np.sqrt(sample.mass)
    x[[sample.intercept] * (sample.intercept >= 0)] = 0.0
    x *= 1 / (np.sqrt(np.einsum("ai,ai->a", x, x))[:, None] + 1e-300)
    return x


def near_copies(
    sample: Sample, terms: Terms, screen: Screen, fit: Submodel
) -> dict[int, list[int]]:
    """By selected term. Only ``fit`` is in the numbering of the screened terms."""
    selected = {screen.terms[t]: t for t, columns in fit.columns_of.items() if columns}
    left_out = sorted(terms.everything.difference(selected, terms.added))
    if not left_out or not selected:
        return {}
    x, tests, copies = _standardised(sample), fit.wald_tests(), {}
    others = [j for t in left_out for j in terms.columns[t]]
    owners = np.repeat(left_out, [len(terms.columns[t]) for t in left_out])
    inside = [j for t in selected for j in terms.columns[t]]
    if is_wide(len(sample.y), len(x)):
        cross, among = x[inside] @ x.T, None
    else:
        correlation = x @ x.T
        cross, among = correlation[inside], correlation[np.ix_(others, others)]
    for term, screened in selected.items():
        j = int(screen.columns[fit.columns_of[screened][tests.strongest(screened)]])
        rest = [i for i, column in enumerate(inside) if column != j]
        slopes = np.linalg.lstsq(cross[rest][:, np.take(inside, rest)], cross[rest], 1e-12)[0]
        partial = cross[inside.index(j)] - slopes[:, j] @ cross[rest]
        variances = 1 - np.sum(slopes * cross[rest], axis=0)[others]
        unique = 1 - partial[others] ** 2 / (partial[j] * np.maximum(variances, 1e-12))
        limit = _TOLD_APART / (tests.statistic(screened) + 1e-300)
        alike = unique < min(limit, _COPY)
        if among is not None and not alike.any():
            gram = among - slopes[:, others].T @ cross[rest][:, others]
            weights = np.linalg.lstsq(gram, partial[others], 1e-12)[0]
            if 1 - weights @ partial[others] / partial[j] < min(limit, _IDENTITY):
                alike = weights**2 * variances > _PART**2 * partial[j]
        if alike.any():
            copies[term] = np.unique(owners[alike]).tolist()
    return copies
