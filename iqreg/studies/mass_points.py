"""Quantile effects where the quantile sits on a mass point of the response in both arms.

There it has no density, so nothing can be averaged over sites or given a standard error. The arms'
quantiles are compared directly, with the distribution-free limits of Woodruff (1952).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from iqreg._typing import Bools, Floats
from iqreg.core.quantiles import weighted_quantile
from iqreg.core.sample import Sample
from iqreg.studies.effect import ContrastEstimates, Trial
from iqreg.studies.effect_inference import Row

_LEAST_SHARE, _LEAST_ROWS = 0.05, 5
_WHOLE_STEP = 0.25  # of the rows; jittering cannot take the density over such a step to be flat


def mass_points(sample: Sample) -> Floats:
    """Every level of a score. Of a rounded response, only an end or a dominant value."""
    if sample.few_values is not None:
        return sample.few_values
    values, codes, counts = np.unique(sample.y, return_inverse=True, return_counts=True)
    least = np.full(len(values), _WHOLE_STEP if sample.response.allows_for_ties else _LEAST_SHARE)
    least[[0, -1]] = _LEAST_SHARE
    return values[(np.bincount(codes, sample.mass) >= least) & (counts >= _LEAST_ROWS)]


class Arms(NamedTuple):
    """The two arms of a contrast at one quantile, in the sites that can compare them."""

    trial: Trial
    tau: float
    weights: Floats  # (2, rows), each summing to 1

    @classmethod
    def of(cls, trial: Trial, contrast: int, tau: float) -> "Arms | None":
        sample, both = trial.sample, trial.arm_sizes(contrast).all(axis=0) | trial.by_site
        weights = (trial.arms == [[0], [1 + contrast]]) * sample.mass * sample.per_row(both)
        return cls(trial, tau, weights / weights.sum(axis=1)[:, None]) if both.any() else None

    @property
    def n_sites(self) -> int:
        return int(np.count_nonzero(self.trial.sample.env_sums(self.weights.sum(axis=0))))

    def _quantiles(self, arm: int, levels: Floats | float, rows: slice = slice(None)) -> Floats:
        y, w = self.trial.sample.y[rows], self.weights[arm, rows]
        return weighted_quantile(y[w > 0], w[w > 0], levels, "inverted_cdf")

    def quantiles(self, rows: slice = slice(None)) -> list[float]:
        return [float(self._quantiles(arm, self.tau, rows)) for arm in (0, 1)]

    def tied_sites(self) -> Bools:
        """Those whose two arms have the same quantile."""
        sample = self.trial.sample
        return np.array(
            [
                self.weights[:, rows].any(axis=1).all() and len(set(self.quantiles(rows))) == 1
                for rows in map(sample.rows, range(sample.n_env))
            ]
        )

    def sites_apart(self, value: float) -> Bools:
        """Those where an arm's quantile is clearly another value, and the arms do not tie."""
        sample, tau = self.trial.sample, self.tau
        z = -ndtri(0.05 / (2 * self.n_sites))  # Bonferroni's, over sites and arms
        z *= np.sqrt(sample.units.design_effect((sample.y <= value).astype(float)))
        apart = np.zeros(sample.n_env, bool)
        for w in self.weights:
            slack = z * np.sqrt(tau * (1 - tau) * sample.env_sums(w**2))
            slack += np.maximum.reduceat(w, sample.starts[:-1])
            apart |= sample.env_sums(w * ((sample.y < value) - tau)) > slack
            apart |= sample.env_sums(w * (tau - (sample.y <= value))) > slack
        return apart & ~self.tied_sites() if apart.any() else apart

    def _limits(self, alpha: float) -> tuple[float, float]:
        """Each arm's share below its quantile has an error over rows, or over sites if larger."""
        sample, tau, ends = self.trial.sample, self.tau, []
        for arm, (w, value) in enumerate(zip(self.weights, self.quantiles(), strict=True)):
            variances = [tau * (1 - tau) * (w @ w)]
            for below in (sample.y < value, sample.y <= value):
                sums = np.bincount(sample.units.outer, sample.env_sums(w * (below - w @ below)))
                variances += [sums @ sums, sample.units.variances(w * (below - w @ below)).sum()]
            half = ndtri(alpha / 2) * np.sqrt(max(variances))
            ends.append(self._quantiles(arm, tau + np.array([half, -half])))
        return ends[1][0] - ends[0][1], ends[1][1] - ends[0][0]

    def row(self, alpha: float, band_alpha: float) -> Row:
        (reference, treated), trial = self.quantiles(), self.trial
        ends = np.array([treated - reference, *self._limits(alpha), *self._limits(band_alpha)])
        if trial.points is None:
            ends /= np.diff(self.weights @ trial.sample.x[trial.columns[0]])
        effect, lower, upper, *band = ends.tolist()
        error = (lower - upper) / (2 * ndtri(alpha / 2))
        row = Row(effect, error, lower, upper, np.nan if effect else 1.0, *band)
        compared = trial.sample.n_env > 1 and not trial.by_site
        steady = compared and not effect and not self.sites_apart(reference).any()
        return row._replace(between_sd=0.0) if steady else row


def with_ties(estimates: ContrastEstimates, i: int, tied: Bools) -> ContrastEstimates:
    """With no effect in those sites, at the i-th quantile."""
    sites = list(estimates.sites)
    values = np.where(tied[estimates.informative], 0.0, sites[i].values)
    sites[i] = sites[i]._replace(values=values, one_step=values)
    return replace(estimates, sites=sites)
