"""The default estimator, whose answer follows any change of units.

    Q = R / s + gamma * sum_e omega_e g_e' Sigma_e^-1 g_e + charge * (number of columns)

s is the residual scale of the pooled fit on every term. The best set is pruned of terms
without a clear effect, and refitted with no penalty and no smoothing.
"""

from functools import cached_property

import numpy as np

from iqreg.core.data import Spec
from iqreg.core.kernels import WIDTHS
from iqreg.core.pooled import (
    SMALLEST_SCALE,
    bandwidth_rate,
)
from iqreg.estimators.base import Estimator
from iqreg.search.problem import Setting

CHARGE = 0.3  # times log(N) / N, per column
_OVERSMOOTHING = 2.5  # the search's multiple of the usual bandwidth: less noise, fewer minima


class Adaptive(Estimator):
    refits = True

    @cached_property
    def _shared(self) -> tuple[Setting, Spec]:
        options, scaled, n = self.options, self.submodels.scaled, self.sample.effective_size
        pilot = self.submodels[self.terms.everything].fit
        scale = max(self.sample.spread(pilot.residuals), SMALLEST_SCALE)
        rate = float(np.clip(_OVERSMOOTHING * bandwidth_rate(len(self.sample.x), n), 0.1, 0.8))
        h = rate * scale / WIDTHS[options.kernel_code]
        if options.bandwidth:
            h = options.bandwidth / scaled.y_scale
        charge = CHARGE * np.log(max(n, 2.0)) / n
        setting = Setting(scaled, self.terms, float(charge), self.max_terms, pilot.beta, {})
        return setting, Spec(options.tau, h, options.kernel_code, 1 / scale, 0.0, True)

    def pose(self, gamma: float) -> tuple[Setting, Spec]:
        setting, spec = self._shared
        return setting, spec._replace(gamma=gamma)
