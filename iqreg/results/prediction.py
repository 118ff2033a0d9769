"""Fitted quantiles of new rows, with their uncertainty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from iqreg._typing import Floats
from iqreg._validation import fraction


def two_sided(statistic: Floats, df: float) -> Floats:
    return np.asarray(
        2 * (ndtr(-np.abs(statistic)) if df == np.inf else stdtr(df, -np.abs(statistic)))
    )


def interval(centre: pd.Series, se: pd.Series, alpha: float, df: Any) -> pd.DataFrame:
    """Columns 0 and 1, as statsmodels labels them. ``df`` is infinite for the normal."""
    tail = fraction("alpha", alpha) / 2
    half = -np.where(np.isinf(df), ndtri(tail), stdtrit(np.minimum(df, 1e9), tail)) * se.to_numpy()
    return pd.DataFrame({0: centre.to_numpy() - half, 1: centre.to_numpy() + half}, centre.index)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The fitted quantile of each row, and its standard error.

    The intervals cover the quantile, not a new response; for those, see
    `QuantileProcess.predict_interval`. The names are statsmodels'.

    Attributes
    ----------
    predicted_mean, se_mean : Series
    """

    predicted_mean: pd.Series
    se_mean: pd.Series
    _df: Any = np.inf  # of each row's t distribution

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits for each row."""
        return interval(self.predicted_mean, self.se_mean, alpha, self._df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        frame = self.conf_int(alpha).set_axis(["mean_ci_lower", "mean_ci_upper"], axis=1)
        frame.insert(0, "mean_se", self.se_mean.to_numpy())
        frame.insert(0, "mean", self.predicted_mean.to_numpy())
        return frame
