"""Pooled fits and tests of sets of terms at one quantile, each computed once."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from iqreg._typing import Floats
from iqreg.core.kernels import check_loss
from iqreg.core.pooled import PooledFit, fit_pooled
from iqreg.core.sample import Sample
from iqreg.core.scaling import Scaled, standardised
from iqreg.core.terms import Terms, TermSet
from iqreg.inference.covariance import kernel_bread, pooled_covariance
from iqreg.inference.invariance import Statistic, statistic

SIGNAL = 1.3  # times log(N): the squared t-statistic that a term needs to stay
_FAMILY_LEVEL = 0.03  # the chance of keeping any idle term, however many there are


def same_mean_pvalue(sample: Sample, values: Floats) -> float:
    """The p-value of a one-way analysis of variance over the environments."""
    means = sample.env_sums(sample.weights * values)
    variance = np.mean((values - np.repeat(means, sample.sizes)) ** 2) + 1e-12
    sizes = 1 / sample.env_sums(sample.weights**2)
    between = sizes @ (means - np.average(means, weights=sizes)) ** 2
    return float(chdtrc(max(sample.n_env - 1, 1), between / variance))


class Evidence:
    """What the data say about a set of terms, whichever estimator proposed it."""

    def __init__(
        self,
        sample: Sample,
        terms: Terms,
        tau: float,
        scaled: Scaled | None = None,
        start: Floats | None = None,
    ) -> None:
        self.sample, self.terms, self.tau = sample, terms, tau
        self._scaled, self._start = scaled, start
        self._fits: dict[TermSet, PooledFit] = {}
        self._losses: dict[TermSet, float] = {}
        self._spreads: dict[TermSet, float] = {}
        self._tests: dict[TermSet, Statistic] = {}
        self._strengths: dict[TermSet, dict[int, tuple[float, int]]] = {}

    @cached_property
    def scaled(self) -> Scaled:
        return self._scaled or standardised(self.sample, self.terms.boundable)

    @property
    def signal_level(self) -> float:
        """The p-value that a term's effect must be under for the term to stay."""
        n = max(min(self.sample.effective_size, self.sample.n_groups), 3)
        family = _FAMILY_LEVEL / max(len(self.terms.free), 1)
        return min(float(chdtrc(1, SIGNAL * np.log(n))), family)

    def at(self, tau: float) -> "Evidence":
        """The evidence at another quantile, started from the latest fit at this one."""
        start = next(reversed(self._fits.values())).beta if self._fits else None
        return Evidence(self.sample, self.terms, tau, self.scaled, start)

    def fit(self, terms: TermSet) -> PooledFit:
        """The pooled fit. Only the latest few are kept, as each holds its residuals."""
        fit = self._fits.pop(terms, None)
        if fit is None:
            fit = fit_pooled(self.scaled, self.tau, self.terms.support(terms), self._start)
        self._fits[terms] = fit
        if len(self._fits) > max(2, 1_000_000 // len(self.sample.y)):
            del self._fits[next(iter(self._fits))]
        return fit

    def loss(self, terms: TermSet) -> float:
        """The pooled fit's mean check loss, in the units of y."""
        if terms not in self._losses:
            losses = check_loss(self.fit(terms).residuals, self.tau)
            self._losses[terms] = self.sample.mean(losses) * self.scaled.y_scale
        return self._losses[terms]

    def test(self, terms: TermSet) -> Statistic:
        if terms not in self._tests:
            columns = self.terms.support(terms)
            self._tests[terms] = statistic(self.scaled, columns, self.tau, self.fit(terms))
        return self._tests[terms]

    def pvalue(self, terms: TermSet) -> float:
        """The invariance test's p-value; 1 if the set leaves nothing to test."""
        test = self.test(terms)
        return test.pvalue if test.df else 1.0

    def spread(self, terms: TermSet) -> float:
        """The p-value of a Brown-Forsythe test that the residuals spread alike everywhere."""
        if terms not in self._spreads:
            sample, fit = self.sample, self.fit(terms)
            centres = [np.median(fit.residuals[sample.rows(e)]) for e in range(sample.n_env)]
            distance = np.abs(fit.residuals - np.repeat(centres, sample.sizes)) / fit.scale
            self._spreads[terms] = same_mean_pvalue(sample, np.minimum(distance, 3))
        return self._spreads[terms]

    def strengths(self, terms: TermSet) -> dict[int, tuple[float, int]]:
        """The Wald statistic of each term in the pooled fit, and its degrees of freedom."""
        if terms not in self._strengths:
            columns, fit = self.terms.support(terms), self.fit(terms)
            bread = kernel_bread(self.scaled, columns, self.tau, fit.beta, fit.residuals)
            covariance = pooled_covariance(self.scaled, columns, self.tau, bread, fit.residuals)
            place = {j: i for i, j in enumerate(self.scaled.positions(columns).tolist())}
            self._strengths[terms] = found = {}
            for term in terms:
                own = list(self.terms.columns[term])
                slots = [place[j] for j in own]
                block, b = covariance[np.ix_(slots, slots)], fit.beta[own]
                solution = np.linalg.lstsq(block, b, rcond=None)[0]
                found[term] = float(b @ solution), len(own)
        return self._strengths[terms]
