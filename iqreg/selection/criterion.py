"""The selection criterion; lower is better.

    log s^2 + log(1 + D^2 / (t s)^2) + a penalty on unequal scales + a penalty per term

s is the residual scale, D the drift and t the tolerance. So a term lowers the criterion if its
effect varies between environments by less than a share t of its size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqreg.inference.density import normal_density
from iqreg.inference.submodels import Submodels
from iqreg.search.approximation import SetStatistics
from iqreg.selection.constants import Constants


@dataclass(frozen=True)
class Criterion:
    """It takes the statistics of one set, or arrays of them."""

    constants: Constants
    drift_weight: float  # 1 / t^2
    information: float  # a term lowers log s^2 by its Wald statistic over this
    n_screened_out: int = 0

    @classmethod
    def of(cls, submodels: Submodels, constants: Constants, tolerance: float) -> "Criterion":
        tau, rows = submodels.tau, submodels.sample.effective_size
        information = rows * normal_density(tau) ** 2 / (tau * (1 - tau))
        weight = 1 / max(tolerance, 0.01) ** 2
        return cls(constants, weight, information, submodels.terms.n_screened_out)

    def lack_of_fit(self, sets: SetStatistics) -> Any:
        """The criterion without the penalty per term."""
        c, weight = self.constants, self.drift_weight
        low = min(c.noise_weight, weight)
        beyond_noise = np.maximum(sets.drift_ratio - c.drift_sds * sets.drift_ratio_sd, 0)
        drift = np.maximum(1 + low * sets.drift_ratio + (weight - low) * beyond_noise, 0.5)
        scales = np.minimum(c.scale_weight * sets.scale_variation, c.scale_cap)
        return np.log(sets.variance) + np.log(drift) + scales

    @property
    def term_penalty(self) -> float:
        """As a Wald statistic. The best of m screened terms gains about 2 log m by chance."""
        return float(self.constants.term_penalty + 2 * np.log1p(self.n_screened_out))

    def __call__(self, sets: SetStatistics) -> Any:
        penalty = self.term_penalty * sets.n_terms + 2 * (sets.n_columns - sets.n_terms)
        return self.lack_of_fit(sets) + penalty / self.information
