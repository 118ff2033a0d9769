"""Fitted quantiles of new rows, with their uncertainty."""

from dataclasses import dataclass

import pandas as pd
from scipy.special import ndtri

from iqreg._validation import fraction


def normal_interval(centre: pd.Series, se: pd.Series, alpha: float) -> pd.DataFrame:
    """Columns 0 and 1, as statsmodels labels them."""
    half = -ndtri(fraction("alpha", alpha) / 2) * se.to_numpy()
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

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits for each row."""
        return normal_interval(self.predicted_mean, self.se_mean, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        frame = self.conf_int(alpha).set_axis(["mean_ci_lower", "mean_ci_upper"], axis=1)
        frame.insert(0, "mean_se", self.se_mean.to_numpy())
        frame.insert(0, "mean", self.predicted_mean.to_numpy())
        return frame
