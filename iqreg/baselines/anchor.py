"""Anchor regression."""

import numpy as np

from iqreg._validation import positive
from iqreg.baselines.base import Baseline, BaselineResults, least_squares


class AnchorRegression(Baseline):
    """The estimator of Rothenhausler, Meinshausen, Buhlmann and Peters (2021).

    With the environments as anchors, it minimises ``|(I - P) r|^2 + gamma |P r|^2``,
    where P replaces each residual by the mean of its environment.
    """

    def fit(self, *, gamma: float = 5.0) -> BaselineResults:
        """gamma = 1 is least squares; a larger one guards against larger shifts."""
        sample, stretch = self._numeric.sample, np.sqrt(positive("gamma", gamma)) - 1
        rows = [np.column_stack([x, y]) for x, y in self._blocks()]
        stretched = np.vstack([part + stretch * part.mean(axis=0) for part in rows])
        stretched *= np.sqrt(sample.mass)[:, None]
        params = least_squares(stretched[:, :-1], stretched[:, -1])
        return BaselineResults(self, self._design, params, self._numeric.terms.everything)
