"""Invariant risk minimisation with a linear predictor."""

import numpy as np
from scipy.optimize import minimize

from iqreg._typing import Floats
from iqreg._validation import positive
from iqreg.baselines.base import Baseline, BaselineResults


class IRM(Baseline):
    """IRMv1 of Arjovsky, Bottou, Gulrajani and Lopez-Paz (2019), with squared loss.

    It minimises sum_e w_e (R_e(b) + gamma D_e(b)^2), where D_e is the derivative of
    R_e(s b) at s = 1. The problem is not convex; BFGS starts from least squares.
    """

    def fit(self, *, gamma: float = 1.0) -> BaselineResults:
        """gamma weighs the penalty, in units of 1 / y^2."""
        gamma, weights = positive("gamma", gamma, zero=True), self._numeric.sample.env_weights
        xx, xy = self._moments()
        # In these coordinates the pooled risk is a sphere, which BFGS needs for accuracy.
        basis = np.linalg.inv(np.linalg.cholesky(np.tensordot(weights, xx, 1))).T
        xx, xy = basis.T @ xx @ basis, xy @ basis

        def objective(b: Floats) -> tuple[float, Floats]:
            half = xx @ b - xy  # half the gradient of each risk
            slope = 2 * half @ b
            value = weights @ ((half - xy) @ b + gamma * slope**2)
            return float(value), weights @ (2 * half + 4 * gamma * slope[:, None] * (2 * half + xy))

        solution = minimize(
            objective, weights @ xy, jac=True, method="BFGS", options={"gtol": 1e-9}
        )
        return BaselineResults(
            self, self._design, basis @ solution.x, self._numeric.terms.everything
        )
