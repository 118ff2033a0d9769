"""What changes at an environment that the fit has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iqreg._typing import Floats
from iqreg.core.exact import fit_exact
from iqreg.core.kernels import smoothed_loss
from iqreg.core.pooled import bandwidth_rate
from iqreg.core.terms import TermSet
from iqreg.estimators.heldout import environment_folds
from iqreg.inference.assessment import Assessment
from iqreg.inference.density import normal_density
from iqreg.inference.evidence import Evidence
from iqreg.inference.sites import fit_sites

_SMOOTHING = 0.5  # of the usual bandwidth


def variation(found: Assessment) -> Floats:
    """A root, over all design columns, of how a new site's coefficients differ from the mean."""
    root = np.zeros((len(found.sample.x), len(found.columns)))
    if len(found.columns):
        root[found.columns] = fit_sites(found).variation() * np.sqrt(1 + 1 / found.sample.n_env)
    return root


def interval_margin(
    evidence: Evidence, ends: Sequence[tuple[float, TermSet]], coverage: float
) -> float:
    """How far to move both ends of an interval out, so that it covers at a new environment.

    Both quantiles are refitted without each environment in turn, and its rows are scored by how
    far they fall outside. The margin is a quantile of the scores, in which every environment
    weighs the same, as in the hierarchical conformal prediction of Lee, Barber and Willett.
    Their guarantee also puts one environment's weight at infinity. That is left out here: with a
    dozen environments it would make an 80% interval cover about 85%.
    """
    sample = evidence.sample
    fold, scores = (
        environment_folds(sample, evidence[ends[0][1]].fit.residuals),
        np.empty(len(sample.y)),
    )
    for label in np.unique(fold):
        train = evidence.scaled.without(np.flatnonzero(fold == label).tolist())
        rows = np.flatnonzero(sample.per_row(fold == label))
        fits = [
            train.coefficients(fit_exact(train, tau, evidence.terms.support(terms)).beta)
            for tau, terms in ends
        ]
        low, high = np.sort([b[: len(sample.x)] @ sample.x[:, rows] for b in fits], axis=0)
        scores[rows] = np.maximum(low - sample.y[rows], sample.y[rows] - high)
    alike = replace(sample, env_weights=np.full(sample.n_env, 1 / sample.n_env))
    return max(float(alike.quantiles(scores, [coverage])[0]), 0.0)


def adapted(found: Assessment, root: Floats, x: Floats, residuals: Floats) -> Floats:
    """The most probable change of the coefficients, given a new site's rows.

    The prior is normal with the given root. The check loss stands in for the log likelihood, at
    the weight that gives the site's own estimate its true variance.
    """
    from scipy.optimize import minimize

    tau, z = found.tau, root.T @ x
    density = found.sample.mean(found.density.rows) / found.scaled.y_scale
    h = _SMOOTHING * bandwidth_rate(len(z), len(residuals)) * normal_density(tau) / density
    weight = density / (tau * (1 - tau))

    def objective(u: Floats) -> tuple[float, Floats]:
        loss, score, _, _ = smoothed_loss(residuals - u @ z, tau, h)
        return float(weight * loss.sum() + u @ u / 2), weight * z @ score + u

    if not len(z):
        return np.zeros(len(root))
    return np.asarray(root @ minimize(objective, np.zeros(len(z)), jac=True, method="BFGS").x)
