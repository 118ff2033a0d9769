"""The score of a set of terms; lower is better.

    log s^2 + log(1 + weight D^2 / s^2) + a price for unequal spread + a charge per term

s is the residual scale and D the drift. The weight is one over the squared tolerance, so a
term pays its way if its effect varies between environments by less than that share of its size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqreg.inference.density import normal_density
from iqreg.inference.submodels import Submodels
from iqreg.selection.constants import Constants
from iqreg.selection.figures import Scorable


@dataclass(frozen=True)
class Score:
    constants: Constants
    weight: float
    information: float  # a term lowers log s^2 by its squared t-statistic over this
    n_screened_out: int = 0

    @classmethod
    def of(cls, submodels: Submodels, constants: Constants, tolerance: float) -> "Score":
        tau, rows = submodels.tau, submodels.sample.effective_size
        information = rows * normal_density(tau) ** 2 / (tau * (1 - tau))
        weight = 1 / max(tolerance, 0.01) ** 2
        return cls(constants, weight, information, submodels.terms.n_screened_out)

    def misfit(self, figures: Scorable) -> Any:
        """The score before any charge for the terms."""
        c = self.constants
        gentle = min(c.gentle, self.weight)
        clear = np.maximum(figures.relative - c.clear * figures.noise, 0)
        drift = np.maximum(1 + gentle * figures.relative + (self.weight - gentle) * clear, 0.5)
        spread = min(c.uneven * figures.scale_variation, c.uneven_cap)
        return np.log(figures.variance) + np.log(drift) + spread

    @property
    def charge(self) -> float:
        """The squared t-statistic that a term costs. The best of many looks stronger than it is."""
        return float(self.constants.charge + 2 * np.log1p(self.n_screened_out))

    def __call__(self, figures: Scorable) -> Any:
        charges = self.charge * figures.terms + 2 * (figures.columns - figures.terms)
        return self.misfit(figures) + charges / self.information
