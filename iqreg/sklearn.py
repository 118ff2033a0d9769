"""The default fit as a scikit-learn regressor. It needs the extra ``sklearn``."""

from typing import Any, Self

import numpy as np
import pandas as pd

from iqreg._validation import fraction
from iqreg.design.environments import read_labels
from iqreg.exceptions import SimilarEnvironmentsWarning, warn
from iqreg.model import InvariantQuantReg
from iqreg.selection.constants import TOLERANCE

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.linear_model import QuantileRegressor
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "iqreg.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["InvariantQuantileRegressor"]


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
        The full result, with its summary; None if there were no environments to compare.

    Examples
    --------
    >>> from iqreg.datasets import make_model1
    >>> data = make_model1(500).data
    >>> X = data.drop(columns=["y", "env"])
    >>> regressor = InvariantQuantileRegressor().fit(X, data["y"], env=data["env"])
    >>> regressor.get_support(indices=True).tolist()
    [0, 1, 2]
    """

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

    def fit(self, X: Any, y: Any, env: Any = None) -> Self:
        """``env`` has each row's environment. Without two, this is plain quantile regression."""
        index = X.index if isinstance(X, pd.DataFrame) else None
        X, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        tau, names = fraction("quantile", self.quantile), self._names()
        frame = pd.DataFrame(X, index, names)
        labels = None if env is None else read_labels(frame[[]], env, "env")
        self.results_ = None
        if labels is None or labels.nunique() < 2:
            warn(
                "Without two environments nothing can be selected, so this is plain quantile "
                "regression. Pass env= to fit; in a Pipeline, as stepname__env.",
                SimilarEnvironmentsWarning,
            )
            plain = QuantileRegressor(quantile=tau, alpha=0).fit(X, y)
            self.coef_, self.intercept_, self._support = (
                plain.coef_,
                plain.intercept_,
                np.ones(len(names), bool),
            )
            return self
        # A feature can be constant in one fold of a search, as the dummy of a held-out site is.
        exog = frame.loc[:, np.ptp(X, axis=0) > 0].reset_index(drop=True)
        exog.insert(
            0,
            constant := "Intercept" + "_" * max(len(n) * n.startswith("Intercept") for n in names),
            1.0,
        )
        model = InvariantQuantReg(
            pd.Series(y, name="y" + "_" * ("y" in names)),
            exog,
            labels,
            env_intercepts=self.env_intercepts,
        )
        self.results_ = model.fit(
            tau,
            gamma=self.gamma,
            tolerance=self.tolerance,
            set_aside=self.set_aside,
            max_terms=self.max_terms,
            progress=False,
        )
        self.coef_ = self.results_.params.reindex(names, fill_value=0.0).to_numpy()
        self.intercept_, self._support = (
            float(self.results_.params[constant]),
            np.isin(names, self.results_.selected),
        )
        return self

    def _names(self) -> list[str]:
        return list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        )

    def predict(self, X: Any, env: Any = None) -> np.ndarray:
        """The fitted quantile. With ``env_intercepts``, a fitted ``env`` gets its own intercept."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        if env is None or self.results_ is None:
            return np.asarray(X @ self.coef_ + self.intercept_)
        return np.asarray(self.results_.predict(pd.DataFrame(X, columns=self._names()), env=env))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the check loss that the fit removes; R-squared would suit only the mean."""
        return float(
            d2_pinball_score(y, self.predict(X), sample_weight=sample_weight, alpha=self.quantile)
        )

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which features are selected, as a mask or as their positions."""
        check_is_fitted(self)
        return np.flatnonzero(self._support) if indices else self._support.copy()
