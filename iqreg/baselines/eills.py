"""Environment invariant linear least squares."""

from typing import Any

import numpy as np

from iqreg._validation import positive
from iqreg.baselines.base import Baseline, BaselineResults
from iqreg.studies.invariant_sets import all_sets


class EILLS(Baseline):
    """The estimator of Fan, Fang, Gu and Zhang (2024), by enumeration.

    It minimises sum_e w_e (mean r^2 + gamma sum_j mean(x_j r)^2) over supports, where j
    runs over the support. The intercept is always in it.
    """

    def fit(self, *, gamma: float = 20.0, max_terms: int | None = None) -> BaselineResults:
        """Each support is a quadratic problem with a closed-form minimum."""
        gamma = positive("gamma", gamma, zero=True)
        (xx, xy), weights = self._moments(), self._numeric.sample.env_weights
        sets = all_sets(self._numeric.terms, max_terms)
        best: tuple[float, Any] = np.inf, np.zeros(len(xy[0]))
        chosen = sets[0]
        for terms in sets:
            columns = self._numeric.terms.support(terms)
            a, c = xx[:, columns[:, None], columns], xy[:, columns, None]
            matrix = np.tensordot(weights, a + gamma * a @ a, 1)
            vector = weights @ (c + gamma * a @ c)[:, :, 0]
            b = np.linalg.solve(matrix, vector)
            gradient = a @ b - c[:, :, 0]
            value = weights @ ((gradient - c[:, :, 0]) @ b + gamma * np.sum(gradient**2, axis=1))
            if value < best[0]:
                best, chosen = (value, b), terms
        params = np.zeros(len(xy[0]))
        params[self._numeric.terms.support(chosen)] = best[1]
        return BaselineResults(self, self._design, params, chosen)
