"""Every method's coefficients in one table."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from iqreg._validation import choice, fraction, lists_options
from iqreg.baselines import EILLS, ICP, IRM, AnchorRegression, HiddenICP, PooledQuantReg
from iqreg.exceptions import FailedFitWarning, warn
from iqreg.model import InvariantQuantReg

_METHODS: dict[str, Callable[[InvariantQuantReg, float], Any]] = {
    "adaptive": lambda model, tau: model.fit(tau),
    "ks-iqr": lambda model, tau: model.fit(tau, estimator="ks-iqr"),
    "pooled": lambda model, tau: PooledQuantReg(model._design).fit(tau),
    "eills": lambda model, _: EILLS(model._design).fit(),
    "icp": lambda model, _: ICP(model._design).fit(),
    "hidden-icp": lambda model, _: HiddenICP(model._design).fit(),
    "anchor": lambda model, _: AnchorRegression(model._design).fit(),
    "irm": lambda model, _: IRM(model._design).fit(),
}


@lists_options
def compare(
    formula: str,
    data: Any,
    env: Any,
    *,
    tau: float = 0.5,
    methods: Iterable[str] | None = None,
    env_weights: str | Mapping[Any, float] = "size",
    missing: str = "drop",
) -> pd.DataFrame:
    """Fit several methods with their defaults, and set their coefficients side by side.

    Parameters
    ----------
    formula, data, env, env_weights, missing
        As in `InvariantQuantReg.from_formula`.
    tau : float
        The quantile for "adaptive", "ks-iqr" and "pooled". The others fit the mean.
    methods : list of str, optional
        By default those three, "eills", "icp", "hidden-icp", "anchor" and "irm".

    Returns
    -------
    DataFrame
        A row per design column and a column per method. A method that cannot run on
        these data gives NaN, with a warning.

    Examples
    --------
    >>> from iqreg.datasets import make_model1
    >>> table = compare("y ~ .", make_model1(500).data, "env", methods=["adaptive", "pooled"])
    >>> (table.loc["x7"] != 0).tolist()
    [False, True]
    """
    names = _METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    chosen, tau = [choice("each method", name, _METHODS) for name in names], fraction("tau", tau)
    model = InvariantQuantReg.from_formula(
        formula, data, env, env_weights=env_weights, missing=missing
    )
    table = pd.DataFrame(np.nan, model.exog_names, chosen)
    for name in chosen:
        try:
            table[name] = _METHODS[name](model, tau).params
        except ValueError as error:
            warn(f"{name} could not be fitted: {error}", FailedFitWarning)
    return table
