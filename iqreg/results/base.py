"""The base class of the parts of `InvariantQuantRegResults`."""

from functools import cached_property

from iqreg._typing import Bools, Floats
from iqreg.design.design import Design
from iqreg.estimators.inference_cautions import mass_point_at
from iqreg.estimators.record import Record
from iqreg.exceptions import InferenceWarning, SetAsideWarning, two_valued, warn
from iqreg.results.specification import NumericDesign, Specification
from iqreg.studies.column_subset import ColumnSubset


class ResultsBase:
    """A record and its design."""

    def __init__(self, model: Specification, numeric: NumericDesign, record: Record) -> None:
        self.model, self._numeric, self._record = model, numeric, numeric.with_roles(record)
        self.nobs, self.gamma, self.converged = model.nobs, record.gamma, record.converged
        self.tau, self.estimator = record.options.tau, record.options.estimator

    @property
    def _design(self) -> Design:
        return self._numeric.design

    @cached_property
    def _current(self) -> Record:
        """The record with any statistic that an older release did not store."""
        return self._numeric.up_to_date(self._record)

    @cached_property
    def _column_subset(self) -> ColumnSubset:
        return ColumnSubset.of(self._numeric.sample, self._numeric.terms, self._record)

    @property
    def _n_used(self) -> int:
        return len(self._design.env_labels) - len(self._record.aside)

    def _warn_of_outlying_sites(self, what: str) -> None:
        if self._record.found_outliers:
            warn(
                f"{what} only for an environment like those fitted. {len(self._record.aside)} of "
                f"the {len(self._design.env_labels)} here were set aside as unlike them, and a new "
                "one may be too. Fit with set_aside=False to count them.",
                SetAsideWarning,
            )

    def _warn_of_ties(self, method: str) -> None:
        """For a method that needs the response to have a density at the fit."""
        sample = self._numeric.sample
        if sample.two_valued:
            warn(two_valued(self._design.response), InferenceWarning)
        elif not sample.response.allows_for_ties and (tied := mass_point_at(sample, self.tau)):
            warn(
                f"{tied} The figures of {method} assume a continuous response, and do not hold "
                "there. Choose another tau, or see model.effect(..., above=[...]).",
                InferenceWarning,
            )

    @property
    def _fitted(self) -> Bools:
        return self._numeric.columns_of(self._record.terms)

    @property
    def _residuals(self) -> Floats:
        return self._numeric.sample.residuals(self._record.coefficients)
