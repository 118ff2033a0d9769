"""A fit's predictions, at fitted environments and at new ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iqreg._parallel import thread_limit
from iqreg._typing import Bools, Floats
from iqreg._validation import flag, listing
from iqreg.core.terms import TermSet
from iqreg.design.build import checked_weights
from iqreg.design.design import NEW, UNNAMED, Design, Rows
from iqreg.estimators.record import Record
from iqreg.exceptions import InferenceWarning, SetAsideWarning, warn
from iqreg.results.base import ResultsBase
from iqreg.results.prediction import Prediction
from iqreg.selection.explanation import BREAKS
from iqreg.selection.rule import INVARIANT
from iqreg.studies.adaptation import Site, posterior_mode
from iqreg.studies.new_sites import new_site_root


def new_or_exog(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise ValueError("new and exog both name the rows to predict; pass only one of them.")
    return exog if new is None else new


def at_new_sites(design: Design, rows: Rows, records: list[Record]) -> Bools:
    """A row of no named environment counts as new, if the fits show that environments differ."""
    if design.one_cohort:
        if (rows.env == NEW).any():
            warn(
                "The fit is from one cohort, so its errors and intervals do not allow for how "
                "another environment may differ.",
                InferenceWarning,
            )
        return np.zeros(len(rows.env), bool)
    unnamed = rows.env == UNNAMED
    differ = unnamed.any() and (
        design.env_intercepts
        or any(r.found_outliers or r.invariance.verdict != INVARIANT for r in records)
    )
    return np.asarray((rows.env == NEW) | (unnamed & differ))


def rows_not_estimable(design: Design, rows: Rows, record: Record) -> Bools:
    """The rows that depend on a coefficient which is not estimable."""
    if record.null_space is None:
        return np.zeros(len(rows.labels), bool)
    size = np.abs(record.null_space[: len(rows.x)]).T @ np.abs(rows.x)
    size += np.abs(record.null_space[len(rows.x) :]).max(axis=0)[:, None]
    censored = [e for e in record.aside if record.null_space[len(rows.x) + e].any()]
    # The intercept of a set-aside environment was fitted to the slopes, whatever they are.
    as_new = rows._replace(env=np.where(np.isin(rows.env, record.aside), NEW, rows.env))
    unknown = (np.abs(design.times(as_new, record.null_space)) > 1e-6 * size).any(axis=0)
    return np.asarray(unknown | np.isin(rows.env, censored))


def fitted_at(design: Design, rows: Rows, record: Record) -> Floats:
    """NaN, with a warning, where it is not estimable."""
    unknown = rows_not_estimable(design, rows, record)
    if record.null_space is not None and unknown.any():
        names = np.array(design.encoding.names)[record.null_space[: len(rows.x)].any(axis=1)]
        how = "in a way that only environments which were set aside show"
        if design.censoring:
            how = f"in a way that is not estimable at tau = {record.options.tau:g}"
        what = listing(names.tolist()) if len(names) else "their intercept"
        warn(
            f"{unknown.sum():,} rows get no prediction: they depend on {what} {how}.",
            InferenceWarning,
        )
    return np.where(unknown, np.nan, design.times(rows, record.coefficients))


def warn_of_extrapolation(design: Design, fitted: Floats) -> None:
    """``fitted`` has a value per row, or a row of them."""
    if (censoring := design.censoring) is None:
        return
    for side, end in ((1, censoring.highest), (-1, censoring.lowest)):
        beyond = side * (fitted - end) > 1e-9 * abs(end)
        if count := int(np.sum(beyond if beyond.ndim == 1 else beyond.any(axis=1))):
            warn(
                f"In {count:,} rows a fitted quantile lies {'above' if side > 0 else 'below'} "
                f"{end:.4g}, where nothing was observed. The model extrapolates it; the data show "
                "only that it lies beyond that value.",
                InferenceWarning,
            )


@dataclass(frozen=True, eq=False)
class AdaptedFit:
    """What `InvariantQuantRegResults.adapt` returns: a predictor for one new environment.

    Attributes
    ----------
    params : Series
        Its coefficients, 0 for the terms that it does not use.
    nobs : int
        The number of its rows that were used.
    """

    params: pd.Series
    nobs: int
    _design: Design
    _terms: TermSet

    def __repr__(self) -> str:
        return f"<AdaptedFit from {self.nobs} rows>\n{self.params.to_string()}"

    def predict(self, new: Any) -> pd.Series:
        """The fitted quantile of each of that environment's rows."""
        labels, x = self._design.encode(new, self._terms)
        return pd.Series(self.params.to_numpy() @ x, labels)


class Predicting(ResultsBase):
    def predict(self, new: Any = None, *, env: Any = None, exog: Any = None) -> pd.Series:
        """The fitted quantile of each new row, with the index kept and NaN in incomplete rows.

        Parameters
        ----------
        new : table or array, optional
            Only the selected terms' columns are needed. By default, the training rows.
        env : label, column name or array, optional
            Used with ``env_intercepts=True``; by default the training column, if ``new`` has
            it. A fitted environment gets its own intercept. A new or unnamed one gets the
            mean of the intercepts, weighted as the environments were.
        exog : table or array, optional
            statsmodels' name for ``new``.
        """
        rows = self._design.rows(new_or_exog(new, exog), self._record.terms, env)
        warn_of_extrapolation(self._design, fitted := fitted_at(self._design, rows, self._record))
        return pd.Series(fitted, rows.labels)

    @cached_property
    def _between_site_root(self) -> Floats:
        """A root of the coefficients' covariance at a new environment, on the column subset."""
        with thread_limit(self._record.n_jobs):
            return new_site_root(self._column_subset.fit(self._record.terms))

    def get_prediction(self, new: Any = None, *, env: Any = None, exog: Any = None) -> Prediction:
        """`predict`, with standard errors and intervals for the fitted quantile.

        At a new environment, the error includes how intercepts and slopes vary between
        environments. A row whose environment is not named counts as new, unless the verdict is
        "invariant" with no ``env_intercepts`` and no outlying environment. The error is NaN at one
        that was set aside.
        """
        design, covariance = self._design, self._record.details.covariance
        rows = design.rows(new_or_exog(new, exog), self._record.terms, env, by_env=True)
        variance, df = np.sum(design.times(rows, covariance.root) ** 2, axis=0), covariance.df
        if design.env_intercepts:
            variance += (
                np.where(rows.env >= 0, covariance.own[np.maximum(rows.env, 0)], 0)
                * design.encoding.constant**2
            )
        if (is_new := at_new_sites(design, rows, [self._current])).any():
            self._warn_of_outlying_sites("These errors hold")
            deviations = self._between_site_root.T @ rows.x[self._column_subset.screen.columns]
            variance += is_new * np.sum(deviations**2, axis=0)
            dfs = np.where(is_new, max(self._n_used - 1, 1), df)
        else:
            dfs = np.full(len(is_new), df)
        fitted, aside = fitted_at(design, rows, self._record), np.isin(rows.env, self._record.aside)
        warn_of_extrapolation(design, fitted)
        if aside.any():
            warn(
                f"{aside.sum():,} rows get no error, since their environment was set aside and "
                "the fit does not apply there. Call adapt on its rows.",
                SetAsideWarning,
            )
        variance[aside | np.isnan(fitted)] = np.nan
        return Prediction(
            pd.Series(fitted, rows.labels), pd.Series(np.sqrt(variance), rows.labels), dfs
        )

    def adapt(
        self,
        rows: Any,
        *,
        endog: Any = None,
        varying: bool = True,
        weights: Any = None,
        groups: Any = None,
    ) -> AdaptedFit:
        """A predictor for one new environment, from a few of its labelled rows.

        The coefficients are a posterior mode, with a prior centred on the common fit whose
        covariance is that between the fitted environments. If the rows show the site to be an
        outlier among those, they decide alone, with a warning.

        Parameters
        ----------
        rows : table or array
            The selected terms' columns and, for a formula, the response. Incomplete rows are
            left out.
        endog : array, optional
            The response, for a model made from arrays.
        varying : bool
            Also use the terms that were left out for breaking invariance, if ``rows`` has their
            columns. They do predict within one environment, once its rows have set their size.
        weights, groups : str or array, optional
            Of these rows. By default, the columns that the model took its own from.
        """
        design, terms = self._design, self._record.terms
        design.require_environments("adapt")
        self._numeric.sample.response.refuse_if_censored(
            "adapt", "Add the new environment's rows to the table, and see env_effects()."
        )
        self._warn_of_ties("adapt")
        frame = design.new_frame(rows)
        for row in self._record.details.explanation if flag("varying", varying) else ():
            more = self._numeric.terms.including(terms, row.term)
            if row.reason == BREAKS and design.can_encode(frame, more - terms):
                terms = more
        x, (y, censored) = design.encode(rows, terms)[1], design.response_of(rows, endog)
        if censored.any():
            raise ValueError("adapt cannot take a censored response; pass the observed values.")
        w = design.weights_or_groups(frame, "weights", weights)
        clusters = design.weights_or_groups(frame, "groups", groups)
        usable = ~np.isnan(y) & ~np.isnan(x).any(axis=0)
        for column in (w, clusters):
            usable &= True if column is None else column.notna().to_numpy()
        if not usable.any():
            raise ValueError(
                "adapt needs at least one row with the response and all terms that it uses."
            )
        mass = np.ones(len(y)) if w is None else checked_weights(w, usable)
        usable &= mass > 0
        screen, codes = self._column_subset.screen, None
        if clusters is not None:
            codes = pd.factorize(clusters[usable])[0]
        x, y = x[screen.columns][:, usable], y[usable]
        with thread_limit(self._record.n_jobs):
            fit = self._column_subset.fit(terms)
            common, root = self._record.coefficients[screen.columns], self._between_site_root
            if terms != self._record.terms:
                common, root = fit.coefficients()[: len(x)], new_site_root(fit)
            columns = self._column_subset.submodels.terms.support(screen.narrow_terms(terms))
            change, outlying = posterior_mode(
                fit, columns, root, Site(x, y - common @ x, mass[usable], codes)
            )
        if outlying:
            warn(
                f"These {len(y):,} rows lie outside the range of the fitted environments, so the "
                "adapted fit rests on them more than on those. Check that they are in the same "
                "units, and that there are enough of them.",
                InferenceWarning,
            )
        params = pd.Series(screen.wide_rows(common + change), self.model.exog_names)
        return AdaptedFit(params, len(y), design, terms)
