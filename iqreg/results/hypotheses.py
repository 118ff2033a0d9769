"""Test results, and tests of linear hypotheses on the coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from iqreg._typing import Bools, Floats
from iqreg._validation import listing
from iqreg.core.aliasing import not_estimable
from iqreg.design.formula import linear_constraint


@dataclass(frozen=True)
class ChiSquaredTest:
    """A chi-squared test.

    Attributes
    ----------
    statistic : float
    df : int
        Degrees of freedom. At 0 there is nothing to test.
    null : str
        The null hypothesis, in words.
    """

    statistic: float
    df: int
    null: str

    @property
    def pvalue(self) -> float:
        """The p-value; NaN if there is nothing to test."""
        return float(chdtrc(self.df, self.statistic)) if self.df else float("nan")

    def __repr__(self) -> str:
        if not self.df:
            return f"H0: {self.null}\nNot testable: there are no more moments than coefficients."
        return f"H0: {self.null}\nchi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.3g}"


def invariance_null(response: str, tau: float, terms: Sequence[str], env_intercepts: bool) -> str:
    given = f"given {listing(terms, 12)}" if terms else "given no terms"
    allowance = ", apart from the intercept" if env_intercepts else ""
    return (
        f"The linear {tau:g} quantile of {response} {given} has the same coefficients in every "
        f"environment{allowance}."
    )


def contrast(
    names: Sequence[str],
    params: Floats,
    root: Floats,
    fitted: Bools,
    null_space: Floats | None,
    hypothesis: Any,
) -> tuple[Floats, Floats, Floats]:
    """R b, q, and the root of R b's covariance: NaN where R b is not estimable."""
    matrix, values = linear_constraint(names, hypothesis)
    spread = matrix @ root
    spread[(matrix[:, ~fitted] != 0).any(axis=1) | not_estimable(matrix, null_space)] = np.nan
    return matrix @ params, values, spread


def t_test(effect: Floats, values: Floats, root: Floats, df: float) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    sd = np.linalg.norm(root, axis=1)
    if df < np.inf:
        return ContrastResults(effect=effect, t=(effect - values) / sd, sd=sd, df_denom=df)
    return ContrastResults(
        effect=effect, statistic=(effect - values) / sd, sd=sd, distribution="norm"
    )


def wald_test(
    effect: Floats, values: Floats, root: Floats, error_df: float, df_resid: int | None
) -> Any:
    """An F test if the errors have few degrees of freedom, or if ``df_resid`` is given."""
    from statsmodels.stats.contrast import ContrastResults

    statistic, df = np.nan, len(effect)
    if np.isfinite(root).all():
        sd = np.linalg.norm(root, axis=1) + 1e-300
        solution, _, rank, _ = np.linalg.lstsq(
            root / sd[:, None], (effect - values) / sd, rcond=1e-10
        )
        statistic, df = float(solution @ solution), int(rank)
    if error_df < np.inf:
        df_denom = max(error_df - df + 1, 1)
        f = statistic * df_denom / (error_df * max(df, 1))
        return ContrastResults(F=f, df_denom=df_denom, df_num=df)
    if df_resid is not None:
        return ContrastResults(F=statistic / max(df, 1), df_denom=df_resid, df_num=df)
    return ContrastResults(
        chi2=statistic, statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,)
    )


def by_term(tests: Mapping[str, Any], df_resid: float) -> Any:
    """statsmodels' table of the results of `wald_test`."""
    from statsmodels.stats.contrast import WaldTestResults

    use_f = df_resid < np.inf
    rows = [
        (float(t.statistic), float(t.pvalue), int(t.df_num if use_f else t.df_denom))
        for t in tests.values()
    ]
    table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(
        None,
        "F" if use_f else "chi2",
        None,
        table=table.assign(df_denom=[t.df_denom for t in tests.values()]) if use_f else table,
    )
