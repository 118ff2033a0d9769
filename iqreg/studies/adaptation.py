"""Empirical Bayes coefficients for one new environment, from a few of its rows."""

from typing import NamedTuple

import numpy as np

from iqreg._typing import Floats, Ints
from iqreg.core.aliasing import null_space_of
from iqreg.core.kernels import smoothed_loss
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


def _effective_counts(fit: Submodel, site: Site) -> Floats:
    """Each row's effective count, at the intraclass correlation of the fitted clusters."""
    w, old = site.weights / site.weights.sum(), fit.sample
    rows = 1 / (w @ w)
    size = rows / Units(np.array([0, len(w)]), w, site.groups).sizes[0]
    usual = old.effective_sizes.sum() / old.units.sizes.sum()
    intraclass = (
        (old.units.design_effect(fit.solution().scores) - 1) / (usual - 1) if usual > 1.01 else 1.0
    )
    return np.asarray(w * rows / (1 + (size - 1) * min(intraclass, 1.0)))


def _diffuse_roots(fit: Submodel, columns: Ints) -> tuple[Floats, Floats]:
    """Changes that each move the fit by about one unit of y.

    First the estimable ones, led by the intercept; then those in the null space.
    """
    scaled, data, known, p = fit.scaled, fit.scaled.data, fit.columns, len(fit.sample.x)
    steps, null_space = np.zeros((p, len(known))), null_space_of(scaled, columns)
    gram = np.tensordot(data.omega, scaled.gram(known), 1)
    steps[known] = inverse_roots(gram[None])[0].T
    steps *= data.factor[:p, None]
    if (j := fit.sample.intercept) >= 0:
        steps[j] -= data.centre[:p] @ steps * data.factor[j]
    return steps, steps[:, :0] if null_space is None else null_space[:p] / scaled.y_scale


def posterior_mode(fit: Submodel, columns: Ints, root: Floats, site: Site) -> tuple[Floats, bool]:
    """The most probable change of the coefficients, and whether the site is unlike the others.

    The prior is normal with the given root. With probability 0.001 the site's intercept, or all
    its coefficients, have a diffuse prior. The check loss serves as the log likelihood, at
    the weight that gives the site's own estimate its true variance.
    """
    from scipy.optimize import minimize

    tau, counts = fit.tau, _effective_counts(fit, site)
    if not len(columns):
        return np.zeros(len(root)), False
    density = fit.sample.mean(fit.density().rows) / fit.scaled.y_scale
    scale, weight = normal_density(tau) / density, counts * density / (tau * (1 - tau))
    h = _SMOOTHING * bandwidth_rate(len(columns), counts.sum()) * scale
    h = float(np.hypot(h, fit.sample.mean(fit.sample.response.widths) / 2))

    def posterior(root: Floats) -> tuple[Floats, float]:
        """Its mode, and Laplace's approximation of minus the log marginal likelihood."""
        z = root.T @ site.x

        def objective(u: Floats) -> tuple[float, Floats]:
            loss, score, _, _ = smoothed_loss(site.residuals - u @ z, tau, h)
            return float(weight @ loss + u @ u / 2), z @ (weight * score) + u

        best = minimize(objective, np.zeros(len(z)), jac=True, method="BFGS")
        curvature = np.eye(len(z)) + density * (z * weight) @ z.T
        return root @ best.x, best.fun + np.linalg.slogdet(curvature)[1] / 2

    gap = max(float(np.average(np.abs(site.residuals), weights=counts)), 3 * scale)
    free, unknown = (gap * part for part in _diffuse_roots(fit, columns))
    fits = [posterior(np.hstack([root, unknown, free[:, :n]])) for n in (0, 1, len(columns))]
    own = np.average(
        fit.sample.response.loss(site.residuals - fits[2][0] @ site.x, tau), weights=counts
    )
    noisier = max(own / (fit.loss() or np.inf), 1.0)
    costs = [cost / noisier - (i > 0) * np.log(LEVEL) for i, (_, cost) in enumerate(fits)]
    return fits[best := int(np.argmin(costs))][0], best > 0
