"""Random-effects meta-analysis of a fit's coefficients across environments."""

from functools import cached_property

import numpy as np
import pandas as pd

from iqreg._parallel import thread_limit
from iqreg._validation import fraction, listing
from iqreg.exceptions import InferenceWarning, warn
from iqreg.inference import meta
from iqreg.inference.between_variance import SiteEstimates
from iqreg.results.base import ResultsBase
from iqreg.studies.column_subset import site_estimates_by_column

_MOST_FITS = 200_000  # of a screened-out term in one environment: some minutes


class Heterogeneity(ResultsBase):
    @cached_property
    def _site_estimates(self) -> dict[int, SiteEstimates]:
        numeric, record = self._numeric, self._record
        with thread_limit(record.n_jobs):
            by_column = site_estimates_by_column(
                numeric.sample, numeric.terms, record, not self._n_terms_skipped
            )
            return dict(sorted(by_column))

    @property
    def _n_terms_skipped(self) -> int:
        """The number of screened-out terms, if they are too many to fit in every environment."""
        screened_out = len(self._numeric.terms.columns) - len(self._column_subset.screen.terms)
        return screened_out * (screened_out * self._n_used > _MOST_FITS)

    def _by_column(self) -> list[SiteEstimates]:
        self._warn_of_ties("each environment and of their spread")
        if self._n_terms_skipped:
            warn(
                f"The {self._n_terms_skipped:,} terms that were screened out are too many to fit "
                "in every environment, so their figures are NaN. For one of them, fit a formula "
                "with it and the selected terms.",
                InferenceWarning,
            )
        absent = SiteEstimates(*np.full((3, self._n_used), np.nan))
        return [self._site_estimates.get(j, absent) for j in range(len(self.model.exog_names))]

    def heterogeneity(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """How much each coefficient varies between environments: a random-effects meta-analysis.

        Each environment is fitted alone on the selected terms. A left-out term is added to
        those, one at a time. Environments that were set aside take no part. A curve keeps the
        common fit's bends, and its row is its average slope with each environment's own tilt.

        Returns
        -------
        DataFrame
            A row per design column. ``effect`` is the average over environments, with its
            ``std_err``, ``lower`` and ``upper``. ``between_sd`` is the standard deviation of the
            true effects, with ``between_sd_lower`` and ``between_sd_upper``, and ``pvalue`` tests
            that it is 0. ``new_site_lower`` and ``new_site_upper`` give the range to expect at a
            new environment. ``sites`` counts the environments with an estimate, and ``skipped``
            those too small or too uniform for one. With under two, the statistics are NaN.
        """
        self._design.require_environments("heterogeneity")
        alpha, names = fraction("alpha", alpha), self.model.exog_names
        self._warn_of_outlying_sites("The variation and the range at a new site hold")
        if aliased := [
            names[j] for j, sites in self._site_estimates.items() if not sites.dependence.estimable
        ]:
            warn(
                f"An environment has too few clusters to tell how {listing(aliased)} varies "
                "between environments from how it varies between clusters, so only its average "
                "is given.",
                InferenceWarning,
            )
        columns = self._by_column()
        table = pd.DataFrame([meta.pool(sites, alpha) for sites in columns], names)
        n = np.array([np.isfinite(sites.values).sum() for sites in columns])
        encoding = self._design.encoding
        derived = [
            t for t in encoding.own_terms if not encoding.factors[t.factors[0]].is_its_column
        ]
        if lost := [t.name for t in derived if self._fitted[t.columns[0]] and n[t.columns[0]] < 2]:
            warn(
                f"{listing(lost)} has no row: under two environments have enough rows over which "
                "it varies, as when each lies on one side of a threshold.",
                InferenceWarning,
            )
        return table.assign(sites=n, skipped=self._n_used - n, selected=self._fitted)

    def env_effects(self) -> pd.DataFrame:
        """Each environment's coefficients, indexed by design column and environment.

        ``own`` and ``own_se`` come from its rows alone, and are NaN where not estimable.
        ``shrunken`` and ``shrunken_se`` are the best linear unbiased predictions.
        """
        self._design.require_environments("env_effects")
        index, parts = self._numeric.env_index.delete(list(self._record.aside)), []
        for sites in self._by_column():
            shrunken, error = meta.blup(sites, meta.pool(sites, 0.05))
            columns = {
                "own": sites.values,
                "own_se": np.sqrt(sites.variances) if sites.dependence.estimable else np.nan,
                "shrunken": shrunken,
                "shrunken_se": error,
            }
            parts.append(pd.DataFrame(columns))
        rows = pd.MultiIndex.from_product(
            [self.model.exog_names, index], names=["column", index.name]
        )
        return pd.concat(parts).set_axis(rows)
