"""The default estimator, whose answer follows any change of units.

    Q = R / s + gamma * sum_e omega_e g_e' Sigma_e^-1 g_e + penalty * (number of columns)

s is the residual scale of the pooled fit on every term. Q selects only with a numeric gamma, "cv"
or a named optimizer; by default `selection.selector` does. The chosen set is pruned of terms
without a clear effect, and refitted with no penalty and no smoothing.
"""

import numpy as np

from iqreg._lazy import memoised
from iqreg.core.data import Spec
from iqreg.core.kernels import WIDTHS
from iqreg.core.pooled import bandwidth_rate
from iqreg.core.quantiles import SMALLEST_SCALE
from iqreg.estimators.estimator import Estimator
from iqreg.search.problem import Setting

_PENALTY = 0.3  # times log(N) / N, per column
_OVERSMOOTHING = 2.5  # the search's multiple of the usual bandwidth: less noise, fewer minima


class Adaptive(Estimator):
    refits = True

    @memoised
    def _shared(self) -> tuple[Setting, Spec]:
        options, scaled, n = self.options, self.submodels.scaled(), self.sample.effective_size
        pilot = self.submodels.fit_full().solution()
        scale = max(self.sample.robust_sd(pilot.residuals), SMALLEST_SCALE)
        rate = float(np.clip(_OVERSMOOTHING * bandwidth_rate(len(self.sample.x), n), 0.1, 0.8))
        h = rate * scale / WIDTHS[options.kernel_code]
        if options.bandwidth:
            h = options.bandwidth / scaled.y_scale
        l0_penalty = _PENALTY * np.log(max(n, 2.0)) / n
        setting = Setting(scaled, self.terms, float(l0_penalty), self.max_terms, pilot.beta, {})
        return setting, Spec(options.tau, h, options.kernel_code, 1 / scale, 0.0, True)

    def objective(self, gamma: float) -> tuple[Setting, Spec]:
        setting, spec = self._shared()
        return setting, spec._replace(gamma=gamma)
