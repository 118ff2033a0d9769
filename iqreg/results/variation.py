"""How a fit's effects vary between environments."""

from functools import cached_property

import numpy as np
import pandas as pd

from iqreg._validation import fraction, listing
from iqreg.exceptions import InferenceWarning, warn
from iqreg.inference import meta
from iqreg.inference.heterogeneity import own_effects
from iqreg.results.base import RecordedFit


class Variation(RecordedFit):
    @cached_property
    def _own(self) -> dict[int, meta.Own]:
        return own_effects(self._evidence, self._record.terms)

    def heterogeneity(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """How much each coefficient varies between environments: a random-effects meta-analysis.

        Each environment is fitted alone on the selected terms. A left-out term is added to
        those, one at a time. Environments that were set aside take no part.

        Returns
        -------
        DataFrame
            A row per design column. ``effect`` is the average over environments, with its
            ``std_err``, ``lower`` and ``upper``. ``between_sd`` is the standard deviation of the
            true effects, with ``between_sd_lower`` and ``between_sd_upper``, and ``pvalue`` tests
            that it is 0. ``new_site_lower`` and ``new_site_upper`` give the range to expect at a
            new environment. ``sites`` counts the environments with an estimate, and ``skipped``
            those too small or too uniform for one. With under two, the figures are NaN.
        """
        alpha, names = fraction("alpha", alpha), self.model.exog_names
        self._warn_of_odd_sites("The variation and the range at a new site hold")
        if untold := [names[j] for j, own in self._own.items() if not own.dependence.told]:
            warn(
                f"An environment has too few clusters to tell how {listing(untold)} varies between "
                "environments from how it varies between clusters, so only its average is given.",
                InferenceWarning,
            )
        table = pd.DataFrame([meta.pool(own, alpha) for own in self._own.values()], names)
        sites = np.array([np.isfinite(own.values).sum() for own in self._own.values()])
        return table.assign(
            sites=sites, skipped=self._evidence.sample.n_env - sites, selected=self._fitted
        )

    def env_effects(self) -> pd.DataFrame:
        """Each environment's coefficients, indexed by design column and environment.

        ``own`` and ``own_se`` come from its rows alone, and are NaN where those cannot tell.
        ``shrunken`` and ``shrunken_se`` also draw on the others, and are the better guess.
        """
        index, parts = self._numeric.env_index.delete(list(self._record.aside)), []
        for own in self._own.values():
            shrunken, error = meta.shrink(own, meta.pool(own, 0.05))
            columns = {
                "own": own.values,
                "own_se": np.sqrt(own.variances) if own.dependence.told else np.nan,
                "shrunken": shrunken,
                "shrunken_se": error,
            }
            parts.append(pd.DataFrame(columns))
        rows = pd.MultiIndex.from_product(
            [self.model.exog_names, index], names=["column", index.name]
        )
        return pd.concat(parts).set_axis(rows)
