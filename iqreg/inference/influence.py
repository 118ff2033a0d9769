"""Wild values in a predictor. Quantile regression resists a far response, but not a far x."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iqreg._columns import FAR, wild_rows
from iqreg.inference.submodels import Submodels

_SHARE = 0.1  # of a column's sum of squares, that one row must hold to be looked into
_MOVES = 4.0  # standard errors


class WildValues(NamedTuple):
    column: int
    rows: int
    value: float  # the farthest
    errors: float  # by which the column's coefficient moves without those rows


def wild_values(submodels: Submodels) -> Iterator[WildValues]:
    """Those that lie apart from their column, and clearly move its coefficient.

    The fit is that on all terms. A heavy tail has no such gap, and is not reported.
    """
    sample, scaled, terms = submodels.sample, submodels.scaled(), submodels.terms
    data, n, suspects = scaled.data, len(sample.y), {}
    squares = data.omega @ data.gram.diagonal(axis1=1, axis2=2)
    for j in (columns[0] for columns in terms.columns if len(columns) == 1):
        x, centre, factor = sample.x[j], data.centre[j], abs(data.factor[j])
        largest = max(x.max() - centre, centre - x.min()) * factor
        if largest > FAR and largest**2 > _SHARE * n * squares[j]:
            wild = wild_rows(np.abs(x - centre) * factor)
            if wild.any() and np.ptp(x[~wild]) > 0:
                suspects[j] = wild
    if not suspects:
        return
    rest = sample.take(np.flatnonzero(~np.any(list(suspects.values()), axis=0))).completed()
    if len(rest.y) <= 2 * len(rest.x) + rest.n_env:
        return
    refit, before = Submodels(rest, terms, submodels.tau).fit_full(), submodels.fit_full()
    errors = np.linalg.norm(refit.covariance("local").root, axis=1)
    changes = refit.coefficients()[: len(sample.x)] - before.coefficients()[: len(sample.x)]
    for j, far in suspects.items():
        if abs(changes[j]) > _MOVES * errors[j] > 0:
            value = sample.x[j, np.abs(sample.x[j] - data.centre[j]).argmax()]
            yield WildValues(j, int(far.sum()), float(value), float(abs(changes[j]) / errors[j]))
