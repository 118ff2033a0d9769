"""A fit's coefficients, their errors, and tests of them."""

from typing import Any

import numpy as np
import pandas as pd

from iqreg._typing import Floats
from iqreg.report.maketables_plugin import asked_by_maketables
from iqreg.results import hypotheses
from iqreg.results.base import ResultsBase
from iqreg.results.fit_tables import columns_with_products, estimated, fitted_rows, standard_errors
from iqreg.results.prediction import interval, two_sided


class Coefficients(ResultsBase):
    def _series(self, values: Floats) -> pd.Series:
        names = self.model.exog_names
        return pd.Series(values[: len(names)], names, copy=True)

    @property
    def _root(self) -> Floats:
        return self._record.details.covariance.root[: len(self.model.exog_names)]

    @property
    def _df(self) -> float:
        return self._record.details.covariance.df

    @property
    def params(self) -> pd.Series:
        """Coefficients of all design columns, exactly 0 where not selected.

        With curves, a term's first coefficient is its average slope, and the others follow last.
        A coefficient is NaN if a censored response is not followed up far enough for it.
        """
        return self._series(self._numeric.coefficients(self._record))

    @property
    def pooled_params(self) -> pd.Series:
        """Coefficients of the pooled quantile regression on all terms, for comparison.

        It leaves out only the environments that ``set_aside`` named.
        """
        return self._series(self._record.details.pooled)

    @property
    def env_intercepts(self) -> pd.Series | None:
        """Each environment's intercept, if they may differ. `params` has their weighted mean."""
        if not self._design.env_intercepts:
            return None
        intercepts = self._numeric.coefficients(self._record)[len(self._fitted) :]
        return pd.Series(intercepts, self._numeric.env_index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Sandwich standard errors; NaN where not selected."""
        if asked_by_maketables():
            raise AttributeError("maketables is to read __maketables_coef_table__ instead of bse")
        return standard_errors(self._numeric, self._record)

    @property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal, or from t under ``cov_type="environments"``."""
        return self._series(two_sided(self.tvalues.to_numpy(), self._df))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of level 1 - alpha."""
        return interval(self.params, self.bse, alpha, self._df)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN where not selected."""
        estimable = estimated(self._numeric, self._record)
        covariance = np.where(np.outer(estimable, estimable), self._root @ self._root.T, np.nan)
        return pd.DataFrame(covariance, self.model.exog_names, self.model.exog_names)

    def _contrast(self, hypothesis: Any) -> tuple[Floats, Floats, Floats]:
        names, record = self.model.exog_names, self._record
        estimate, null, root = hypotheses.contrast(
            names,
            record.coefficients[: len(names)],
            self._root,
            self._fitted,
            record.null_space,
            hypothesis,
        )
        if self._design.censoring:
            estimate[np.isnan(root).any(axis=1)] = np.nan
        return estimate, null, root

    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear hypothesis, such as ``"x1 = 3"``, as in statsmodels."""
        return hypotheses.t_test(*self._contrast(r_matrix), self._df)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly. The statistic is a scalar chi-squared.

        Under ``cov_type="environments"`` it is Hotelling's F statistic.
        """
        return hypotheses.wald_test(*self._contrast(r_matrix), self._df, None)

    def f_test(self, r_matrix: Any) -> Any:
        """`wald_test` as an F statistic, with `df_resid` denominator degrees of freedom."""
        return hypotheses.wald_test(*self._contrast(r_matrix), self._df, self.df_resid)

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """Test each selected term's columns jointly, as in statsmodels; see its ``table``."""
        encoding, unit = self._design.encoding, np.eye(len(self._fitted))
        groups = {
            term.name: columns_with_products(self._numeric, self._record, t)
            for t, term in enumerate(encoding.own_terms)
            if t in self._record.terms
        }
        if encoding.intercept >= 0:
            groups = {encoding.names[encoding.intercept]: [encoding.intercept], **groups}
        tests = {
            name: self.wald_test(unit[columns])
            for name, columns in groups.items()
            if len(columns) > skip_single
        }
        return hypotheses.by_term(tests, self._df)

    @property
    def df_model(self) -> int:
        """The number of fitted coefficients, apart from one intercept."""
        contrasts = len(self.model.env_labels) - len(self._record.aside) - 1
        intercept = self._design.encoding.intercept >= 0
        aliased, aside = 0, np.add(self._record.aside, len(self._fitted)).astype(int)
        if self._record.null_space is not None:
            aliased = int(np.delete(self._record.null_space, aside, axis=0).any(axis=0).sum())
        return (
            int(self._fitted.sum()) - aliased - intercept + contrasts * self._design.env_intercepts
        )

    @property
    def df_resid(self) -> int:
        """The rows that were fitted, less the coefficients."""
        rows = fitted_rows(self._numeric, self._record)
        return rows - self.df_model - (self._design.encoding.intercept >= 0)

    def to_frame(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table with a row per design column, in the form of a process's ``to_frame``."""
        names, limits = self.model.exog_names, self.conf_int(alpha)
        owner = {j: term.name for term in self._design.encoding.terms for j in term.columns}
        columns = {
            "tau": self.tau,
            "term": [owner.get(j, name) for j, name in enumerate(names)],
            "column": names,
            "selected": self._fitted,
            "estimate": self.params,
            "std_err": self.bse,
            "pvalue": self.pvalues,
            "lower": limits[0],
            "upper": limits[1],
            "pooled": self.pooled_params,
        }
        return pd.DataFrame(columns).reset_index(drop=True)
