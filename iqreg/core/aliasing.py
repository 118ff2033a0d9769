"""Columns that the rows in use say nothing of, such as a level seen only at a site left out."""

import numpy as np

from iqreg._typing import Bools, Floats, Ints
from iqreg.core.data import DEPENDENT
from iqreg.core.linalg import inverse_roots
from iqreg.core.scaling import Scaled


def _moments(scaled: Scaled, columns: Ints) -> tuple[Floats, Floats]:
    """The columns' second moments, and each environment's means if it has a level to take them."""
    data = scaled.data
    gram = data.gram[:, columns[:, None], columns]
    pooled, means = np.tensordot(data.omega, gram, 1), gram[:, :1].sum(axis=1) * data.env_intercepts
    within = pooled - means.T * data.omega @ means
    varies = within.diagonal() > DEPENDENT * pooled.diagonal()
    return within * np.outer(varies, varies), means


def identified(scaled: Scaled, columns: Ints) -> Ints:
    """The ``columns``, less each that the earlier ones determine. The design has none such."""
    if not scaled.sample.partial or not len(columns):
        return columns
    free = inverse_roots(_moments(scaled, columns)[0][None])[0].diagonal() > 0
    free[0] |= scaled.sample.env_intercepts
    return columns[free]


def null_space_of(scaled: Scaled, columns: Ints) -> Floats | None:
    """The changes of the coefficients, in the data's units, that move no fitted value."""
    lost = np.flatnonzero(~np.isin(columns, identified(scaled, columns)))
    if not len(lost):
        return None
    moments, means = _moments(scaled, columns)
    root = inverse_roots(moments[None])[0]
    steps = np.eye(len(columns))[:, lost] - root.T @ root @ moments[:, lost]
    steps[np.abs(steps) < 1e-7] = 0.0
    changes, p = np.zeros((len(scaled.zeros()), len(lost))), scaled.data.n_columns
    changes[columns], changes[p:] = steps, -means @ steps
    found = scaled.changes_in_units(changes)
    if (j := scaled.sample.intercept) >= 0:  # the intercept and the levels are differences
        size = np.abs(scaled.data.centre[:p]) @ np.abs(found[:p]) + scaled.y_scale
        rows = [j, *range(p, len(found))]
        found[rows] *= np.abs(found[rows]) > 1e-7 * size * abs(scaled.data.factor[j])
    return found


def not_estimable(weights: Floats, null_space: Floats | None) -> Bools:
    """Which rows of ``weights``, as combinations of the coefficients, the data cannot tell."""
    if null_space is None:
        return np.zeros(len(weights), bool)
    own = null_space[: weights.shape[1]]
    return np.asarray((np.abs(weights @ own) > 1e-7 * np.abs(weights) @ np.abs(own)).any(axis=1))
