"""Invariant prediction with hidden confounders."""

import numpy as np
from scipy.special import chdtrc

from iqreg._validation import fraction
from iqreg.baselines.base import Baseline, BaselineResults, least_squares


class HiddenICP(Baseline):
    """Inner-product invariance, as Rothenhausler, Buhlmann and Meinshausen (2019) define it.

    Under additive interventions on the predictors, mean(x r) is the same in every
    environment even if hidden variables confound. With two environments that gives
    b = (G1 - G2)^-1 (Z1 - Z2), for G = X'X / n and Z = X'y / n. With more, each is set
    against their weighted mean and the equations are solved by least squares. Columns are
    centred and scaled first. The errors are those of the equations' sandwich.
    """

    def fit(self, *, alpha: float = 0.05) -> BaselineResults:
        """``selected`` has the terms significant at alpha after Bonferroni's correction.

        ``params`` keeps the estimate of every column.
        """
        alpha, sample = fraction("alpha", alpha), self._numeric.sample
        slopes = np.flatnonzero(np.arange(len(sample.x)) != sample.intercept)
        centred = float(sample.intercept >= 0)
        x_mean, y_mean = centred * sample.x[slopes] @ sample.mass, centred * sample.y @ sample.mass
        size = sample.x[slopes].std(axis=1)
        blocks = [((x[:, slopes] - x_mean) / size, y - y_mean) for x, y in self._blocks()]
        gram = np.array([x.T @ x / len(y) for x, y in blocks])
        gram -= np.tensordot(sample.env_weights, gram, 1)
        cross = np.array([y @ x / len(y) for x, y in blocks])
        cross -= sample.env_weights @ cross
        root = np.sqrt(sample.env_weights)[:, None]
        b = least_squares(np.vstack(root[:, :, None] * gram), (root * cross).ravel())
        bread = np.linalg.pinv(np.tensordot(sample.env_weights, gram @ gram, 1))
        covariance = np.zeros_like(bread)
        for (x, y), weight, difference in zip(blocks, sample.env_weights, gram, strict=True):
            influence = weight * (x * (y - x @ b)[:, None]) @ difference @ bread
            influence -= influence.mean(axis=0)
            covariance += influence.T @ influence / len(y) ** 2
        pvalues = []
        for columns in self._numeric.terms.columns:
            block = np.searchsorted(slopes, columns)
            wald = b[block] @ np.linalg.pinv(covariance[np.ix_(block, block)]) @ b[block]
            pvalues.append(min(1.0, len(self._numeric.terms.columns) * chdtrc(len(block), wald)))
        params = np.zeros(len(sample.x))
        params[slopes] = b / size
        if centred:
            params[sample.intercept] = y_mean - x_mean @ params[slopes]
        terms = frozenset(t for t, pvalue in enumerate(pvalues) if pvalue < alpha)
        results = BaselineResults(
            self, self._design, params, self._numeric.terms.everything, pvalues
        )
        results.selected = self._numeric.names(terms)
        return results
