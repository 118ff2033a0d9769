"""What the rule reads of a set of terms. Asking for any of it fits that submodel."""

from iqreg._lazy import memoised
from iqreg._typing import Floats
from iqreg.core.noise_scale import precisions
from iqreg.core.terms import TermSet
from iqreg.inference.submodels import Submodels
from iqreg.search.approximation import SetStatistics


class SubmodelStatistics:
    def __init__(self, submodels: Submodels, kish_share: float) -> None:
        self._submodels, self._kish_share = submodels, kish_share
        self._variances: dict[TermSet, float] = {}

    @memoised
    def precisions(self) -> Floats | None:
        """The inverse of each row's noise scale in the full model, if that varies much.

        Unweighted, the noisy rows would make up all of the loss, and hide what a term does for
        the quiet ones. No column enters by its logarithm: a heavy-tailed descendant of y would
        pass for a source of noise.
        """
        full, sample = self._submodels.fit_full(), self._submodels.sample
        each = precisions(full.scaled, full.columns, full.solution().residuals, logarithms=False)
        return each if sample.mean(each) ** 2 < self._kish_share * sample.mean(each**2) else None

    def variance(self, terms: TermSet) -> float:
        """s^2 in the solver's units, weighted by any `precisions`."""
        if terms not in self._variances:
            weights, fit = self.precisions(), self._submodels.fit(terms)
            scale = fit.scale() if weights is None else fit.weighted_scale(weights)
            self._variances[terms] = (scale / fit.scaled.y_scale) ** 2
        return self._variances[terms]

    def scale(self, terms: TermSet) -> float:
        """s, in the units of y."""
        return self._submodels.fit(terms).scale()

    def drift(self, terms: TermSet) -> float:
        """D, in the units of y."""
        return self._submodels.fit(terms).drift()

    def drift_ratio(self, terms: TermSet) -> float:
        """D^2 / s^2, estimated from the scores."""
        return self._submodels.fit(terms).invariance().drift_ratio

    def drift_ratio_sd(self, terms: TermSet) -> float:
        return self._submodels.fit(terms).invariance().drift_ratio_sd

    def pvalue(self, terms: TermSet) -> float:
        """Of the invariance test; NaN if the set leaves nothing to test."""
        return self._submodels.fit(terms).test().pvalue

    def scale_variation(self, terms: TermSet) -> float:
        return self._submodels.fit(terms).scale_variation()

    def has_env_effects(self, terms: TermSet) -> bool:
        """Whether the intercept may differ between environments, freely or by a site-level term."""
        submodels = self._submodels
        return submodels.sample.env_intercepts or bool(terms & submodels.site_level_terms())

    def for_criterion(self, terms: TermSet) -> SetStatistics:
        return SetStatistics(
            self.variance(terms),
            self.drift_ratio(terms),
            self.drift_ratio_sd(terms),
            self.scale_variation(terms),
            len(terms),
            sum(len(self._submodels.terms.columns[term]) for term in terms),
        )
