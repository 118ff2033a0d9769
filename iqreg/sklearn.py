"""The default fit as a scikit-learn regressor. It needs the extra ``sklearn``."""

from typing import Any, Self

import numpy as np
import pandas as pd

from iqreg._columns import independent_columns, is_saturated, r_factor
from iqreg._typing import Bools, Floats, Ints
from iqreg._validation import fraction, is_number
from iqreg.design.censoring import Censored, Surv
from iqreg.design.environments import read_labels
from iqreg.design.table import as_frame
from iqreg.exceptions import SimilarEnvironmentsWarning, warn
from iqreg.model import InvariantQuantReg
from iqreg.results.results import InvariantQuantRegResults
from iqreg.selection.constants import TOLERANCE

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "iqreg.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["InvariantQuantileRegressor"]


def _has_column(X: Any, name: str | None) -> bool:
    return name is not None and name in list(getattr(X, "columns", ()))


def _with_zeros(X: Any, place: int, name: str) -> Any:
    if not hasattr(X, "columns"):
        return np.insert(check_array(X), place, 0, axis=1)
    frame = as_frame(X, "X").copy(deep=False)
    frame.insert(min(place, frame.shape[1]), name, 0.0)
    return frame


def _labels(env: Any, index: pd.Index | None, n: int) -> pd.Series:
    """Rows match by position. An index can show that to be wrong, if X still has one."""
    if index is None:
        own = isinstance(env, pd.Series | pd.DataFrame) and len(env) == n
        index = env.index if own else pd.RangeIndex(n)
    return read_labels(pd.DataFrame(index=index.set_names([None] * index.nlevels)), env, "env")


def _weights(given: Any, n: int) -> Floats:
    if given is None or is_number(given):
        given = np.full(n, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n,) or (weights < 0).any() or not weights.any():
        raise ValueError(
            f"sample_weight must hold one weight for each of the {n} rows: none negative, and not "
            "all zero."
        )
    return np.asarray(weights)


def _independent(X: Floats, blocks: Ints) -> Bools:
    """The features that the ones before them, and an intercept for each block, do not determine."""
    starts = np.cumsum([0, *np.bincount(blocks)])
    return independent_columns(r_factor(X[np.argsort(blocks, kind="stable")].T, starts)[0])


class InvariantQuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear quantile regression on the features whose effects hold in every environment.

    Parameters
    ----------
    quantile : float
    gamma, tolerance, set_aside, max_terms
        As in `iqreg.InvariantQuantReg.fit`.
    env_intercepts : bool
        Give each environment its own intercept.

    Attributes
    ----------
    coef_ : array of shape (n_features,)
        Exactly 0 where not selected.
    intercept_ : float
    results_ : InvariantQuantRegResults or None
        The full result, with its summary; None if the fit passes through every row.

    Examples
    --------
    >>> from iqreg.datasets import make_model1
    >>> data = make_model1(500).data
    >>> X = data.drop(columns=["y", "env"])
    >>> regressor = InvariantQuantileRegressor().fit(X, data["y"], env=data["env"])
    >>> regressor.get_support(indices=True).tolist()
    [0, 1, 2]
    """

    results_: InvariantQuantRegResults | None
    _env_column: str | None = None  # a regressor pickled by 0.2 has none of its own

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        gamma: float | str = "auto",
        tolerance: float = TOLERANCE,
        set_aside: bool = True,
        max_terms: int | None = None,
        env_intercepts: bool = False,
    ) -> None:
        self.quantile, self.gamma, self.tolerance = quantile, gamma, tolerance
        self.set_aside, self.max_terms, self.env_intercepts = set_aside, max_terms, env_intercepts

    def fit(self, X: Any, y: Any, env: Any = None, sample_weight: Any = None) -> Self:
        """``env`` has each row's environment, or names a column of X, whose coefficient is 0.

        Without two environments this is plain quantile regression. A feature that the earlier
        ones determine, such as the last level of a one-hot code, gets the coefficient 0.
        """
        if isinstance(y, Surv | Censored):
            raise ValueError(
                "InvariantQuantileRegressor cannot take a censored response, since scikit-learn "
                "must be able to split and score y. Use InvariantQuantReg."
            )
        self._env_column = env if isinstance(env, str) else None
        if self._env_column is not None and not _has_column(X, env):
            raise ValueError(
                f"env names the column {env!r}, which X lacks. A transformer may have dropped it; "
                "pass one label per row instead."
            )
        X, env, index = self._split(X, env, list(getattr(X, "columns", ())))
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        tau, names = fraction("quantile", self.quantile), self._names()
        weights = _weights(sample_weight, len(X))
        labels = None if env is None else _labels(env, index, len(X))
        if labels is None or labels[weights > 0].nunique() < 2:
            warn(
                "Without two environments nothing can be selected, so this is plain quantile "
                "regression. Pass env= to fit; in a Pipeline, as stepname__env.",
                SimilarEnvironmentsWarning,
            )
            labels = None
        used = (weights > 0) & (True if labels is None else labels.notna().to_numpy())
        blocks = np.zeros(used.sum(), int)
        if intercepts := self.env_intercepts and labels is not None:
            blocks = pd.factorize(labels[used])[0]
        if labels is not None and is_saturated(used.sum() - blocks.max(), X.shape[1] + 1):
            usable = np.ptp(X[used], axis=0) > 0  # screening passes over dependent features
        else:
            usable = _independent(X[used], blocks)
        if labels is None and (np.ptp(y[used]) == 0 or is_saturated(used.sum(), usable.sum() + 1)):
            return self._interpolate(X[used], np.asarray(y, float)[used], usable)
        exog = pd.DataFrame(X, columns=names).loc[:, usable]
        constant = "Intercept" + "_" * max(len(n) * n.startswith("Intercept") for n in names)
        exog.insert(0, constant, 1.0)
        model = InvariantQuantReg(
            pd.Series(y, name="y" + "_" * ("y" in names)),
            exog,
            labels,
            env_intercepts=intercepts,
            weights=None if sample_weight is None else weights,
        )
        options = {k: getattr(self, k) for k in ("gamma", "tolerance", "set_aside", "max_terms")}
        self.results_ = model.fit(tau, progress=False, **({} if labels is None else options))
        self.coef_ = self.results_.params.reindex(names, fill_value=0.0).to_numpy()
        self.intercept_ = float(self.results_.params[constant])
        self._support = np.isin(names, self.results_.selected)
        return self

    def _interpolate(self, X: Floats, y: Floats, usable: Bools) -> Self:
        """A plane through every row is the fit at any quantile, and has no errors."""
        self._support, self.coef_, self.results_ = usable, np.zeros(len(usable)), None
        centred = X[:, usable] - X[:, usable].mean(axis=0)
        self.coef_[usable] = np.linalg.lstsq(centred, y - y.mean(), None)[0]
        self.intercept_ = float(y.mean() - X.mean(axis=0) @ self.coef_)
        return self

    def _names(self) -> list[str]:
        return list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        )

    def _split(self, X: Any, env: Any, names: list[Any]) -> tuple[Any, Any, pd.Index | None]:
        """The features, the environments, and the index that those must follow, if X has one.

        A column of environments among the fitted ``names`` keeps its place, filled with zeros.
        """
        index = X.index if isinstance(X, pd.DataFrame) else None
        column = env if isinstance(env, str) and _has_column(X, env) else self._env_column
        if _has_column(X, column):
            env = X[column] if env is None or env is column else env
            X = X[[name for name in X.columns if name not in (column, self._env_column)]]
        if self._env_column is not None and self._env_column in names:
            X = _with_zeros(X, names.index(self._env_column), self._env_column)
        return X, env, index

    def predict(self, X: Any, env: Any = None) -> np.ndarray:
        """The fitted quantile. With ``env_intercepts``, a fitted ``env`` gets its own intercept.

        ``env`` is as in `fit`, or one label for all rows. By default it is the column named there.
        """
        check_is_fitted(self)
        X, env, index = self._split(X, env, self._names())
        X = validate_data(self, X, reset=False, dtype=np.float64)
        if env is None or self.results_ is None:
            return np.asarray(X @ self.coef_ + self.intercept_)
        if isinstance(env, pd.Series | pd.DataFrame):
            env = _labels(env, index, len(X))
        return np.asarray(self.results_.predict(pd.DataFrame(X, columns=self._names()), env=env))

    def score(self, X: Any, y: Any, sample_weight: Any = None, env: Any = None) -> float:
        """The share of the check loss that the fit removes; R-squared would suit only the mean."""
        fitted = self.predict(X, env)
        return float(d2_pinball_score(y, fitted, sample_weight=sample_weight, alpha=self.quantile))

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which features are selected, as a mask or as their positions."""
        check_is_fitted(self)
        return np.flatnonzero(self._support) if indices else self._support.copy()
