"""The coefficients of one new environment, from a few of its rows."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import null_space_of
from iqreg.core.kernels import check_loss, smoothed_loss
from iqreg.core.linalg import inverse_roots
from iqreg.core.pooled import bandwidth_rate
from iqreg.core.units import Units
from iqreg.inference.density import normal_density
from iqreg.inference.invariance import LEVEL
from iqreg.inference.submodels import Submodel

_SMOOTHING = 0.5  # of the usual bandwidth


class Site(NamedTuple):
    """The new rows, in the data's units."""

    x: Floats  # (columns, rows)
    residuals: Floats  # from the common fit
    weights: Floats
    groups: Ints | None


def _counts(found: Submodel, site: Site) -> Floats:
    """How many independent rows each row is worth. Clusters are as alike as the fitted ones."""
    w, old = site.weights / site.weights.sum(), found.sample
    rows = 1 / (w @ w)
    size = rows / Units(np.array([0, len(w)]), w, site.groups).sizes[0]
    usual = old.effective_sizes.sum() / old.units.sizes.sum()
    alike = (old.units.design_effect(found.fit.scores) - 1) / (usual - 1) if usual > 1.01 else 1.0
    return np.asarray(w * rows / (1 + (size - 1) * min(alike, 1.0)))


def _free_roots(found: Submodel, columns: Ints) -> tuple[Floats, Floats]:
    """Changes that each move the fit by about one unit of y.

    First those that the fitted rows can see, led by the level; then those that they cannot.
    """
    scaled, data, known, p = found.scaled, found.scaled.data, found.columns, len(found.sample.x)
    steps, null_space = np.zeros((p, len(known))), null_space_of(scaled, columns)
    gram = np.tensordot(data.omega, data.gram[:, known[:, None], known], 1)
    steps[known] = inverse_roots(gram[None])[0].T
    steps *= data.factor[:p, None]
    if (j := found.sample.intercept) >= 0:
        steps[j] -= data.centre[:p] @ steps * data.factor[j]
    return steps, steps[:, :0] if null_space is None else null_space[:p] / scaled.y_scale


def adapted(found: Submodel, columns: Ints, root: Floats, site: Site) -> tuple[Floats, bool]:
    """The most probable change of the coefficients, and whether the site is unlike the others.

    The prior is normal with the given root. Once in a thousand times the site's level, or all
    its coefficients, may lie anywhere. The check loss stands in for the log likelihood, at the
    weight that gives the site's own estimate its true variance.
    """
    from scipy.optimize import minimize

    tau, counts, spans = found.tau, _counts(found, site), found.sample.spans
    if not len(columns):
        return np.zeros(len(root)), False
    density = found.sample.mean(found.density.rows) / found.scaled.y_scale
    scale, weight = normal_density(tau) / density, counts * density / (tau * (1 - tau))
    h = _SMOOTHING * bandwidth_rate(len(columns), counts.sum()) * scale
    h = float(np.hypot(h, found.sample.mean(spans.width) / 2)) if spans else h

    def posterior(root: Floats) -> tuple[Floats, float]:
        """Its mode, and Laplace's approximation of minus the log evidence."""
        z = root.T @ site.x

        def objective(u: Floats) -> tuple[float, Floats]:
            loss, score, _, _ = smoothed_loss(site.residuals - u @ z, tau, h)
            return float(weight @ loss + u @ u / 2), z @ (weight * score) + u

        best = minimize(objective, np.zeros(len(z)), jac=True, method="BFGS")
        curvature = np.eye(len(z)) + density * (z * weight) @ z.T
        return root @ best.x, best.fun + np.linalg.slogdet(curvature)[1] / 2

    gap = max(float(np.average(np.abs(site.residuals), weights=counts)), 3 * scale)
    free, unknown = (gap * part for part in _free_roots(found, columns))
    fits = [posterior(np.hstack([root, unknown, free[:, :n]])) for n in (0, 1, len(columns))]
    own = np.average(check_loss(site.residuals - fits[2][0] @ site.x, tau), weights=counts)
    noisier = max(own / (found.loss or np.inf), 1.0)
    costs = [cost / noisier - (i > 0) * np.log(LEVEL) for i, (_, cost) in enumerate(fits)]
    return fits[best := int(np.argmin(costs))][0], best > 0
