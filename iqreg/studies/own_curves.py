"""How each environment's own curve in one variable departs from the common one."""

from dataclasses import replace

import numpy as np

from iqreg._typing import Floats
from iqreg.core.sample import Sample
from iqreg.core.terms import Terms
from iqreg.inference.evidence import Evidence
from iqreg.inference.sites import fit_sites

_ROWS_PER_COLUMN = 2.0  # on the rarer side of the quantile


def departures(sample: Sample, residuals: Floats, z: Floats, grid: Floats, tau: float) -> Floats:
    """(environments, points): the residuals fitted on a level and the (columns, rows) z.

    ``grid`` holds those columns at the points. NaN marks what an environment's rows cannot tell.
    """
    x = np.vstack([np.ones(len(residuals)), z])
    own = replace(sample, x=x, y=residuals, intercept=0, levels=True, extra=None, partial=True)
    terms = Terms((tuple(range(1, len(x))),), (frozenset(),), frozenset(), 0)
    sites = fit_sites(Evidence(own, terms, tau)[terms.everything])
    points = np.vstack([np.ones(grid.shape[1]), grid])[sites.columns].T @ sites.to_units
    unseen = np.einsum("pi,eij,pj->ep", points, sites.blind, points) > 1e-9 * np.sum(
        points**2, axis=1
    )
    unseen |= (sample.sizes * min(tau, 1 - tau) < _ROWS_PER_COLUMN * len(x))[:, None]
    return np.where(unseen, np.nan, sites.beta @ points.T + sites.scaled.y_centre)
