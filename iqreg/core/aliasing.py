"""Aliased columns in a part of the rows, as for a factor level seen only at a site left out."""

import numpy as np

from iqreg._columns import independent_columns, pivot_columns
from iqreg._typing import Bools, Floats, Ints
from iqreg.core.linalg import inverse_roots
from iqreg.core.scaling import Scaled

_ILL_CONDITIONED = 1e5  # the sum of the variance inflation factors
_LEAST_PIVOT = 3e-5  # of the QR, so that Cholesky keeps every column that it does


def identified(scaled: Scaled, columns: Ints) -> Ints:
    """The ``columns``, less each that the earlier ones determine. The whole design has none."""
    if not scaled.sample.partial:
        return columns
    independent = independent_columns(scaled.r_factor()[0][:, columns])
    return columns[independent | (columns == scaled.sample.intercept)]


def whitening_by_environment(scaled: Scaled, columns: Ints) -> tuple[Floats, Floats]:
    """The `inverse_roots` of each environment's Gram matrix, and a mask of the entries in use.

    Cholesky cannot tell the rank of an ill-conditioned matrix, such as a spline's in a site that
    covers little of its range. There a pivoted QR chooses the columns, and the others are masked.
    """
    gram, sample = scaled.gram(columns), scaled.sample
    roots, used = inverse_roots(gram), np.ones(gram.shape[:2])
    inflation = np.einsum("eij,eij,ejj->e", roots, roots, gram)
    doubtful = np.flatnonzero(inflation > _ILL_CONDITIONED).tolist()
    for e in doubtful:
        z = scaled.values(columns, sample.rows(e)) * np.sqrt(sample.weights[sample.rows(e)])
        norms = np.sqrt(np.maximum(gram[e].diagonal(), 1e-12))  # under that a column is rounding
        used[e] = np.isin(np.arange(len(z)), pivot_columns(z / norms[:, None], _LEAST_PIVOT))
    mask = used[:, :, None] * used[:, None]
    return inverse_roots(gram * mask) if len(doubtful) else roots, mask


def null_space_of(scaled: Scaled, columns: Ints) -> Floats | None:
    """The changes of the coefficients, in the data's units, that move no fitted value."""
    sample, data, p = scaled.sample, scaled.data, scaled.data.n_columns
    kept = identified(scaled, columns)
    if not len(aliased := columns[~np.isin(columns, kept)]):
        return None
    (r, norms), slopes = scaled.r_factor(), kept[kept != sample.intercept]
    unit, changes = norms * data.factor[:p], np.zeros((p + sample.n_env, len(aliased)))
    on_slopes = np.linalg.lstsq(r[:, slopes], r[:, aliased], None)[0]
    changes[aliased] = np.eye(len(aliased))
    changes[slopes] = -on_slopes * unit[aliased] / unit[slopes, None]
    changes[np.abs(changes) < 1e-7] = 0.0
    if (j := sample.intercept) < 0:
        return scaled.changes_in_units(changes)
    intercepts = -data.gram[:, j, :p] @ changes[:p]
    if sample.env_intercepts:
        changes[p:] = intercepts
    else:
        changes[j] = data.omega @ intercepts
    changes = scaled.changes_in_units(changes)
    # The intercepts are differences, so they need a threshold of their own.
    size = np.abs(data.centre[:p]) @ np.abs(changes[:p]) + scaled.y_scale
    rows = np.r_[j, p : len(changes)]
    changes[rows] *= np.abs(changes[rows]) > 1e-7 * size * abs(data.factor[j])
    return changes


def not_estimable(contrasts: Floats, null_space: Floats | None) -> Bools:
    """Which rows of ``contrasts``, as combinations of the coefficients, are not estimable."""
    if null_space is None:
        return np.zeros(len(contrasts), bool)
    basis = null_space[: contrasts.shape[1]]
    rounding = 1e-7 * np.abs(contrasts) @ np.abs(basis)
    return np.asarray((np.abs(contrasts @ basis) > rounding).any(axis=1))


def estimable_only(coefficients: Floats, null_space: Floats | None) -> Floats:
    """With NaN for each coefficient that is not estimable."""
    if null_space is None:
        return coefficients
    return np.where(null_space.any(axis=1), np.nan, coefficients)
