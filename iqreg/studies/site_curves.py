"""How each environment's own curve in one variable departs from the common one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference.site_fits import fit_sites
from iqreg.inference.submodels import Submodels

_ROWS_PER_COLUMN = 3.0  # on the rarer side of the quantile


def _departures(sample: Sample, residuals: Floats, z: Floats, grid: Floats, tau: float) -> Floats:
    """(environments, points): the residuals fitted on an intercept and the (columns, rows) z.

    ``grid`` holds those columns at the points. NaN marks what is not estimable there.
    """
    x = np.vstack([np.ones(len(residuals)), z])
    own = replace(sample, x=x, intercept=0, env_intercepts=True, extra=None, partial=True)
    terms = Terms((tuple(range(1, len(x))),), (frozenset(),), frozenset(), 0)
    sites = fit_sites(Submodels(own.with_response(residuals), terms, tau).fit_full())
    points = np.vstack([np.ones(grid.shape[1]), grid])[sites.columns].T @ sites.to_units()
    in_null_space = np.einsum("pi,eij,pj->ep", points, sites.null_space, points)
    unseen = in_null_space > 1e-9 * np.sum(points**2, axis=1)
    unseen |= (sample.sizes * min(tau, 1 - tau) < _ROWS_PER_COLUMN * len(x))[:, None]
    return np.where(unseen, np.nan, sites.beta @ points.T + sites.scaled.y_centre)


def site_curves(
    sample: Sample,
    residuals: Floats,
    tau: float,
    bases: Sequence[tuple[Floats, Floats]],
    others: Floats,
) -> Floats:
    """By the richest fit that each environment has the rows for.

    ``bases`` are ever simpler columns, in the rows and at the points. The first is tried together
    with the ``others``, which are held at the environment's own means.
    """
    means = sample.env_means(others)
    (z, grid), others = bases[0], others - sample.per_row(means.T).T
    others = others[np.abs(others).max(axis=1) > 1e-9 * np.abs(means).max(axis=1)]
    full = np.vstack([z, others]), np.pad(grid, [(0, len(others)), (0, 0)])
    found = np.full((sample.n_env, grid.shape[1]), np.nan)
    for z, grid in [full] * bool(len(others)) + list(bases):
        if (lacking := np.isnan(found).all(axis=1)).any():
            found[lacking] = _departures(sample, residuals, z, grid, tau)[lacking]
    return found
